import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import finite_difference, quick_jit
from problems import ROOT_2, normal, positional

PARABOLA = rb.Model(
    {"a": normal(0, 1), "b": normal(0, 1), "unused": normal(0, 1)},
    lambda x, d: d[2] * (d[0] - (x["a"] + x["b"]) / ROOT_2 + d[1] * (x["a"] - x["b"]) ** 2),
)


@pytest.mark.parametrize(
    ("formula", "pf", "digit"),
    [("breitung", 4.3909e-3, 1e-7), ("hohenbichler", 4.2557e-3, 1e-7), ("tvedt", 4.195e-3, 1e-6)],
)
def test_reference_values_on_both_sides(formula, pf, digit):
    result = rb.sorm(PARABOLA, [2.5, 0.1, 7], formula=formula)
    assert result.pf == pytest.approx(pf, abs=digit) and result.beta == pytest.approx(
        stats.norm.isf(result.pf)
    )
    np.testing.assert_allclose([*result.curvatures, result.form.beta], [0, 0.4, 2.5], atol=1e-8)
    mirrored = rb.sorm(PARABOLA, [2.5, 0.1, -7], formula=formula)
    assert mirrored.pf == pytest.approx(1 - pf, abs=digit) and mirrored.beta == pytest.approx(-result.beta)


def test_an_undefined_formula_has_a_status():
    """With κ = -0.38, 1 + βκ is positive, but not 1 + ψκ or 1 + (β + 1)κ."""
    assert rb.sorm(PARABOLA, [2.5, -0.095, 1]).converged
    for formula in ("hohenbichler", "tvedt"):
        result = rb.sorm(PARABOLA, [2.5, -0.095, 1], formula=formula, throw=False)
        assert result.status == "sorm_undefined" and np.isnan(result.pf) and result.form.converged
    with pytest.raises(rb.ConvergenceError, match="undefined"):
        rb.sorm(PARABOLA, [0.1, -2.4, 1])  # the formula gives more than 1


def test_no_number_without_form():
    with pytest.raises(rb.ConvergenceError, match="max_iter"):
        rb.sorm(PARABOLA, [2.5, 0.1, 1], max_iter=1)


def test_one_input_has_no_curvature():
    result = rb.sorm(positional(lambda x: x - 0.8, rb.Uniform(lower=0, upper=1)), formula="tvedt")
    assert result.pf == pytest.approx(0.8) and result.curvatures.shape == (0,)


def test_derivatives_with_many_equal_curvatures():
    """Tvedt's formula in NumPy, which turns negative for larger curvatures."""
    model = rb.Model(
        {"u": normal(np.zeros(31), 1)}, lambda x, d: d[0] - x["u"][0] + d[1] * jnp.sum(x["u"][1:] ** 2) / 2
    )

    def tvedt(d):
        beta, factor = d[0], lambda c: ((1 + c * d[1]) ** -0.5) ** 30
        terms = factor(beta) - factor(beta + 1) + (beta + 1) * (factor(beta) - factor(beta + 1j).real)
        return (
            stats.norm.sf(beta) * factor(beta) + (beta * stats.norm.sf(beta) - stats.norm.pdf(beta)) * terms
        )

    ours = quick_jit(jax.value_and_grad(lambda d: rb.sorm(model, d, formula="tvedt").pf))
    point, too_curved = np.array([3.0, 0.03]), np.array([6.0, 0.4])
    assert tvedt(too_curved) < 0 and np.isnan(ours(too_curved)[0])
    pf, slopes = ours(point)
    np.testing.assert_allclose(
        [pf, *slopes], [tvedt(point), *finite_difference(tvedt, point, 1e-4)], rtol=1e-6
    )


def test_bad_arguments():
    with pytest.raises(rb.ModelError, match="'breitung', 'hohenbichler', 'tvedt'"):
        rb.sorm(PARABOLA, [2.5, 0.1, 1], formula="laplace")
    with pytest.raises(rb.ModelError, match="at most 2,000"):
        rb.sorm(rb.Model({"u": normal(np.zeros(2001), 1)}, lambda x: x["u"].sum()))
