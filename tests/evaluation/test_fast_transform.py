"""The maps that Monte Carlo uses in place of the exact ones."""

import jax
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from rbdo_kernels.special.elementary import quick_exp

SCORES = np.linspace(-8.5, 8.5, 341)
FAMILIES = {
    "lognormal": (rb.LogNormal(mu=1, sigma=2), stats.lognorm(2, scale=np.e)),
    "exponential": (rb.Exponential(rate=4), stats.expon(scale=0.25)),
    "gumbel": (rb.Gumbel(loc=3, scale=2), stats.gumbel_r(3, 2)),
    "gumbel min": (rb.GumbelMin(loc=3, scale=2), stats.gumbel_l(3, 2)),
    "weibull": (rb.Weibull(shape=0.7, scale=2), stats.weibull_min(0.7, scale=2)),
    "frechet": (rb.Frechet(shape=3, scale=2), stats.invweibull(3, scale=2)),
    "gamma": (rb.Gamma(shape=0.8, scale=2), stats.gamma(0.8, scale=2)),
    "narrow gamma": (rb.Gamma(shape=400, scale=2), stats.gamma(400, scale=2)),
    "beta": (rb.Beta(a=2, b=5, lower=0, upper=1), stats.beta(2, 5)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_score_is_misplaced_by_under_1e_8(name):
    ours, theirs = FAMILIES[name]
    x = np.asarray(jax.jit(lambda own: own._quick()._from_normal(SCORES))(ours))
    back = np.where(SCORES < 0, stats.norm.ppf(theirs.cdf(x)), stats.norm.isf(theirs.sf(x)))
    np.testing.assert_allclose(back, SCORES, atol=1e-8, rtol=0)


def test_a_shape_that_no_series_fits_takes_the_exact_map():
    assert not jax.jit(lambda own: own._quick().series.accurate)(rb.Gamma(shape=0.01, scale=1))
    model = rb.Model({"x": rb.Gamma(shape=0.01, scale=1)}, lambda x: 1e-3 - x["x"])
    result = rb.monte_carlo(model, n=10**5)
    assert abs(result.pf / stats.gamma(0.01).sf(1e-3) - 1) < 4 * result.cov


def test_quick_exp():
    x = np.linspace(-700, 709, 100_001)
    np.testing.assert_allclose(quick_exp(x), np.exp(x), rtol=1e-15)
    ends = quick_exp(np.array([-np.inf, -800, 800, np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [0, 0, np.inf, np.inf, np.nan])
