"""Limit states that have one mode of differentiation, or one order, in every method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx, counting_compilations, finite_difference, slow_except
from real_models import (
    INPUTS,
    SOLVERS,
    by_diffrax,
    decay,
    exact_beta,
    exact_breitung_beta,
    exact_least_value,
    exact_optimum,
    exact_pf,
    in_numpy,
)

DESIGN = {"c": 1.0}
EVERY_SOLVER = slow_except(SOLVERS, "diffrax", "custom_vjp", "while_loop", "frozen_rule")
# Reverse mode only, forward mode only, and once differentiable. The rest differ only inside the same kernels.
EACH_KIND = slow_except(["diffrax", "custom_vjp", "while_loop", "callback"], "custom_vjp")
SAMPLERS = [f"{kind}_sampling" for kind in ("importance", "line", "directional")]
SAMPLERS += ["subset_simulation", "cross_entropy", "monte_carlo", "analyze"]


def cheapest(model, beta=3.0, objective=lambda d: d["c"]):
    return rb.DesignProblem(model, objective, {"c": (0.5, 2)}, beta=beta)


def test_the_exact_answers_are_the_published_ones():
    found = exact_beta(1), finite_difference(exact_beta, 1.0), exact_pf(1), exact_optimum(3)
    assert found == approx((3.768375, 6.05279, 8.4188e-5, 0.886096), rel=1e-5)


@pytest.mark.parametrize("solver", EVERY_SOLVER)
class TestEverySolver:
    def test_form_and_its_gradient(self, solver):
        beta, slope = jax.value_and_grad(lambda c: rb.form(decay(solver), {"c": c}).beta)(1.0)
        assert (beta, slope) == approx((exact_beta(1), finite_difference(exact_beta, 1.0)), rel=1e-6)

    def test_sorm_and_its_gradient(self, solver):
        beta, slope = jax.value_and_grad(lambda c: rb.sorm(decay(solver), {"c": c}).beta)(1.0)
        assert beta == approx(exact_breitung_beta(1), rel=1e-6)
        assert slope == approx(finite_difference(exact_breitung_beta, 1.0), rel=1e-5)

    def test_analyze(self, solver):
        assert rb.analyze(decay(solver), DESIGN).pf == approx(exact_pf(1), rel=4 * 0.02)

    def test_optimize_and_its_gradient(self, solver):
        best, slope = jax.value_and_grad(lambda b: rb.optimize(cheapest(decay(solver), b)).design["c"])(3.0)
        assert (best, slope) == approx((exact_optimum(3), finite_difference(exact_optimum, 3.0)), rel=1e-4)

    def test_new_numbers_in_a_new_model_compile_nothing(self, solver):
        def run(c, scale):
            inputs = {name: rb.Normal(mean=own.mean, std=scale * own.std) for name, own in INPUTS.items()}
            model = decay(lambda rate: SOLVERS[solver](scale * rate / scale), inputs)
            rb.monte_carlo(model, {"c": c}, n=2000)
            rb.optimize(cheapest(model, 2 + scale))
            return rb.form(model, {"c": c}).beta

        run(1.0, 1.1)
        with counting_compilations() as compilations:
            beta = run(1.2, 1.0)
        assert not compilations
        assert beta == approx(exact_beta(1.2), rel=1e-6)


@pytest.mark.parametrize("solver", EACH_KIND)
class TestEachKind:
    def test_inverse_form_and_its_gradient(self, solver):
        value, slope = jax.value_and_grad(lambda c: rb.inverse_form(decay(solver), {"c": c}, beta=3).value)(
            1.0
        )
        exact = functools.partial(exact_least_value, beta=3)
        assert (value, slope) == approx((exact(1), finite_difference(exact, 1.0)), rel=1e-6)

    def test_second_derivatives_in_both_modes(self, solver):
        slope = jax.grad(lambda c: rb.form(decay(solver), {"c": c}).beta)
        exact = finite_difference(lambda c: finite_difference(exact_beta, c), 1.0, 1e-2)
        assert [jax.grad(slope)(1.0), jax.jvp(slope, (1.0,), (1.0,))[1]] == approx([exact] * 2, rel=1e-4)

    def test_the_other_first_order_analyses(self, solver):
        model = decay(solver)
        assert rb.design_points(model, DESIGN).beta == approx([exact_beta(1)], rel=1e-6)
        assert rb.sensitivities(model, DESIGN).d_mean["limit"] == approx(
            rb.form(model, DESIGN).alpha[1] / -0.02, rel=1e-6
        )
        assert rb.partial_factors(model, DESIGN, quantiles={"rate": 0.05}).design_values["rate"] == approx(
            rb.form(model, DESIGN).x["rate"]
        )

    @pytest.mark.parametrize("system", ["series", "parallel"])
    def test_systems(self, solver, system):
        def model(solve):
            modes = lambda x, d: {"a": x["limit"] - solve(d["c"] * x["rate"]), "b": x["rate"] - 0.68}
            return rb.Model(INPUTS, modes, system=system)

        found, plain = (
            jax.value_and_grad(lambda c, solve=solve: rb.system_form(model(solve), {"c": c}).beta)(1.0)
            for solve in (SOLVERS[solver], lambda rate: jnp.exp(-rate))
        )
        assert found == approx(plain, rel=1e-5)

    @pytest.mark.parametrize(
        "name",
        slow_except(SAMPLERS, "importance_sampling"),
    )
    def test_samplers_and_their_gradients(self, solver, name):
        run = lambda c: jnp.log(getattr(rb, name)(decay(solver), {"c": c}, target_cov=0.05).pf)
        log_pf, slope = jax.value_and_grad(run)(0.8)
        assert log_pf == approx(np.log(exact_pf(0.8)), abs=4 * 0.05)
        assert slope == approx(finite_difference(lambda c: np.log(exact_pf(c)), 0.8), rel=0.2)

    def test_a_grid_and_the_gradient_of_its_mean(self, solver):
        mean = lambda c: rb.discretize(decay(solver), {"c": c}, rule="gauss", points=9).mean
        exact = lambda c: 0.55 - np.exp(-c + (0.1 * c) ** 2 / 2)
        assert jax.value_and_grad(mean)(1.0) == approx((exact(1), finite_difference(exact, 1.0)), rel=1e-6)

    @pytest.mark.parametrize("rows", slow_except([3, 300], 3))
    def test_sweep(self, solver, rows):
        c = np.linspace(0.8, 1.2, rows)
        assert rb.sweep(rb.form, decay(solver), {"c": c}).beta == approx([*map(exact_beta, c)], rel=1e-6)

    @pytest.mark.slow
    def test_the_gradient_of_a_sweep_under_jit(self, solver):
        total = lambda c: rb.sweep(rb.form, decay(solver), {"c": c}).beta.sum()
        exact = [finite_difference(exact_beta, c) for c in (0.9, 1.1)]
        assert jax.jit(jax.grad(total))(jnp.array([0.9, 1.1])) == approx(exact, rel=1e-6)

    @pytest.mark.slow
    @pytest.mark.parametrize("method", ["pma", "ria", "slsv", "sora", "sfa", "sampling"])
    def test_the_other_optimisers(self, solver, method):
        c = float(rb.optimize(cheapest(decay(solver)), method=method).design["c"])
        if method == "sampling":
            assert stats.norm.isf(exact_pf(c)) == approx(3, abs=0.01)
        else:
            assert exact_beta(c) == approx(3, abs=1e-3)

    @pytest.mark.slow
    def test_design_loss(self, solver):
        def value_and_slope(solve):
            loss = rb.design_loss(cheapest(decay(solve)), {"c": 0.7})
            return np.hstack(jax.value_and_grad(loss)(*loss.init()))

        assert value_and_slope(solver) == approx(value_and_slope(lambda rate: jnp.exp(-rate)), rel=1e-5)

    @pytest.mark.slow
    def test_pareto(self, solver):
        bounds = {"c": (0.5, 2), "target": (2, 4)}
        problem = rb.DesignProblem(
            decay(solver), lambda d: (d["c"], -d["target"]), bounds, beta=lambda d: d["target"]
        )
        front = rb.pareto(problem, points=6, population=4).designs
        assert front["c"] == approx([*map(exact_optimum, front["target"])], rel=1e-4)

    def test_a_solver_in_the_objective_and_in_the_inputs(self, solver):
        solve = SOLVERS[solver]
        inputs = lambda d: {"load": rb.Normal(mean=solve(d["c"]), std=0.01)}
        problem = cheapest(rb.Model(inputs, lambda x: 0.4 - x["load"]), objective=lambda d: -solve(d["c"]))
        assert rb.optimize(problem).design["c"] == approx(-np.log(0.37), rel=1e-6)


def test_a_large_model_that_has_only_forward_mode():
    def g(x, d):
        total = jax.lax.while_loop(lambda s: s[0] < 150, lambda s: (s[0] + 1, s[1] + x["v"][s[0]]), (0, 0.0))[
            1
        ]
        return d["c"] - total

    model = rb.Model({"v": rb.Normal(mean=np.zeros(150), std=1)}, g)
    found = jax.value_and_grad(lambda c: rb.form(model, {"c": c}).beta)(30.0)
    assert found == approx((30 / 150**0.5, 150**-0.5))


class TestNoDerivative:
    @pytest.mark.parametrize(
        "run",
        [
            rb.form,
            rb.importance_sampling,
            jax.jit(rb.form),
            lambda model, _: rb.optimize(cheapest(model)),
            lambda model, design: jax.grad(lambda d: rb.monte_carlo(model, d, n=10**4).pf)({"c": 0.7}),
        ],
    )
    def test_the_error_names_the_remedy(self, run):
        with pytest.raises(rb.ModelError, match=r"no derivative.*jax\.custom_vjp.*rb\.external.*monte_carlo"):
            run(decay(in_numpy), DESIGN)

    def test_each_mode_missing_in_another_step(self):
        with pytest.raises(rb.ModelError, match="no derivative"):
            rb.form(decay(lambda rate: SOLVERS["custom_vjp"](SOLVERS["while_loop"](rate))), DESIGN)

    def test_analyze_needs_none(self):
        result = rb.analyze(decay(in_numpy), DESIGN)
        assert result.pf == approx(exact_pf(1), rel=4 * 0.02)
        assert np.isnan(result.form_error)


def _throwing_beyond(limit):
    """g = 9 - exp(u), by a solver that runs out of steps beyond u = limit. The first step goes to u = 4."""

    def g(x):
        growth = 1 / by_diffrax(jnp.where(x["u"] > limit, 1e5, x["u"]), max_steps=64)
        return 9 - growth

    return rb.Model({"u": rb.Normal(mean=0, std=1)}, g)


class TestThrowingSolver:
    def test_a_search_steps_back(self, capfd):
        assert rb.form(_throwing_beyond(2.5)).beta == approx(np.log(9), rel=1e-6)
        assert not capfd.readouterr().err

    def test_if_no_step_helps_the_error_has_the_cause_and_the_remedy(self):
        with pytest.raises(rb.ConvergenceError, match=r"maximum number of solver steps.*throw=False"):
            rb.form(_throwing_beyond(1.0))

    def test_samples_at_which_it_throws_count_as_nan(self):
        result = rb.monte_carlo(_throwing_beyond(2.0), n=3000, nan="fail")
        plain = rb.monte_carlo(rb.Model({"u": rb.Normal(mean=0, std=1)}, lambda x: 2 - x["u"]), n=3000)
        assert result.n_nan == result.n_failures == plain.n_failures > 0

    @pytest.mark.parametrize("rows", slow_except([3, 300], 3))
    def test_a_singular_matrix_in_a_sweep(self, rows):
        def g(x, d):
            return d["c"] - 1 / SOLVERS["lineax"](jnp.where(x["u"] > 2.5, -jnp.inf, x["u"]))

        c = np.linspace(6, 9, rows)
        result = rb.sweep(rb.form, rb.Model({"u": rb.Normal(mean=0, std=1)}, g), {"c": c})
        assert result.beta == approx(np.log(c), rel=1e-6)

    @pytest.mark.slow
    def test_under_jit_the_error_names_the_remedy(self):
        with pytest.raises(Exception, match=r"maximum number of solver steps.*cannot step back.*throw=False"):
            jax.block_until_ready(jax.jit(rb.form)(_throwing_beyond(2.5)))
