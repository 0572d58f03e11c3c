import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import rbdo_jax as rb
from helpers import approx, finite_difference, quick_jit
from problems import ROOT_2, normal, positional
from rbdo_jax.approximation.paraboloid import log_probability

PARABOLA = rb.Model(
    {"a": normal(0, 1), "b": normal(0, 1), "unused": normal(0, 1)},
    lambda x, d: d[2] * (d[0] - (x["a"] + x["b"]) / ROOT_2 + d[1] * (x["a"] - x["b"]) ** 2),
)


def exact(beta, curvature, count):
    """The probability beyond a paraboloid with equal curvatures, as an integral over a chi-square."""
    squares, step = np.exp(np.linspace(-40, 9, 10_001)), 49 / 10_000
    weights = stats.chi2.pdf(squares, count) * squares * step
    return weights @ special.ndtr(-beta - curvature * squares / 2)


def formula_value(formula, beta, curvature, count):
    factor, hazard = (
        lambda c: (1 + 0j + c * curvature) ** (-count / 2),
        stats.norm.pdf(beta) / stats.norm.sf(beta),
    )
    terms = factor(beta) - factor(beta + 1) + (beta + 1) * (factor(beta) - factor(beta + 1j))
    ratios = {
        "breitung": factor(beta),
        "hohenbichler": factor(hazard),
        "tvedt": factor(beta) + (beta - hazard) * terms,
    }
    return stats.norm.sf(beta) * ratios[formula].real


@pytest.mark.parametrize("count", [1, 200])
def test_the_paraboloids_own_probability(count):
    ours = quick_jit(lambda beta, curvature: jnp.exp(log_probability(beta, jnp.full(count, curvature))[0]))
    for beta in 0.0, 1.0, 3.0, 8.0:
        for curvature in -2.0, -0.333, -0.05, 0.0, 0.3, 10.0:
            assert ours(beta, curvature) == approx(exact(beta, curvature, count), rel=1e-3, abs=0)


@pytest.mark.parametrize("formula", ["breitung", "hohenbichler", "tvedt"])
@pytest.mark.parametrize("count", [1, 12])
def test_a_formula_is_refused_where_it_is_off_and_only_there(formula, count):
    model = rb.Model(
        {"u": normal(np.zeros(count + 1), 1)},
        lambda x, d: d[2] * (d[0] - x["u"][0] + d[1] * jnp.sum(x["u"][1:] ** 2) / 2),
    )
    outcomes = set()
    for beta, side in (0.3, 1), (1.5, -1), (3.0, 1), (3.0, -1):
        for curvature in np.array([-0.999, -0.9, -0.7, -0.3, -0.05, 0.2, 1, 5]) / max(beta, 1):
            result = rb.sorm(model, [beta, curvature, side], formula=formula, throw=False)
            true, value = exact(beta, curvature, count), formula_value(formula, beta, curvature, count)
            errors = abs(np.array([value / true, (1 - value) / (1 - true)]) - 1)
            if result.converged:
                assert errors.max() < 0.31 and stats.norm.sf(side * result.beta) == approx(value)
            else:
                assert errors.max() > 0.2 or result.status == "sorm_undefined"
            outcomes.add(result.status.name)
    assert {"converged", "sorm_inaccurate"} <= outcomes


def test_a_surface_that_is_no_paraboloid_is_refused():
    """Both have no curvature at the design point. FORM is 2.0 and 1.07 times too high."""
    model = rb.Model({"a": normal(0, 1), "b": normal(0, 1)}, lambda x, d: 3 - x["a"] + d * x["b"] ** 4)
    assert rb.sorm(model, 1.0, throw=False).status == "sorm_inaccurate"
    true = stats.norm.expect(lambda b: special.ndtr(-3 - 0.01 * b**4))
    assert rb.sorm(model, 0.01).pf == approx(true, rel=0.1)


@pytest.mark.slow
def test_an_optimiser_gets_past_starts_at_which_sorm_is_out_of_range():
    model = rb.Model({"a": normal(0, 1), "b": normal(0, 1)}, lambda x, d: d["p"] - x["a"] + 0.2 * x["b"] ** 2)
    problem = rb.DesignProblem(model, lambda d: d["p"], {"p": (-100, 4)}, beta=3)
    best = rb.optimize(problem, {"p": -2.45}, analysis=rb.sorm).objective
    assert formula_value("breitung", best, 0.4, 1) == approx(stats.norm.sf(3), rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "pf", "digit"),
    [("breitung", 4.3909e-3, 1e-7), ("hohenbichler", 4.2557e-3, 1e-7), ("tvedt", 4.195e-3, 1e-6)],
)
def test_reference_values_on_both_sides(formula, pf, digit):
    result = rb.sorm(PARABOLA, [2.5, 0.1, 7], formula=formula)
    assert result.pf == approx(pf, abs=digit) and result.beta == approx(stats.norm.isf(result.pf))
    np.testing.assert_allclose([*result.curvatures, result.form.beta], [0, 0.4, 2.5], atol=1e-8)
    mirrored = rb.sorm(PARABOLA, [2.5, 0.1, -7], formula=formula)
    assert mirrored.pf == approx(1 - pf, abs=digit) and mirrored.beta == approx(-result.beta)


def test_an_undefined_formula_has_a_status():
    """With κ = -0.38, 1 + βκ is positive, but not 1 + ψκ or 1 + (β + 1)κ."""
    with pytest.raises(rb.ConvergenceError, match=f"out of its range.*paraboloid {exact(2.5, -0.38, 1):.3g}"):
        rb.sorm(PARABOLA, [2.5, -0.095, 1])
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
    assert result.pf == approx(0.8) and result.curvatures.shape == (0,)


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
