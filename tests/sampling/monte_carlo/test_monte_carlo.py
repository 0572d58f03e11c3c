import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import rbdo_jax as rb
from helpers import approx
from problems import FRAME, four_branch, lognormal, normal, positional, standard
from rbdo_jax.sampling.monte_carlo.result import clopper_pearson

PLANE = rb.Model({"u": normal(0, 1)}, lambda x, d: d - x["u"])
_p, _q = stats.norm.sf(1), stats.norm.sf(1.5)
_three = lambda a, b, c: {"a": 1 - a, "b": 1 - b, "c": 1.5 - c}
KNOWN = {
    "frame": (FRAME, 7.898e-4),
    "four-branch": (four_branch(7), 2.22280e-3),
    "exponential sum": (
        rb.Model({"x": rb.Exponential(rate=np.ones(100))}, lambda x: 125 - x["x"].sum()),
        stats.gamma(100).sf(125),
    ),
    "many named inputs": (standard(lambda *u: 2 - sum(u) / 21**0.5, 21), stats.norm.sf(2)),
    "parallel": (standard(_three, 3, system="parallel"), _p * _p * _q),
    "cut sets": (standard(_three, 3, system=[["a", "b"], ["c"]]), 1 - (1 - _p * _p) * (1 - _q)),
    "cut sets of an array": (
        standard(lambda *u: 1 - jnp.array(u), 3, system=[[0, 1], [1, 2]]),
        _p * (1 - (1 - _p) ** 2),
    ),
    "correlated": (
        positional(lambda a, b: 4 - a / b, lognormal(1, 1), lognormal(1, 1), correlation={("x1", "x2"): 0.6}),
        stats.norm.sf(np.log(4) / np.sqrt(2 * np.log(2 / 1.6))),
    ),
    "median fails": (positional(lambda x: x - 0.8, rb.Uniform(lower=0, upper=1)), 0.8),
    "from SciPy": (positional(lambda x: 3 - x, rb.from_scipy(stats.laplace())), np.exp(-3) / 2),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_probabilities(name):
    model, pf = KNOWN[name]
    n = 10**6 + 1
    result = rb.monte_carlo(model, key=1, n=n)
    assert abs(result.pf - pf) < 4 * np.sqrt(pf * (1 - pf) / n)
    assert result.n_calls == n and result.beta == approx(stats.norm.isf(result.pf))


@pytest.mark.parametrize("options", [{"n": 2000}, {"target_cov": 0.1}])
def test_the_interval_covers_the_truth(options):
    low, high = jax.vmap(lambda key: rb.monte_carlo(PLANE, 2.5, key=key, **options).ci)(jnp.arange(1000))
    assert 0.93 < np.mean((low < stats.norm.sf(2.5)) & (stats.norm.sf(2.5) < high)) < 0.99


_interval = jax.jit(clopper_pearson)


@given(digits=st.floats(0, 12), share=st.floats(0, 1), complement=st.booleans())
def test_the_interval_is_exact(digits, share, complement):
    n = float(round(10**digits))
    k = float(round(n**share))
    k = n - k if complement else k
    expected = (
        stats.beta.ppf(0.025, k, n - k + 1) if k else 0,
        stats.beta.isf(0.025, k + 1, n - k) if k < n else 1,
    )
    np.testing.assert_allclose(_interval(k, k, n), expected, rtol=1e-7)


def test_no_failure_gives_an_upper_bound_and_certain_failure_gives_one():
    model = positional(lambda r, s: r - s, rb.Uniform(lower=2, upper=3), rb.Uniform(lower=0, upper=1))
    result = rb.monte_carlo(model, n=10**5)
    assert result.converged and result.pf == 0 and result.beta == np.inf
    assert result.ci == approx((0, 1 - 0.025**1e-5), rel=1e-9)
    certain = rb.monte_carlo(PLANE, -5000, target_cov=0.01)
    assert certain.pf == certain.ci[1] == 1 and certain.beta == -np.inf


def test_target_cov_is_met_without_waste_or_reported():
    result = rb.monte_carlo(PLANE, 3.0, target_cov=0.02)
    assert result.cov <= 0.02 and result.n_calls < 1.2 / (stats.norm.sf(3) * 0.02**2)
    with pytest.raises(rb.ConvergenceError, match="max_calls") as caught:
        rb.monte_carlo(PLANE, 9.0, target_cov=0.02, max_calls=10**5)
    assert caught.value.result.n_calls == 10**5 and 0 < caught.value.result.ci[1] < 4e-5


@pytest.mark.parametrize("options", [{"n": 2_500_001}, {"target_cov": 0.004}])
def test_the_key_alone_decides_the_result(options):
    run = lambda key: rb.monte_carlo(PLANE, 2.0, key=key, **options)
    pf = run(7).pf
    assert pf == run(7).pf == run(jax.random.key(7)).pf == run(jax.random.PRNGKey(7)).pf == jax.jit(run)(7).pf
    assert pf != run(8).pf


def test_nan_is_never_read_as_safe():
    model = rb.Model({"u": normal(0, 1)}, lambda x, d: jnp.where(x["u"] < d, jnp.nan, 2 - x["u"]))
    with pytest.raises(rb.ConvergenceError, match="samples were NaN"):
        rb.monte_carlo(model, -2, n=10**6)
    spoilt = rb.monte_carlo(model, -2, target_cov=0.001, throw=False)
    assert np.isnan(spoilt.pf) and spoilt.ci[0] < stats.norm.sf(2) and spoilt.ci[1] > 1.8 * stats.norm.sf(2)
    safe, fail = (rb.monte_carlo(model, -2, n=10**6, nan=rule) for rule in ("safe", "fail"))
    assert fail.n_failures - safe.n_failures == safe.n_nan == approx(1e6 * stats.norm.sf(2), rel=0.03)
    harmless = rb.monte_carlo(model, -4.5, n=10**6)
    assert 0 < harmless.n_nan == harmless.n_failures - safe.n_failures


def test_nan_in_a_mode_that_cannot_matter_is_harmless():
    series = standard(lambda u: {"a": 1 - u, "b": jnp.sqrt(2 - u) + 1}, 1)
    parallel = standard(lambda u: {"a": 1 + u, "b": -jnp.sqrt(2 - u)}, 1, system="parallel")
    for model in (series, parallel):
        result = rb.monte_carlo(model, n=10**5)
        assert result.n_nan == 0 and result.pf == approx(_p, rel=0.03)


@pytest.mark.parametrize("scheme", ["sobol", "latin_hypercube", "stratified"])
def test_quasi_random_points_cover_the_truth_and_beat_random_ones(scheme):
    model, pf, n = standard(lambda a, b: 1 - 0.96 * a - 0.28 * b), _p, 16 * 256
    runs = [rb.monte_carlo(model, key=key, n=n, scheme=scheme) for key in range(60)]
    assert np.mean([run.ci[0] < pf < run.ci[1] for run in runs]) >= 0.85
    assert np.std([run.pf for run in runs]) < 0.75 * np.sqrt(pf * (1 - pf) / n)
    precise = rb.monte_carlo(model, target_cov=0.002, scheme=scheme)
    assert precise.cov <= 0.002 and abs(precise.pf / pf - 1) < 4 * precise.cov
    impossible = rb.monte_carlo(standard(lambda a, b: 99 - 0.96 * a - 0.28 * b), n=n, scheme=scheme)
    assert impossible.pf == 0 and impossible.ci[1] == approx(1 - 0.025 ** (1 / n))
    with pytest.raises(rb.ConvergenceError, match="max_calls") as caught:
        rb.monte_carlo(model, target_cov=1e-5, max_calls=10**5, scheme=scheme)
    assert caught.value.result.n_calls <= 10**5


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_does_not_grow_with_the_sample_size():
    code = """
import rbdo_jax as rb
resident = lambda: int(open("/proc/self/statm").read().split()[1]) * 4096
model = rb.Model({"u": rb.Normal(mean=0, std=1)}, lambda x: 3 - x["u"])
rb.monte_carlo(model, n=10**7)
before = resident()
rb.monte_carlo(model, n=3 * 10**8)
print(resident() - before)
"""
    as_shipped = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    run = subprocess.run([sys.executable, "-c", code], env=as_shipped, capture_output=True, check=True)
    assert int(run.stdout) < 2e7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"n": 10.5}, "whole number"),
        ({"n": 10**15}, "at most"),
        ({"n": 10, "target_cov": 0.1}, "not both"),
        ({"n": 10, "max_calls": 5}, "exceed max_calls"),
        ({"target_cov": -1}, "positive"),
        ({"nan": "skip"}, "'fail', 'safe'"),
        ({"scheme": "halton"}, "'sobol'"),
        ({"repeats": 8}, "repeats is for"),
        ({"scheme": "sobol", "n": 10}, "repeats must be"),
        ({"key": 1.5}, "key must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.monte_carlo(PLANE, 1.0, **options)
