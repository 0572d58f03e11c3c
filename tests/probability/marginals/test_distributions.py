import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special, stats

import rbdo_jax as rb
from helpers import approx, finite_difference, quick_jit

PAIRS = [
    (rb.Normal(mean=3, std=2), stats.norm(3, 2)),
    (rb.LogNormal(mu=0.5, sigma=0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    (rb.Uniform(lower=0, upper=3), stats.uniform(0, 3)),
    (rb.Exponential(rate=2), stats.expon(scale=0.5)),
    (rb.Gumbel(loc=1, scale=2), stats.gumbel_r(1, 2)),
    (rb.GumbelMin(loc=1, scale=2), stats.gumbel_l(1, 2)),
    (rb.Weibull(shape=0.8, scale=2), stats.weibull_min(0.8, scale=2)),
    (rb.Weibull(shape=5, scale=2, shift=1), stats.weibull_min(5, 1, 2)),
    (rb.Frechet(shape=4, scale=2), stats.invweibull(4, scale=2)),
    *((rb.Gamma(shape=a, scale=2), stats.gamma(a, scale=2)) for a in (0.7, 1, 3, 250)),
    *((rb.Beta(a=a, b=b, upper=4), stats.beta(a, b, scale=4)) for a, b in ((0.7, 0.9), (2, 5), (300, 40))),
    (rb.Truncated(rb.Normal(mean=1, std=2), lower=0.5, upper=4), stats.truncnorm(-0.25, 1.5, 1, 2)),
    (rb.Truncated(rb.Normal(mean=0, std=1), lower=9), stats.truncnorm(9, np.inf)),
    (rb.Truncated(rb.Exponential(rate=1), upper=2), stats.truncexpon(2)),
    (rb.from_scipy(stats.t(5, loc=2)), stats.t(5, loc=2)),
]
every_pair = pytest.mark.parametrize(("ours", "theirs"), PAIRS, ids=[repr(ours) for ours, _ in PAIRS])


@every_pair
def test_agrees_with_scipy(ours, theirs):
    p = np.array([0, 1e-4, 0.01, 0.3, 0.5, 0.8, 0.999, 1])
    np.testing.assert_allclose(ours.ppf(p), theirs.ppf(p), rtol=1e-10)
    x = theirs.ppf(p) + np.array([-1, 0, 0, 0, 0, 0, 0, 1])  # outside the support at both ends
    with np.errstate(invalid="ignore"):
        for method in ("pdf", "logpdf", "cdf", "sf"):
            outside = {"pdf": (0, 0), "logpdf": (-np.inf, -np.inf), "cdf": (0, 1), "sf": (1, 0)}[method]
            expected = [outside[0], *getattr(theirs, method)(x[1:-1]), outside[1]]
            np.testing.assert_allclose(getattr(ours, method)(x), expected, rtol=1e-9, err_msg=method)
    np.testing.assert_allclose(ours.to_normal(x), special.ndtri(p), atol=1e-9)
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.std()], rtol=1e-9)


def _gamma_tails(a):
    return lambda x, upper: _briefly(mpmath.gammainc, a, *((x, mpmath.inf) if upper else (0, x)))


def _beta_tails(a, b, lower):
    return lambda x, upper: _briefly(
        mpmath.betainc, *((b, a, 0, lower + 1 - x) if upper else (a, b, 0, x - lower))
    )


def _briefly(function, *args):
    with mpmath.workdps(30):  # each tail is computed directly, so nothing cancels
        return function(*args, regularized=True)


def _from_cdf(cdf):
    return lambda x, upper: 1 - cdf(x) if upper else cdf(x)


def _cut(cdf, lower, upper):
    return _from_cdf(
        lambda x: (cdf(x) - cdf(mpmath.mpf(lower))) / (cdf(mpmath.mpf(upper)) - cdf(mpmath.mpf(lower)))
    )


_gumbel = lambda x: mpmath.exp(-mpmath.exp(-x))
EXACT_TAILS = [
    (rb.Normal(mean=0.1, std=2), _from_cdf(lambda x: mpmath.ncdf(x, 0.1, 2))),
    (rb.LogNormal(mu=0, sigma=2), _from_cdf(lambda x: mpmath.ncdf(mpmath.log(x) / 2))),
    (rb.Uniform(lower=0, upper=2), _from_cdf(lambda x: x / 2)),
    (rb.Uniform(lower=-2, upper=0), _from_cdf(lambda x: 1 + x / 2)),
    (rb.Exponential(rate=3), _from_cdf(lambda x: -mpmath.expm1(-3 * x))),
    (rb.Gumbel(loc=0, scale=1), _from_cdf(_gumbel)),
    (rb.GumbelMin(loc=0, scale=1), _from_cdf(lambda x: 1 - _gumbel(-x))),
    (rb.Weibull(shape=1.5, scale=1), _from_cdf(lambda x: -mpmath.expm1(-(x**1.5)))),
    (rb.Frechet(shape=1.5, scale=1), _from_cdf(lambda x: mpmath.exp(-(x**-1.5)))),
    *((rb.Gamma(shape=a, scale=1), _gamma_tails(a)) for a in (0.7, 2, 9.5, 4000)),
    *((rb.Beta(a=a, b=b), _beta_tails(a, b, 0)) for a, b in ((0.7, 0.8), (2, 3), (1.5, 900), (600, 700))),
    (rb.Beta(a=2, b=3, lower=-1, upper=0), _beta_tails(2, 3, -1)),
    (rb.Truncated(rb.Normal(mean=1, std=1), lower=0), _cut(lambda x: mpmath.ncdf(x - 1), 0, "inf")),
    (rb.Truncated(rb.Normal(mean=-8, std=1), lower=0, upper=1), _cut(lambda x: mpmath.ncdf(x + 8), 0, 1)),
    (rb.Truncated(rb.Gumbel(loc=0, scale=1), lower=-1, upper=0), _cut(_gumbel, -1, 0)),
]


@pytest.mark.parametrize(("ours", "tails"), EXACT_TAILS, ids=[repr(ours) for ours, _ in EXACT_TAILS])
def test_far_tails_to_nine_digits(ours, tails):
    """The exact quantile lies within a relative 1e-9 of ours, by 250-digit arithmetic."""
    scores = np.array([-30, -20, -9, -5, -3.9, -1, 0.3, 3.9, 5, 9, 20, 30])
    x = np.asarray(ours.from_normal(scores))
    assert np.isfinite(x).all()
    lower, upper = map(float, ours.support)
    with mpmath.workdps(250):
        for u, value in zip(scores, x, strict=True):
            ends = [max(lower, value - 1e-9 * abs(value)), min(upper, value + 1e-9 * abs(value))]
            low, high = sorted(tails(mpmath.mpf(end), u > 0) for end in ends)
            assert low <= mpmath.ncdf(-abs(u)) <= high, u
    resolved = np.minimum(x - lower, upper - x) > 1e-5 * np.abs(x)
    np.testing.assert_allclose(np.asarray(ours.to_normal(x))[resolved], scores[resolved], rtol=1e-9)


def test_gumbel_reference_values():
    np.testing.assert_allclose(
        rb.Gumbel(mean=0.16, std=0.064).from_normal([9, 30]), [2.308267, 22.80210], rtol=3e-7
    )
    assert rb.Gumbel(loc=1, scale=2).std == approx(2 * np.pi / np.sqrt(6))
    assert rb.Gumbel(mean=-1, cov=0.1).std == approx(0.1)


AS_SCIPY = {
    rb.Normal: lambda d: stats.norm(d.mean, d.std),
    rb.LogNormal: lambda d: stats.lognorm(d.sigma, scale=np.exp(d.mu)),
    rb.Uniform: lambda d: stats.uniform(d.lower, d.upper - d.lower),
    rb.Exponential: lambda d: stats.expon(d.shift, 1 / d.rate),
    rb.Gumbel: lambda d: stats.gumbel_r(d.loc, d.scale),
    rb.GumbelMin: lambda d: stats.gumbel_l(d.loc, d.scale),
    rb.Weibull: lambda d: stats.weibull_min(d.shape, d.shift, d.scale),
    rb.Frechet: lambda d: stats.invweibull(d.shape, d.shift, d.scale),
    rb.Gamma: lambda d: stats.gamma(d.shape, scale=d.scale),
    rb.Beta: lambda d: stats.beta(d.a, d.b),
}


@pytest.mark.parametrize("family", AS_SCIPY)
@given(mean=st.floats(1e-3, 0.1), cov=st.floats(0.005, 2.9))
def test_moments_are_matched(family, mean, cov):
    theirs = AS_SCIPY[family](family(mean=mean, cov=cov))
    np.testing.assert_allclose([theirs.mean(), theirs.std()], [mean, cov * mean], rtol=1e-9)


def test_weibull_by_moments_with_a_shift_or_a_tiny_cov():
    theirs = AS_SCIPY[rb.Weibull](rb.Weibull(mean=5, std=1, shift=2))
    np.testing.assert_allclose([theirs.mean(), theirs.std()], [5, 1], rtol=1e-12)
    with mpmath.workdps(50):
        power = 1 / mpmath.mpf(float(rb.Weibull(mean=1, cov=1e-6).shape))
        assert float(mpmath.sqrt(mpmath.gamma(1 + 2 * power) / mpmath.gamma(1 + power) ** 2 - 1)) == approx(
            1e-6, rel=1e-10
        )


BY_PARAMETERS = {
    **{
        family.__name__: (lambda p, family=family: family(mean=p[0], std=p[1]), (0.4, 0.1))
        for family in AS_SCIPY
    },
    "Gamma, whole shape": (lambda p: rb.Gamma(shape=p[0], rate=p[1]), (2.0, 5.0)),
    "Beta, whole shapes": (lambda p: rb.Beta(a=p[0], b=p[1]), (2.0, 3.0)),
    "Truncated": (lambda p: rb.Truncated(rb.Gumbel(mean=p[0], std=0.1), lower=p[1]), (0.4, 0.3)),
    "from_scipy": (lambda p: rb.from_scipy(stats.logistic(0.4, 0.1)), (1.0, 1.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_PARAMETERS)
def test_derivatives_match_finite_differences(name):
    build, parameters = BY_PARAMETERS[name]

    @quick_jit
    def outputs(p):
        distribution = build(p)
        values = distribution.from_normal(p[2] * jnp.array([-4.5, 0, 1, 4.5]))
        return jnp.append(values, jnp.array([distribution.cdf(p[3]), distribution.logpdf(p[3])]))

    point = np.array([*parameters, 1.0, 0.45])
    np.testing.assert_allclose(
        quick_jit(jax.jacrev(outputs))(point), finite_difference(outputs, point, 1e-4), rtol=1e-6, atol=1e-8
    )


@pytest.mark.slow
def test_second_derivative_in_a_shape():
    slope = quick_jit(jax.grad(lambda a: rb.Gamma(shape=a, scale=1).from_normal(2.0)))
    assert quick_jit(jax.grad(slope))(3.0) == approx(finite_difference(slope, 3.0), rel=1e-7)


def test_array_parameters_and_vmap():
    means = np.array([1.0, 2.0, 3.0])
    together = rb.Gumbel(mean=means, cov=0.1).from_normal(1.0)
    np.testing.assert_allclose(
        jax.vmap(lambda m: rb.Gumbel(mean=m, cov=0.1).from_normal(1.0))(means), together
    )
    wrapped = rb.from_scipy(stats.norm(means, 2))
    np.testing.assert_allclose(jax.vmap(wrapped.from_normal)(np.array([-1.0, 9.0])), [means - 2, means + 18])


def test_density_at_the_end_of_the_support():
    assert rb.Uniform(lower=0, upper=2).pdf(2) == 0.5
    for exponential in (rb.Exponential(mean=0.5), rb.Gamma(shape=1, rate=2), rb.Weibull(shape=1, scale=0.5)):
        assert exponential.pdf(0) == approx(2)
    assert rb.Beta(a=1, b=2).pdf(0) == approx(2)
    assert rb.LogNormal(mu=0, sigma=1).pdf(0) == rb.Frechet(shape=3, scale=1).pdf(0) == 0


def test_infinite_moments_are_reported():
    heavy = rb.Frechet(shape=1.5, scale=1)
    assert np.isinf(heavy.std) and np.isinf(rb.Truncated(heavy, lower=1).std)
    assert np.isfinite(rb.Truncated(heavy, upper=10).std)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rb.Normal(mean=1, std=-2), "std must be positive.*-2"),
        (lambda: rb.Normal(mean=1, std=0), "plain number"),
        (lambda: rb.Normal(mean=1, std=[1, -2]), "index 1"),
        (lambda: rb.Normal(mean=0, cov=0.1), r"cov \* \|mean\|"),
        (lambda: rb.Normal(mean=np.nan, std=1), "mean must be finite"),
        (lambda: rb.Normal(mean="1", std=1), "real number"),
        (lambda: rb.Normal(mean=1, std=1, cov=1), "one of std= and cov="),
        (lambda: rb.Normal(mean=[1, 2], std=[1, 2, 3]), "shapes"),
        (lambda: rb.LogNormal(mean=-1, std=1), "mean must be positive"),
        (lambda: rb.Gumbel(mean=1, scale=1), "loc= and scale="),
        (lambda: rb.Uniform(lower=2, upper=1), "above lower"),
        (lambda: rb.Weibull(mean=1, std=1, shift=2), "mean - shift"),
        (lambda: rb.Beta(mean=0.5, std=0.6), "std must be below"),
        (lambda: rb.Beta(mean=5, std=0.1), "between lower and upper"),
        (lambda: rb.Truncated(rb.Exponential(rate=1), upper=-1), "least value"),
        (lambda: rb.from_scipy(stats.poisson(3)), "continuous"),
        (lambda: rb.from_scipy(stats.gamma), "frozen"),
        (lambda: rb.from_scipy(stats.norm(0, -1)), "rejects"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(rb.ModelError, match=message):
        build()


def test_parameters_without_names_are_told_theirs():
    with pytest.raises(TypeError, match=r"Uniform takes its parameters by name.*lower=, upper="):
        rb.Uniform(0, 1)


def test_a_traced_bad_parameter_gives_nan():
    assert np.isnan(quick_jit(lambda s: rb.LogNormal(mean=1, std=s).from_normal(1.0))(-1.0))
