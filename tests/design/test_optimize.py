import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import counting_compilations
from problems import CANTILEVER, OPTIMA, normal


@pytest.mark.parametrize("name", OPTIMA)
def test_reference_optima(name):
    problem, start, design, objective = OPTIMA[name]
    result = rb.optimize(problem, start, method="pma")
    np.testing.assert_allclose(list(result.design.values()), design, atol=1e-4)
    assert result.objective == pytest.approx(objective, rel=3e-5)
    assert min(result.beta.values()) == pytest.approx(problem.beta, abs=1e-5)
    assert result.history["objective"][-1] == result.objective
    assert {name: column[0] for name, column in result.history["design"].items()} == start


def test_any_start_and_new_numbers_need_no_compilation():
    problem, _, _, objective = OPTIMA["cantilever"]
    rb.optimize(problem)
    with counting_compilations() as compilations:
        for w, t in [(1, 1), (4, 4), (1, 4), (4, 1)]:
            assert rb.optimize(problem, {"w": w, "t": t}).objective == pytest.approx(objective, rel=1e-5)
        for upper, start in [(1e6, None), (np.inf, {"w": 1000, "t": 1000})]:  # g is singular at the bound 0
            wide = rb.DesignProblem(CANTILEVER, problem.objective, {"w": (0, upper), "t": (0, upper)}, beta=3)
            assert rb.optimize(wide, start).objective == pytest.approx(objective, rel=1e-5)
        stricter = rb.DesignProblem(CANTILEVER, problem.objective, {"w": (1, 5), "t": (1, 5)}, beta=4)
        assert min(rb.optimize(stricter).beta.values()) == pytest.approx(4, abs=1e-5)
        with pytest.raises(rb.ConvergenceError, match="no design was found") as caught:
            rb.optimize(rb.DesignProblem(CANTILEVER, problem.objective, {"w": (1, 2), "t": (1, 3)}, beta=3))
        assert rb.optimize(problem, max_iter=2, throw=False).status == "max_iter"
    assert not compilations
    assert np.isnan(caught.value.result.objective) and caught.value.result.beta["stress"] < 3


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
    assert result.design["E"] == pytest.approx(7e10)
    np.testing.assert_allclose(result.design["t"], [1e-3, 4e-3, 4e-3], rtol=1e-4)
    assert result.beta == pytest.approx({"stiff": 2, "thick": 4, "safe": np.inf})


def test_an_optimum_between_two_failure_regions_of_one_mode():
    model = rb.Model({"a": normal(0, 1)}, lambda x, d: d["half"] ** 2 - (x["a"] - d["centre"]) ** 2)
    bounds = {"half": (0.1, 10), "centre": (-3, 3)}
    problem = rb.DesignProblem(
        model, lambda d: d["half"] + 0.5 * d["centre"], bounds, beta=lambda d: 2 + 0.2 * d["half"]
    )
    assert rb.optimize(problem, {"half": 9, "centre": 2}).design == pytest.approx(
        {"half": 2.5, "centre": 0}, abs=1e-6
    )


def test_an_interior_optimum_and_a_failure_region_inside_the_sphere():
    model = rb.Model({"a": normal(0, 1)}, lambda x, d: (x["a"] - d["at"]) ** 2 - 0.25)

    def solve(best):
        return rb.optimize(
            rb.DesignProblem(model, lambda d: (d["at"] - best) ** 2, {"at": (best - 0.9, best + 2)}, beta=4),
            throw=False,
        )

    assert solve(7.0).design["at"] == pytest.approx(7, abs=1e-5) and solve(7.0).converged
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
        (lambda: rb.optimize(_problem(lambda d: jnp.sqrt(-d["w"]))), "NaN at the start"),
        (lambda: rb.optimize(_problem(constraints=lambda d: d["w"] > 2)), "margins"),
        (lambda: rb.optimize(_problem(), method="best"), "'pma'"),
        (lambda: jax.jit(lambda b: rb.optimize(_problem(beta=b)).objective)(3.0), "on the host"),
    ],
)
def test_bad_problems(call, message):
    with pytest.raises(rb.ModelError, match=message):
        call()


def test_a_variable_that_starts_tiny_still_moves():
    model = rb.Model({"load": normal(4, 2)}, lambda x, d: d["a"] + d["b"] - x["load"])

    def solve(bounds, start, centre):
        objective = lambda d: d["a"] ** 2 + 3 * d["b"] ** 2 + (d["free"] - centre) ** 2
        problem = rb.DesignProblem(model, objective, dict.fromkeys(["a", "b", "free"], bounds), beta=3)
        return rb.optimize(problem, {"a": start, "b": 1, "free": start}).design

    assert solve((0, 50), 1e-9, 2.0) == pytest.approx({"a": 7.5, "b": 2.5, "free": 2}, rel=1e-4)
    with counting_compilations() as compilations:
        for bounds, start in [((1e-9, 1e9), 1e-9), ((0, np.inf), 1e6), ((0, 50), 0), ((-50, 50), 1e-12)]:
            assert solve(bounds, start, 3.0) == pytest.approx({"a": 7.5, "b": 2.5, "free": 3}, rel=1e-4)
    assert not compilations
