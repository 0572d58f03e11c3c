import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx, finite_difference
from problems import lognormal, normal, positional, standard

# Chikata and Kobori's beam.
BEAM = positional(lambda m, w, s: m - 49 * w * s**2 / 512, lognormal(50, 5), lognormal(2, 1), normal(10, 0.3))
TABLE = [
    (3, 7, 3.0946, 0.00725),
    (4, 9, 2.9683, 0.01174),
    (5, 11, 2.9072, 0.01351),
    (6, 13, 2.8765, 0.01417),
    (7, 15, 2.8608, 0.01442),
    (8, 17, 2.8526, 0.01453),
    (5, 21, 2.9151, 0.01271),
]


@pytest.mark.parametrize(("span", "points", "index", "pf"), TABLE)
def test_the_table_of_the_paper(span, points, index, pf):
    result = rb.discretize(BEAM, points=points, span=span)
    assert result.cornell_beta == approx(index, abs=1e-4) and result.pf == approx(pf, abs=1e-5)
    assert result.pf_lower < 0.014093 < result.pf_upper
    loads = 2 + np.linspace(-span, span, points)
    assert result.n_calls == points**2 * np.sum(loads > 0)


def test_gauss_gives_the_exact_moments_even_if_it_cannot_give_pf():
    factor, square, fourth = 49 / 512, 100.09, 1e4 + 6 * 100 * 0.09 + 3 * 0.3**4
    result = rb.discretize(BEAM, rule="gauss", points={"x1": 4, "x2": 8, "x3": 3})
    assert result.n_calls == 96 and result.mean == approx(50 - 2 * factor * square, rel=1e-8)
    assert result.std**2 == approx(25 + factor**2 * (5 * fourth - 4 * square**2), rel=1e-7)


def test_a_streamed_grid_with_arrays_correlation_thresholds_and_a_system():
    inputs = {"a": lognormal(1, 1), "b": lognormal(1, 1), "c": normal([0, 1], [1, 2])}
    g = lambda x: {"sum": jnp.log(x["a"] * x["b"]) + x["c"].sum() + 4, "never": 1e9 + x["a"]}
    model = rb.Model(inputs, g, correlation={("a", "b"): 0.6})
    result = rb.discretize(model, points={"a": 41, "b": 43, "c": 60}, span=7, thresholds=[0, 4, 9])
    exact = stats.norm(5 - np.log(2), np.sqrt(2 * np.log(2 * 1.6) + 5))
    assert result.n_calls == 41 * 43 * 60**2
    np.testing.assert_allclose([result.mean, result.std], [exact.mean(), exact.std()], rtol=1e-8)
    np.testing.assert_allclose(result.exceedance, exact.sf([0, 4, 9]), rtol=2e-3)
    assert result.pf == approx(1 - result.exceedance[0])


def test_discrete_inputs_are_exact_and_have_no_design_point():
    die, coin = rb.Discrete(values=range(1, 7)), rb.Discrete(values=[5, 0], probabilities=[0.1, 0.9])
    model = positional(lambda a, b: 6 - a - b, die, coin)
    result = rb.discretize(model)
    assert result.pf == result.pf_lower == result.pf_upper == approx(0.25) and result.n_calls == 12
    assert result.std**2 == approx(35 / 12 + 2.25)
    assert rb.monte_carlo(model, n=10**5).pf == approx(0.25, rel=0.03)
    np.testing.assert_allclose(coin.cdf([-1, 0, 1, 5]), [0, 0.9, 0.9, 1])
    np.testing.assert_allclose(coin.pdf([0, 1, 5]), [0.9, 0, 0.1])
    with pytest.raises(rb.ModelError, match="'x1' is discrete"):
        rb.form(model)
    with pytest.raises(rb.ModelError, match="discrete"):
        positional(lambda a, b: a - b, die, normal(0, 1), correlation={("x1", "x2"): 0.5})
    with pytest.raises(rb.ModelError, match="sum to 1"):
        rb.Discrete(values=[1, 2], probabilities=[0.5, 0.6])


def test_a_coarse_grid_says_so_and_keeps_its_moments():
    plane = rb.Model({"a": normal(0, 1), "b": normal(0, 1)}, lambda x, d: d - x["a"] - 0.1 * x["b"])
    for level, span in (6, 3), (3.2, 3), (2.9, 6), (-6, 3):
        with pytest.raises(rb.ConvergenceError, match="too coarse") as caught:
            rb.discretize(plane, level, points=5, span=span)
        result = caught.value.result
        assert np.isnan(result.pf) and result.mean == approx(level)
        assert result.pf_lower <= stats.norm.sf(level / 1.01**0.5) <= result.pf_upper
    assert rb.discretize(plane, 5).pf == approx(stats.norm.sf(5 / 1.01**0.5), rel=0.01)
    uniform = positional(lambda x: x - 0.8, rb.Uniform(lower=0, upper=1))
    assert rb.discretize(uniform).pf == approx(0.8, abs=0.005)
    assert rb.discretize(uniform, points=11, throw=False).status == "grid_too_coarse"


def test_a_printed_result_says_how_wide_its_bracket_is():
    result = rb.discretize(BEAM, points=7, span=3)
    factor = result.pf_upper / result.pf_lower
    assert result.bracket_factor == factor > 5
    assert f"spans a factor of {factor:.3g}; pf is rough" in str(result)


def test_moments_that_the_grid_does_not_resolve_are_nan():
    """Three Gauss points give 11.3 for a std of 54.1."""
    model = standard(lambda u: jnp.exp(2 * u), 1)
    coarse, fine = (rb.discretize(model, rule="gauss", points=points) for points in (3, 14))
    assert np.isnan([coarse.std, coarse.cornell_beta]).all() and "does not resolve" in str(coarse)
    assert fine.std == approx(stats.lognorm(2).std(), rel=0.01) and "resolve" not in str(fine)
    ratio = positional(lambda a: 1 / a, normal(1, 0.18))
    assert rb.discretize(ratio, rule="gauss", points=3).std == approx(0.2, rel=0.05)


def test_nan_is_never_read_as_safe():
    model = standard(lambda u: jnp.sqrt(2 - u) - 0.5, 1)
    assert rb.discretize(model, throw=False).status == "nan_samples"
    assert rb.discretize(model, nan="fail").pf == approx(stats.norm.sf(1.75), rel=0.02)


def test_moments_have_derivatives_and_probabilities_refuse_them():
    model = rb.Model(
        lambda d: {"a": lognormal(d[0], 1), "b": normal(1, 1)}, lambda x, d: d[1] * x["a"] - x["b"]
    )
    grid = lambda d: rb.discretize(model, d, rule="gauss", points=12)
    exact = lambda d: (d[0] * d[1] - 1) / np.hypot(d[1], 1)
    designs = np.array([[3.0, 2.0], [4.0, 0.5]])
    gradients = jax.jit(jax.vmap(jax.grad(lambda d: grid(d).cornell_beta)))(designs)
    np.testing.assert_allclose(gradients, [finite_difference(exact, d) for d in designs], rtol=1e-7)
    with pytest.raises(rb.ModelError, match="no useful derivative"):
        jax.eval_shape(jax.grad(lambda d: grid(d).pf), designs[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 10**4}, "1,000,000,000,000 points"),
        ({"points": 11, "max_calls": 1000}, "1,331 points"),
        ({"points": {"x9": 3}}, "no random input named 'x9'"),
        ({"points": 2.5}, "whole number"),
        ({"rule": "gauss", "span": 3}, "no span"),
        ({"rule": "gauss", "points": 101}, "at most 100"),
        ({"span": -1}, "positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.discretize(BEAM, **options)
