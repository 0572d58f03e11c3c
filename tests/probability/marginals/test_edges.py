"""Every function of every family at its bounds and steps, outside its support, and at NaN and infinity."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import rbdo_jax as rb
from helpers import approx

INF, NAN = np.inf, np.nan
UNIT = rb.Normal(mean=0, std=1)
newer_scipy = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")

FAMILIES = [
    (rb.Normal(mean=3, std=2), stats.norm(3, 2)),
    (rb.LogNormal(mu=0, sigma=0.8), stats.lognorm(0.8)),
    (rb.Uniform(lower=0, upper=3), stats.uniform(0, 3)),
    (rb.Exponential(rate=2, shift=1), stats.expon(1, 0.5)),
    (rb.Gumbel(loc=1, scale=2), stats.gumbel_r(1, 2)),
    (rb.GumbelMin(loc=1, scale=2), stats.gumbel_l(1, 2)),
    (rb.Weibull(shape=0.8, scale=2), stats.weibull_min(0.8, scale=2)),
    (rb.Frechet(shape=4, scale=2), stats.invweibull(4, scale=2)),
    (rb.Gamma(shape=0.7, scale=2), stats.gamma(0.7, scale=2)),
    (rb.Beta(a=0.7, b=2, upper=4), stats.beta(0.7, 2, scale=4)),
    (rb.Truncated(UNIT, upper=1), stats.truncnorm(-INF, 1)),
    (rb.from_scipy(stats.expon()), stats.expon()),
]


def check_edges(ours, density, cdf, sf, ppf, lower, upper):
    # The lengths are those of test_agrees_with_scipy, whose compiled code then serves.
    far = np.array([-INF, -1e308, -1e200, 1e200, 1e308, INF, NAN, NAN])
    for method, below, above in ("pdf", 0, 0), ("cdf", 0, 1), ("sf", 1, 0):
        expected = [below] * 3 + [above] * 3 + [NAN] * 2
        np.testing.assert_allclose(getattr(ours, method)(far), expected, atol=1e-100, err_msg=method)
    np.testing.assert_array_equal(np.sign(ours.to_normal(far)), np.sign(far))
    p = np.array([-INF, -1e-9, 0, 1e-9, 1, 1 + 1e-9, INF, NAN])
    np.testing.assert_allclose(ours.ppf(p), [NAN, NAN, lower, ppf(1e-9), upper, NAN, NAN, NAN], rtol=1e-6)
    scores = np.array([-INF, INF, NAN, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(ours.from_normal(scores)[:4], [lower, upper, NAN, ppf(0.5)], rtol=1e-9)
    ends = np.where(np.isfinite([lower, upper]), [lower, upper], ppf(np.array([0.01, 0.99])))
    x = (ends[:, None] + [-1e-3, 0, 1e-3, 0.1]).ravel()
    for method, theirs in ("pdf", density), ("cdf", cdf), ("sf", sf):
        np.testing.assert_allclose(getattr(ours, method)(x), theirs(x), rtol=1e-8, err_msg=method)


@pytest.mark.parametrize(("ours", "theirs"), FAMILIES, ids=[repr(ours) for ours, _ in FAMILIES])
def test_edges(ours, theirs):
    with np.errstate(all="ignore"):
        check_edges(ours, theirs.pdf, theirs.cdf, theirs.sf, theirs.ppf, *theirs.support())


def test_a_discrete_input_at_and_between_its_steps():
    values, random = np.arange(-3.0, 9.0), np.random.default_rng(0)
    x = np.concatenate([values, values + 0.5, values - 1e-9, [-INF, INF, NAN]])
    for masses in np.full(12, 1 / 12), *random.dirichlet(np.full(12, 0.5), 20):
        ours = rb.Discrete(values=values[::-1], probabilities=masses[::-1])
        theirs = stats.rv_discrete(values=(values, masses))
        np.testing.assert_allclose(ours.pdf(x), theirs.pmf(x), atol=1e-15)
        np.testing.assert_allclose([ours.cdf(x), ours.sf(x)], [theirs.cdf(x), theirs.sf(x)], atol=1e-14)
        for back in ours.ppf(ours.cdf(values)), ours.ppf(theirs.cdf(values).clip(0, 1)):
            np.testing.assert_array_equal(back, values)
        np.testing.assert_array_equal(ours.from_normal(ours.to_normal(values)), values)
        np.testing.assert_array_equal(ours.ppf(theirs.cdf(values[:-1]) + 1e-12), values[1:])
    assert ours.support == (-3, 8)
    assert np.isnan([*ours.ppf(np.array([-0.1, 1.5, NAN])), ours.from_normal(NAN), ours.to_normal(NAN)]).all()


def test_a_value_without_probability_is_never_a_quantile():
    ours = rb.Discrete(values=[0, 1, 2, 3, 4], probabilities=[0, 0.5, 0, 0.5, 0])
    assert ours.ppf(np.array([0, 0.5, 0.51, 1])).tolist() == [1, 1, 3, 3]
    assert ours.from_normal(np.array([-INF, 0, 0.01, INF])).tolist() == [1, 1, 3, 3]


def test_a_truncated_discrete_input_is_discrete():
    base = rb.Discrete(values=[1, 2, 3, 4], probabilities=[0.1, 0.2, 0.3, 0.4])
    cut = rb.Truncated(base, lower=2, upper=3)
    assert isinstance(cut, rb.Discrete) and cut.support == (2, 3) and cut.mean == approx(2.6)
    assert jax.jit(lambda top: rb.Truncated(base, upper=top).mean)(2.0) == approx(5 / 3)
    with pytest.raises(rb.ModelError, match="must be positive"):
        rb.Truncated(base, lower=2.2, upper=2.8)
    assert pickle.loads(pickle.dumps(rb.Truncated(UNIT, lower=2))).lower == 2


def test_truncated_moments_in_a_heavy_tail_are_right_or_nan():
    half = rb.Truncated(rb.from_scipy(stats.t(3)), upper=0)
    mean = -2 * 3**0.5 / np.pi
    np.testing.assert_allclose([half.mean, half.std], [mean, (3 - mean**2) ** 0.5], rtol=1e-6)
    barely = rb.Truncated(rb.Frechet(shape=2.005, scale=1), lower=0)
    assert barely.mean == approx(special.gamma(1 - 1 / 2.005)) and np.isnan(barely.std)


def weibull():
    return stats.make_distribution(stats.weibull_min)(c=2.0)


NEWER = {
    "normal": lambda: stats.Normal(mu=1, sigma=2),
    "standard normal": lambda: stats.Normal(),
    "uniform": lambda: stats.Uniform(a=1, b=3),
    "made": weibull,
    "shifted and scaled": lambda: 1 - 2 * weibull(),
    "truncated": lambda: stats.truncate(stats.Normal(mu=1, sigma=2), 0, 3),
    "transformed": lambda: stats.exp(stats.Normal()),
    "mixture": lambda: stats.Mixture([stats.Normal(), stats.Normal(mu=3, sigma=0.5)], weights=[0.7, 0.3]),
}


@newer_scipy
@pytest.mark.parametrize("name", NEWER)
def test_scipys_newer_objects(name):
    theirs = NEWER[name]()
    ours, limit = rb.from_scipy(theirs), float(theirs.iccdf(1e-3))
    with np.errstate(all="ignore"):
        check_edges(ours, theirs.pdf, theirs.cdf, theirs.ccdf, theirs.icdf, *theirs.support())
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.standard_deviation()])
    if name in ("shifted and scaled", "mixture"):
        model = rb.Model({"x": ours}, lambda x, d: d - x["x"])
        pf, slope = jax.value_and_grad(lambda d: rb.form(model, d).pf)(limit)
        np.testing.assert_allclose([pf, slope], [1e-3, -theirs.pdf(limit)], rtol=1e-6)


@newer_scipy
def test_newer_objects_that_cannot_be_used_or_saved(tmp_path):
    for bad, message in (stats.Normal, "called with its"), (stats.Normal(mu=0, sigma=-1), "rejects"):
        with pytest.raises(rb.ModelError, match=message):
            rb.from_scipy(bad)
    if hasattr(stats, "Binomial"):
        with pytest.raises(rb.ModelError, match=r"rb\.Discrete"):
            rb.from_scipy(stats.Binomial(n=3, p=0.3))
    with pytest.raises(rb.ModelError, match="from_scipy"):
        rb.form(rb.Model({"x": weibull()}, lambda x: 3 - x["x"]))
    with pytest.raises(rb.ModelError, match=r"Weibull\(c=2.0\) cannot be saved"):
        rb.save(rb.from_scipy(weibull()), tmp_path / "input.json")
    rb.save(rb.from_scipy(stats.Normal(mu=1, sigma=2)), tmp_path / "input.json")
    assert rb.load(tmp_path / "input.json").std == 2
