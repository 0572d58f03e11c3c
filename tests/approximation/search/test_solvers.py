from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx
from problems import DESIGN_POINTS, SASAKI, normal, one_of
from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.solvers import SolverName, zigzag

NAMED = [name for name in get_args(SolverName) if name != "auto"]


def _of_scores(model):
    return lambda *u: model.limit_state(
        {k: v.from_normal(score) for (k, v), score in zip(model.inputs.items(), u, strict=False)}
    )


EVERY_PROBLEM = one_of([_of_scores(DESIGN_POINTS[name].model) for name in DESIGN_POINTS], 7)
IN_ANY_UNIT = rb.Model(
    EVERY_PROBLEM.inputs, lambda x, d: d["unit"] * EVERY_PROBLEM.limit_state(x, d["problem"])
)


@pytest.mark.parametrize("solver", NAMED)
def test_each_solver_is_right_or_says_that_it_is_not(solver):
    designs = rb.grid(problem=range(len(DESIGN_POINTS)), unit=[1e-9, 1, 1e9])
    results = rb.sweep(rb.form, IN_ANY_UNIT, designs, solver=solver, batch_size=1)
    for index, beta, converged in zip(
        designs["problem"], np.array(results.beta), np.array(results.converged), strict=True
    ):
        name, known = list(DESIGN_POINTS.items())[int(index)]
        assert converged or (name not in SASAKI and np.isnan(beta)), name
        assert not converged or beta == approx(known.beta, abs=known.tolerance), name


def test_plain_hlrf_cycles_where_the_zigzag_correction_converges():
    cycling = [list(DESIGN_POINTS).index(name) for name in ("cubic", "quartic", "softmax")]
    run = lambda solver: rb.sweep(
        rb.form, IN_ANY_UNIT, {"problem": cycling, "unit": 1}, solver=solver, batch_size=1
    )
    assert np.all(run("hlrf").status == "max_iter") and run("zigzag").converged.all()


def test_the_zigzag_turn_is_the_papers():
    """From u = (-2, 2), with (2, 2) both before and ahead, equation 14 points along (0, 1)."""
    point = lambda u, gradient: Point.at(jnp.array(u), jnp.array(1.0), jnp.array(gradient))
    state = zigzag.start(jnp.zeros(2))._replace(previous=point([2.0, 2.0], [1.0, -1.0]))
    _, proposal = jax.jit(zigzag.step)(state, point([-2.0, 2.0], [-1.0, -1.0]))
    np.testing.assert_allclose(proposal, [0, 1], atol=1e-12)


def test_the_zigzag_correction_for_inverse_form():
    cases = [
        (lambda a, b: 10 - jnp.exp(0.8 * a - 1) - (6 + 0.8 * b), 3, -0.35794),
        (lambda a, b: (jnp.exp(0.64 * a + 2) + jnp.exp(0.56 * b + 2.9) - 5) / 10, 3, 0.20382),
        (lambda a, b: (10 + 5 * a) ** 4 + 2 * (12 + 5 * b) ** 4 - 20, 2.5, 50.30983),
    ]
    model = one_of([g for g, _, _ in cases])
    for index, (_, beta, least) in enumerate(cases):
        assert rb.inverse_form(model, index, beta=beta, solver="zigzag").value == approx(least, abs=1e-5)


def test_ten_thousand_inputs_need_no_matrix_of_that_order():
    model = rb.Model(
        {"u": normal(np.zeros(10_000), 1)},
        lambda x: 3 - x["u"].sum() / 100 + 0.3 * (x["u"][0] - x["u"][1] - 1) ** 2,
    )
    compiled = jax.jit(rb.form).lower(model).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 10_000**2 / 20
    offsets = np.linspace(0, 1, 100_001)
    assert compiled(model).beta == approx(
        np.hypot(3 + 0.3 * (offsets - 1) ** 2, offsets / 2**0.5).min(), abs=1e-8
    )
