import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import rbdo_jax as rb
from helpers import approx, counting_compilations, slow_except
from problems import CANTILEVER, OPTIMA, lognormal, normal

# Dakota's best counts, with gradients.
MOST_CALLS = {"short column": 55, "cantilever": 173}


def _assert_optimal(result, name):
    problem, start, design, objective = OPTIMA[name]
    np.testing.assert_allclose(list(result.design.values()), design, atol=1e-4)
    assert result.objective == approx(objective, rel=3e-5)
    assert min(result.beta.values()) == approx(problem.beta, abs=1e-5)
    assert result.active == {mode: beta < problem.beta + 1e-3 for mode, beta in result.beta.items()}
    assert result.history["objective"][-1] == result.objective and not result.at_fault
    assert {name: column[0] for name, column in result.history["design"].items()} == start


@pytest.mark.parametrize("name", slow_except(OPTIMA, "short column", "cantilever"))
def test_the_default_method_on_the_reference_problems(name):
    result = rb.optimize(*OPTIMA[name][:2])
    _assert_optimal(result, name)
    assert result.n_calls <= MOST_CALLS.get(name, 150)


@pytest.mark.parametrize("name", slow_except(OPTIMA, "cantilever"))
@pytest.mark.parametrize("method", ["pma", "ria", "sora", "sfa"])
def test_the_host_methods_on_the_reference_problems(name, method):
    _assert_optimal(rb.optimize(*OPTIMA[name][:2], method=method), name)


@pytest.mark.parametrize("name", slow_except(OPTIMA, "Youn-Choi, hard"))
def test_the_single_loop_is_right_or_says_that_it_oscillates(name):
    result = rb.optimize(*OPTIMA[name][:2], method="slsv", throw=False)
    if name == "Youn-Choi, hard":
        assert result.status == "oscillating" and "mode 'g2'" in result.at_fault
    else:
        _assert_optimal(result, name)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "slsv", "pma", "ria", "sora", "sfa"])
def test_correlated_lognormal_inputs_whose_scatter_depends_on_the_design(method):
    # log g is linear in u, so β has a closed form, which SciPy's SLSQP can constrain.
    def index(d):
        a, b = np.log1p((d[1] / d[0]) ** 2), np.log1p(0.2**2)
        return (np.log(d[0] / 5) - a / 2 + b / 2) / np.sqrt(a + b - 2 * np.log1p(0.3 * 0.2 * d[1] / d[0]))

    cost = lambda d: d[0] + 2 / d[1]
    limit = {"type": "ineq", "fun": lambda d: index(d) - 3}
    exact = minimize(cost, [10, 1], bounds=[(5, 30), (0.1, 3)], constraints=limit, tol=1e-13).x
    result = rb.optimize(_SCATTER, method=method)
    np.testing.assert_allclose([result.design["mean"], result.design["std"]], exact, rtol=5e-4)


_SCATTER = rb.DesignProblem(
    rb.Model(
        lambda d: {"R": lognormal(d["mean"], d["std"]), "S": lognormal(5, 1)},
        lambda x: x["R"] - x["S"],
        correlation={("R", "S"): 0.3},
    ),
    lambda d: d["mean"] + 2 / d["std"],
    {"mean": (5, 30), "std": (0.1, 3)},
    beta=3,
)


def test_any_start_and_new_numbers_need_no_compilation():
    problem, _, _, objective = OPTIMA["cantilever"]
    for method in "auto", "pma":
        rb.optimize(problem, method=method)
    with counting_compilations() as compilations:
        for w, t in [(1, 1), (4, 4), (1, 4), (4, 1)]:
            assert rb.optimize(problem, {"w": w, "t": t}).objective == approx(objective, rel=1e-5)
        for upper, start in [(1e6, None), (np.inf, {"w": 1000, "t": 1000})]:  # g is singular at the bound 0
            wide = rb.DesignProblem(CANTILEVER, problem.objective, {"w": (0, upper), "t": (0, upper)}, beta=3)
            assert rb.optimize(wide, start).objective == approx(objective, rel=1e-5)
        stricter = rb.DesignProblem(CANTILEVER, problem.objective, {"w": (1, 5), "t": (1, 5)}, beta=4)
        assert min(rb.optimize(stricter).beta.values()) == approx(4, abs=1e-5)
        with pytest.raises(
            rb.ConvergenceError, match=r"no design found.*does not meet mode 'stress'"
        ) as caught:
            rb.optimize(rb.DesignProblem(CANTILEVER, problem.objective, {"w": (1, 2), "t": (1, 3)}, beta=3))
        assert rb.optimize(problem, max_iter=2, throw=False).status == "max_iter"
    assert not compilations
    assert np.isnan(caught.value.result.objective) and caught.value.result.beta["stress"] < 3
    assert caught.value.result.design == approx({"w": 2, "t": 3})


def test_arrays_wild_scales_targets_by_mode_and_constraints():
    def modes(x, d):
        return {"stiff": d["E"] / 1e10 - x["a"], "thick": d["t"].sum() * 1e3 - x["a"], "safe": 2 - x["b"]}

    problem = rb.DesignProblem(
        rb.Model({"a": normal(5, 1), "b": rb.Uniform(lower=0, upper=1)}, modes),
        lambda d: d["E"] * 1e-3 + 1e12 * jnp.sum(d["t"] ** 2) + d["fixed"],
        {"E": (1e9, 1e12), "t": (np.zeros(3), np.inf), "fixed": (2, 2)},
        beta={"stiff": 2, "thick": 4, "safe": 3},
        constraints=lambda d: 1e-3 - d["t"][0],
    )
    result = rb.optimize(problem, {"t": 1e-3})
    assert result.design["E"] == approx(7e10)
    np.testing.assert_allclose(result.design["t"], [1e-3, 4e-3, 4e-3], rtol=1e-4)
    assert result.beta == approx({"stiff": 2, "thick": 4, "safe": np.inf})
    assert result.active_constraints.tolist() == [True]


def test_an_optimum_between_two_failure_regions_of_one_mode():
    model = rb.Model({"a": normal(0, 1)}, lambda x, d: d["half"] ** 2 - (x["a"] - d["centre"]) ** 2)
    bounds = {"half": (0.1, 10), "centre": (-3, 3)}
    problem = rb.DesignProblem(
        model, lambda d: d["half"] + 0.5 * d["centre"], bounds, beta=lambda d: 2 + 0.2 * d["half"]
    )
    assert rb.optimize(problem, {"half": 9, "centre": 2}).design == approx(
        {"half": 2.5, "centre": 0}, abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "pma"])
def test_three_mptps_of_one_smooth_mode_are_active(method):
    # The compiled loop has two slots for such a mode, so "auto" has to fall back on the host.
    def g(x, d):
        a, b = x["a"] - d["p"], x["b"] - d["q"]
        return d["r"] ** 3 - (a**3 - 3 * a * b**2)

    model = rb.Model({"a": normal(0, 1), "b": normal(0, 1)}, g)
    bounds = {"r": (1, 9), "p": (-1, 1), "q": (-1, 1)}
    problem = rb.DesignProblem(model, lambda d: d["r"] + 0.1 * d["p"] + 0.05 * d["q"], bounds, beta=3)
    result = rb.optimize(problem, {"r": 5, "p": 0.3, "q": 0.2}, method=method)
    assert result.design == approx({"r": 3, "p": 0, "q": 0}, abs=1e-5)


@pytest.mark.slow
def test_an_interior_optimum_and_a_failure_region_inside_the_sphere():
    model = rb.Model({"a": normal(0, 1)}, lambda x, d: (x["a"] - d["at"]) ** 2 - 0.25)

    def solve(best):
        return rb.optimize(
            rb.DesignProblem(model, lambda d: (d["at"] - best) ** 2, {"at": (best - 0.9, best + 2)}, beta=4),
            throw=False,
        )

    assert solve(7.0).design["at"] == approx(7, abs=1e-5) and solve(7.0).converged
    assert solve(1.2).status == "target_missed"


def _problem(objective=lambda d: d["w"] * d["t"], bounds=None, **options):
    return rb.DesignProblem(
        CANTILEVER, objective, bounds or {"w": (1, 4), "t": (1, 4)}, **{"beta": 3, **options}
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: _problem(beta=None), "target"),
        (lambda: _problem(bounds={"w": (4, 1)}), "upper bound of 'w'"),
        (lambda: _problem(bounds={"w": 4}), "pair"),
        (lambda: rb.optimize(_problem(), {"ww": 2}), "Did you mean 'w'"),
        (lambda: rb.optimize(_problem(), {"w": 9}), "within its bounds"),
        (lambda: rb.optimize(_problem(bounds={"w": (1, None), "t": (1, 4)})), "needs a value in start"),
        (lambda: rb.optimize(_problem(bounds={"w": (1, 4)})), "named 't'"),
        (lambda: rb.optimize(_problem(beta={"stress": 3})), "no target for 'deflection'"),
        (lambda: rb.optimize(_problem(beta={"stres": 3})), "Did you mean 'stress'"),
        (lambda: rb.optimize(_problem(lambda d: (d["w"], d["t"]))), "one number"),
        (lambda: rb.optimize(_problem(lambda d: np.sqrt(d["w"]))), "objective passes a traced value"),
        (lambda: rb.optimize(_problem(lambda d: jnp.sqrt(-d["w"])), method="pma"), "NaN at the start"),
        (lambda: rb.optimize(_problem(constraints=lambda d: d["w"] > 2)), "margins"),
        (lambda: rb.optimize(_problem(), method="best"), "'pma'"),
        (lambda: jax.jit(lambda b: rb.optimize(_problem(beta=b), method="sora"))(3.0), "on the host"),
        (lambda: rb.optimize(_problem(system_beta=3), method="slsv"), "only first-order"),
        (lambda: rb.optimize(_problem(), method="sora", analysis=rb.sorm), "built on FORM"),
        (lambda: rb.optimize(_problem(), analysis="sorm"), "must be a function"),
        (lambda: rb.optimize(_problem(), analysis=lambda m, d: 3.0), "one beta"),
        (lambda: rb.design_loss(_problem(system_beta=3)), "only targets for the modes"),
        (lambda: rb.verify(_problem(), {"w": 2}), "a value for each"),
    ],
)
def test_bad_problems(call, message):
    with pytest.raises(rb.ModelError, match=message):
        call()


@pytest.mark.slow
def test_a_variable_that_starts_tiny_still_moves():
    model = rb.Model({"load": normal(4, 2)}, lambda x, d: d["a"] + d["b"] - x["load"])

    def solve(bounds, start, centre):
        objective = lambda d: d["a"] ** 2 + 3 * d["b"] ** 2 + (d["free"] - centre) ** 2
        problem = rb.DesignProblem(model, objective, dict.fromkeys(["a", "b", "free"], bounds), beta=3)
        return rb.optimize(problem, {"a": start, "b": 1, "free": start}).design

    assert solve((0, 50), 1e-9, 2.0) == approx({"a": 7.5, "b": 2.5, "free": 2}, rel=1e-4)
    with counting_compilations() as compilations:
        for bounds, start in [((1e-9, 1e9), 1e-9), ((0, np.inf), 1e6), ((0, 50), 0), ((-50, 50), 1e-12)]:
            assert solve(bounds, start, 3.0) == approx({"a": 7.5, "b": 2.5, "free": 3}, rel=1e-4)
    assert not compilations
