"""The optimisers hold every branch of a limit state to the target."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rbdo_jax as rb
from branched_problems import PLANE, least_areas, members, oscillator
from helpers import approx, slow_except


def sized(count, each=False, beta=3.5):
    """With one area for all members, or one for ``each``."""
    bounds = (np.full(count, 0.5), np.full(count, 3.0)) if each else (0.5, 3)
    return rb.DesignProblem(members(count), lambda d: jnp.sum(d["area"]), {"area": bounds}, beta=beta)


@pytest.mark.parametrize("method", slow_except(["auto", "pma", "ria", "slsv", "sora", "sfa"], "auto"))
def test_the_weakest_of_forty_members(method):
    result = rb.optimize(sized(40), method=method)
    assert result.objective == approx(least_areas(40, 3.5).max(), rel=1e-5)
    assert result.beta["g"] == approx(3.5, abs=1e-3)


@pytest.mark.parametrize("count", slow_except([12, 80], 12))
def test_every_member_binds(count):
    assert rb.optimize(sized(count, each=True)).design["area"] == approx(least_areas(count, 3.5), rel=1e-5)


@pytest.mark.slow
def test_the_gradient_of_the_optimum_under_jit():
    run = jax.jit(jax.jacfwd(lambda beta: rb.optimize(sized(6, True, beta)).design["area"]))
    exact = (least_areas(6, 3.5001) - least_areas(6, 3.4999)) / 2e-4
    assert run(3.5) == approx(exact, rel=1e-4)


@pytest.mark.slow
def test_the_peak_of_an_oscillator():
    model, rows = oscillator(100)
    result = rb.optimize(rb.DesignProblem(model, lambda d: d["limit"], {"limit": (0.1, 20)}, beta=3))
    assert result.objective == approx(3 * np.linalg.norm(rows, axis=1).max(), rel=1e-6)


@pytest.mark.slow
def test_an_optimum_on_a_corner():
    model = rb.Model(PLANE, lambda x, d: jnp.maximum(d["c"][0] - x["a"], d["c"][1] - x["b"]))
    bounds = {"c": (np.array([1.0, 1.0]), np.array([9.0, 9.0]))}
    result = rb.optimize(rb.DesignProblem(model, lambda d: d["c"][0] + 2 * d["c"][1], bounds, beta=3))
    assert result.design["c"] == approx([8**0.5, 1], rel=1e-5)


@pytest.mark.slow
def test_design_loss():
    loss, solver = rb.design_loss(sized(8, each=True)), optax.adam(0.02)
    params, state = loss.init()

    @jax.jit
    def minimised(params, state):
        def step(_, both):
            move, memory = solver.update(jax.grad(loss)(both[0], state), both[1])
            return both[0] + move, memory

        return jax.lax.fori_loop(0, 300, step, (params, solver.init(params)))[0]

    for _ in range(12):
        params = minimised(params, state)
        state = loss.update(params, state)
    assert loss.design(params)["area"] == approx(least_areas(8, 3.5), rel=2e-3)


@pytest.mark.slow
def test_pareto():
    bounds = {"area": (np.full(6, 0.5), np.full(6, 3.0)), "target": (2, 4)}
    objectives = lambda d: (d["area"].sum(), -d["target"])
    front = rb.pareto(
        rb.DesignProblem(members(6), objectives, bounds, beta=lambda d: d["target"]), points=6, population=4
    )
    exact = np.array([least_areas(6, target) for target in front.designs["target"]])
    assert front.designs["area"] == approx(exact, rel=1e-4) and np.ptp(front.designs["target"]) > 1.9


def test_a_held_branch_has_its_gradient_where_it_equals_the_mode_but_for_rounding():
    def margins(x, d):
        depth = x["rate"] * 40**0.6
        return 2 * x["fy"] * (d["t"] - depth) / 600 * (1 - 0.1 * jnp.tanh(depth))

    inputs = {
        "rate": rb.LogNormal(mean=np.array([0.2, 0.22, 0.18]), cov=0.3),
        "fy": rb.LogNormal(mean=400, cov=0.06),
        "p": rb.Gumbel(mean=6, cov=0.1),
    }

    def optimum(g):
        problem = rb.DesignProblem(rb.Model(inputs, g), lambda d: d["t"], {"t": (5, 20)}, beta=3.5)
        return rb.optimize(problem)

    worst = optimum(lambda x, d: jnp.min(margins(x, d)) - x["p"])
    assert worst.objective == approx(optimum(lambda x, d: margins(x, d) - x["p"]).objective)
    assert worst.n_calls < 1000
