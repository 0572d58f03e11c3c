"""Optimisation inside jit, vmap and grad, and by optax."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rbdo_jax as rb
from helpers import approx, finite_difference, quick_jit
from problems import OPTIMA, normal


def _optimum(parameters):
    """The least a² + 3 b² with a + b above a normal load, and b within a bound."""
    target, load, most = parameters
    model = rb.Model(
        {"load": normal(load, 2), "other": normal(0, 1)}, lambda x, d: d["a"] + d["b"] - x["load"]
    )
    bounds = {"a": (0.1, 20), "b": (0.1, most)}
    return rb.optimize(rb.DesignProblem(model, lambda d: d["a"] ** 2 + 3 * d["b"] ** 2, bounds, beta=target))


def _exact(parameters):
    target, load, most = parameters
    b = min((load + 2 * target) / 4, most)
    a = load + 2 * target - b
    return np.array([a**2 + 3 * b**2, a, b, target])


def _answers(parameters):
    result = _optimum(parameters)
    answers = jnp.array([result.objective, result.design["a"], result.design["b"], result.beta["g"]])
    return answers, (answers, result.status)


@pytest.mark.slow
def test_a_curve_of_optima_and_its_derivatives_in_one_call():
    cases = np.array([[3, 4, 9], [1.5, 6, 9], [3, 4, 2], [-1, 6, 9], [12, 4, 2], [3, 4, 0.0]])
    jacobians, (answers, status) = quick_jit(jax.vmap(jax.jacrev(_answers, has_aux=True)))(cases)
    assert status.name.tolist() == ["converged"] * 4 + ["infeasible", "invalid_model"]
    for case, answer, jacobian in zip(cases[:4], answers, jacobians, strict=False):
        np.testing.assert_allclose(answer, _exact(case), rtol=1e-6)
        np.testing.assert_allclose(jacobian, finite_difference(_exact, case), rtol=1e-5, atol=1e-6)
    assert np.isnan(answers[4:, 0]).all() and np.isnan(jacobians[4, :3, 0]).all()


@pytest.mark.slow
def test_other_derivatives_raise():
    case = jnp.array([3.0, 4, 9])
    with pytest.raises(rb.ModelError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda p: _optimum(p).objective), case)
    with pytest.raises(rb.ModelError, match="only design, objective"):
        jax.eval_shape(jax.grad(lambda p: _optimum(p).history["objective"][0]), case)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Youn-Choi, hard", "short column"])
def test_derivatives_on_curved_problems_match_finite_differences(name):
    problem, start, _, _ = OPTIMA[name]

    def answers(target):
        result = rb.optimize(
            rb.DesignProblem(problem.model, problem.objective, problem.bounds, beta=target), start
        )
        return jnp.array([result.objective, *result.design.values()])

    np.testing.assert_allclose(
        jax.jacfwd(answers)(2.8), finite_difference(answers, 2.8), rtol=1e-4, atol=1e-6
    )


def test_the_loss_leads_optax_to_the_optimum():
    problem, start, design, _ = OPTIMA["cantilever"]
    loss, optimiser = rb.design_loss(problem, start), optax.adam(optax.cosine_decay_schedule(0.1, 3000))
    params, state = loss.init()
    assert loss.design(params) == approx(start)
    moments = optimiser.init(params)

    @jax.jit
    def step(params, moments, state):
        updates, moments = optimiser.update(jax.grad(loss)(params, state), moments)
        return optax.apply_updates(params, updates), moments

    for index in range(3000):
        params, moments = step(params, moments, state)
        state = loss.update(params, state) if index % 150 == 149 else state
    np.testing.assert_allclose(list(loss.design(params).values()), design, rtol=5e-3)
    assert state.violation < 1e-4


@pytest.mark.slow
def test_the_truss_example():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "truss.py"))
    assert len(example["truss_problem"]().bounds["areas"][0]) >= 1000
    small = example["truss_problem"](5, 3)
    design = example["size"](small)
    assert rb.form(small.model, design).beta == approx(3, abs=0.01)
    assert small.objective(design) == approx(
        rb.optimize(small, {"areas": 3e-4}, method="pma").objective, 0.01
    )
