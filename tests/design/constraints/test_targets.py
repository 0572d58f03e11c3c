"""Targets other than each mode's first-order index, and the most reliable design."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import rbdo_jax as rb
from helpers import approx
from problems import OPTIMA, normal

tail = stats.norm.sf
INPUTS = {"a": normal(0, 1), "b": normal(0, 1)}
PAIR = rb.Model(INPUTS, lambda x, d: {"a": d["p"] - x["a"], "b": d["q"] - x["b"]})
BOUNDS = {"p": (0, 8), "q": (0, 8)}


def _cost(d):
    return d["p"] + 3 * d["q"]


def _pair_index(p, q):
    return stats.norm.isf(tail(p) + tail(q) - tail(p) * tail(q))


def _pair_optimum():
    limit = {"type": "ineq", "fun": lambda d: _pair_index(*d) - 3}
    return optimize.minimize(lambda d: d[0] + 3 * d[1], [4, 4], constraints=limit, tol=1e-12)


def test_a_target_for_the_system():
    result = rb.optimize(rb.DesignProblem(PAIR, _cost, BOUNDS, system_beta=3))
    np.testing.assert_allclose(list(result.design.values()), _pair_optimum().x, atol=2e-3)
    assert result.system_active and result.system_beta == approx(3, abs=1e-4)
    assert result.beta["a"] == approx(result.design["p"]) and not any(result.active.values())


@pytest.mark.slow
def test_the_most_reliable_system_for_a_budget():
    exact = _pair_optimum()
    result = rb.maximize_reliability(
        PAIR, BOUNDS, {"p": 1, "q": 7}, constraints=lambda d: exact.fun - _cost(d)
    )
    np.testing.assert_allclose(list(result.design.values()), exact.x, atol=2e-3)
    assert result.beta == approx(3, abs=1e-4) and result.history["beta"][-1] == result.beta
    with pytest.raises(rb.ConvergenceError, match="seems infeasible"):
        rb.maximize_reliability(PAIR, BOUNDS, constraints=lambda d: -1 - _cost(d))


@pytest.mark.slow
def test_targets_for_both_and_for_a_parallel_system():
    both = rb.optimize(rb.DesignProblem(PAIR, _cost, BOUNDS, beta={"a": 4, "b": 0}, system_beta=3))
    assert both.design["p"] == approx(4) and _pair_index(4, both.design["q"]) == approx(3, abs=1e-4)
    parallel = rb.Model(INPUTS, PAIR.limit_state, system="parallel")
    result = rb.optimize(
        rb.DesignProblem(parallel, lambda d: d["p"] ** 2 + d["q"] ** 2, BOUNDS, system_beta=3)
    )
    assert list(result.design.values()) == approx([stats.norm.isf(tail(3) ** 0.5)] * 2, abs=0.02)


CURVED = rb.Model(INPUTS, lambda x, d: d["p"] - x["a"] + 0.2 * x["b"] ** 2)


@pytest.mark.slow
def test_sorm_in_place_of_form_and_an_inner_maximum():
    problem = rb.DesignProblem(CURVED, lambda d: d["p"], {"p": (1, 8)}, beta=3)
    exact = optimize.brentq(lambda p: tail(p) / np.sqrt(1 + 0.4 * p) - tail(3), 1, 8)
    assert rb.optimize(problem, analysis=partial(rb.sorm, formula="breitung")).objective == approx(
        exact, 1e-4
    )
    hill = rb.Model(INPUTS, lambda x, d: 4 - (d["p"] - 2) ** 2 - x["a"])
    assert rb.maximize_reliability(hill, {"p": (0, 9)}).design["p"] == approx(2, abs=1e-3)


def _curved_index(p):
    return stats.norm.isf(stats.norm.expect(lambda b: tail(p + 0.2 * b * b)))


@pytest.mark.slow
def test_sampling_meets_the_true_target_and_verify_sees_it():
    problem = rb.DesignProblem(CURVED, lambda d: d["p"], {"p": (1, 8)}, beta=3)
    result = rb.optimize(problem, method="sampling", key=1)
    assert _curved_index(result.design["p"]) == approx(3, abs=0.01) and result.active["g"]
    for p, enough in (result.design["p"], True), (2.8, False):
        check = rb.verify(problem, {"p": p})
        assert (
            abs(check.beta["g"] - _curved_index(p)) < 4 * check.error["g"]
            and check.meets_target["g"] == enough
        )


@pytest.mark.slow
def test_sampling_reaches_the_true_optimum_of_youn_and_choi():
    problem, start, _, _ = OPTIMA["Youn-Choi"]
    result = rb.optimize(problem, start, method="sampling")
    np.testing.assert_allclose(list(result.design.values()), [3.4539, 3.2750], atol=0.004)
    for mode in "g1", "g2":
        assert rb.monte_carlo(problem.model.mode(mode), result.design, n=10**8).beta == approx(3, abs=0.015)
    assert not rb.verify(problem, rb.optimize(problem, start)).meets_target["g1"]


@pytest.mark.slow
def test_sampling_for_a_system_and_across_a_jump():
    result = rb.optimize(rb.DesignProblem(PAIR, _cost, BOUNDS, system_beta=3), method="sampling")
    assert _pair_index(*result.design.values()) == approx(3, abs=0.01)
    assert result.objective == approx(_pair_optimum().fun, rel=3e-3)
    steps = rb.Model(INPUTS, lambda x, d: jnp.where(x["a"] > d["p"], -1.0, 1.0))
    result = rb.optimize(rb.DesignProblem(steps, lambda d: d["p"], {"p": (1, 8)}, beta=3), method="sampling")
    assert result.objective == approx(3, abs=0.01)
