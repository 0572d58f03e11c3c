import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx, finite_difference, quick_jit
from problems import lognormal, normal
from rbdo_jax.probability.dependence.joint import Joint


def score_correlation(first, second, pearson):
    factor = Joint({"a": first, "b": second}, {("a", "b"): pearson}).factor
    return (factor @ factor.T)[0, 1]


@pytest.mark.parametrize("pearson", [0.6, 0.9999, -0.49, 0])
def test_lognormal_closed_form(pearson):
    found = score_correlation(lognormal(1, 1), lognormal(1, 1), pearson)
    assert found == approx(np.log1p(pearson) / np.log(2), abs=1e-12)


def test_uniform_closed_form():
    uniform = rb.Uniform(lower=0, upper=1)
    assert score_correlation(uniform, uniform, 0.7) == approx(2 * np.sin(0.7 * np.pi / 6), abs=1e-12)


def test_mixed_marginals_by_an_independent_quadrature():
    gumbel, rice = stats.gumbel_r(1, 2), stats.rice(1.5)
    r = float(score_correlation(rb.Gumbel(loc=1, scale=2), rb.from_scipy(rice), -0.6))
    grid = np.linspace(-5.6, 5.6, 113)
    a, b = np.meshgrid(grid, grid)
    weights = stats.norm.pdf(a) * stats.norm.pdf(b) * 0.1**2
    x, y = gumbel.ppf(stats.norm.cdf(a)), rice.ppf(stats.norm.cdf(r * a + np.sqrt(1 - r**2) * b))
    assert np.sum(weights * (x - gumbel.mean()) * (y - rice.mean())) / gumbel.std() / rice.std() == approx(
        -0.6, abs=1e-5
    )


def test_derivatives_in_the_correlation_and_the_marginals():
    solved = quick_jit(lambda p: score_correlation(rb.Weibull(mean=2, std=p[0]), lognormal(1, p[1]), p[2]))
    point = np.array([0.8, 0.5, 0.4])
    np.testing.assert_allclose(jax.grad(solved)(point), finite_difference(solved, point), rtol=1e-7)


def test_every_way_to_state_it_gives_the_linear_closed_form():
    matrix = np.array([[1, 0.2, 0.5, 0.5], [0.2, 1, 0.3, 0.1], [0.5, 0.3, 1, 0.4], [0.5, 0.1, 0.4, 1]])
    weights = np.array([1.0, -2.0, 0.5, 1.5])
    inputs = {"s": normal(0, 1), "k": 3.0, "t": normal(0, 1), "v": normal(np.zeros(2), 1)}
    g = lambda x: x["k"] - weights @ jnp.array([x["s"], x["t"], *x["v"]])
    pairs = {("t", "s"): 0.2, ("s", "v"): 0.5, ("v", "t"): [0.3, 0.1], ("v", "v"): 0.4}
    for correlation in (pairs, matrix, {**pairs, ("v", "v"): matrix[2:, 2:]}, lambda d: pairs):
        beta = rb.form(rb.Model(inputs, g, correlation=correlation)).beta
        assert beta == approx(3 / np.sqrt(weights @ matrix @ weights), rel=1e-9)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): -0.6}, r"-0.6 between 'a' and 'b'.*between -0.5 and 1"),
        ({("c", "d"): 1.2}, "between -1 and 1"),
        (
            {("c", "d"): 0.9, ("d", "e"): 0.9, ("c", "e"): -0.9, ("a", "b"): 0.1},
            "among 'c', 'd', 'e' contradict",
        ),
        ({("a", "heavy"): 0.1}, "variance of 'heavy' is infinite"),
        ({("a", "bb"): 0.1}, "Did you mean 'b'"),
        ({("a", "k"): 0.1}, "constant"),
        ({("a", "a"): 0.5}, "with itself"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
        ({"a": 0.1}, "pair of input names"),
        (np.eye(3), r"shape \(6, 6\)"),
        (np.triu(np.ones((6, 6))), "transpose"),
        (2 * np.eye(6), "diagonal"),
    ],
)
def test_impossible_correlations_are_refused(correlation, message):
    inputs = {"a": lognormal(1, 1), "b": lognormal(1, 1), **dict.fromkeys("cde", normal(0, 1))}
    inputs |= {"heavy": rb.Frechet(shape=1.5, scale=1), "k": 1.0}
    with pytest.raises(rb.ModelError, match=message):
        rb.Model(inputs, lambda x: x["a"], correlation=correlation)
