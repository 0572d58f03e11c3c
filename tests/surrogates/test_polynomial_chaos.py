import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx
from problems import lognormal, normal

slow = pytest.mark.slow
ANGLES = {name: rb.Uniform(lower=-np.pi, upper=np.pi) for name in "abc"}


def ishigami(x):
    return jnp.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * jnp.sin(x["b"]) ** 2


def fitted(model, n, **options):
    found = rb.experiment(model, n=n)
    return rb.PolynomialChaos.fit(model, found.runs, found.values, **options)


def test_ishigamis_moments_and_indices():
    chaos = fitted(rb.Model(ANGLES, ishigami), 200)
    first, second, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = first + second + both
    assert (chaos.mean, chaos.std) == approx((3.5, variance**0.5), rel=1e-4)
    np.testing.assert_allclose(
        [*chaos.sobol_first.values()], np.array([first, second, 0]) / variance, atol=1e-4
    )
    totals = np.array([first + both, second, both]) / variance
    np.testing.assert_allclose([*chaos.sobol_total.values()], totals, atol=1e-4)
    assert chaos.loo_error < 1e-3
    point = {"a": 0.5, "b": -1.0, "c": 2.0}
    slopes = jax.jit(lambda own: jax.grad(own)(point))(chaos)
    np.testing.assert_allclose([*slopes.values()], [*jax.grad(ishigami)(point).values()], atol=0.01)


@slow
def test_the_errors_that_it_reports_are_about_the_true_one():
    model = rb.Model(ANGLES, lambda x: ishigami(x) + abs(x["a"] - x["b"]))
    chaos, fresh = fitted(model, 150), rb.experiment(model, n=5000, key=1)
    true = np.sqrt(np.mean((chaos(fresh.runs) - fresh.values) ** 2)) / np.std(fresh.values)
    assert chaos.loo_error <= chaos.cv_error
    assert 0.5 < true / chaos.cv_error < 1.5
    assert true / chaos.loo_error < 4


@slow
def test_other_families_arrays_and_named_modes():
    inputs = {
        "share": rb.Beta(mean=0.3, std=0.15),
        "load": rb.Gumbel(mean=10, std=2),
        "count": rb.Discrete(values=[1, 2, 4], probabilities=[0.5, 0.3, 0.2]),
        "parts": normal(np.zeros(20), 1),
    }
    modes = lambda x: {
        "one": x["share"] ** 2 * x["count"],
        "two": x["load"] + 3 * x["parts"][4] * x["parts"][9],
    }
    chaos, share = fitted(rb.Model(inputs, modes), 300), stats.beta(2.5, 35 / 6)
    assert chaos.mean["one"] == approx(share.moment(2) * 1.9, rel=1e-6)
    assert chaos.std["one"] ** 2 == approx(share.moment(4) * 4.9 - chaos.mean["one"] ** 2, rel=1e-6)
    assert chaos.std["two"] == approx(13**0.5, rel=1e-3)
    assert chaos.sobol_first["load"]["two"] == approx(4 / 13, abs=1e-3)
    np.testing.assert_allclose(
        chaos.sobol_total["parts"]["two"], np.isin(range(20), [4, 9]) * 9 / 13, atol=1e-3
    )


@slow
def test_correlated_inputs_have_moments_and_a_limit_state_but_no_indices():
    inputs, correlation = {"R": lognormal(10, 1.5), "S": normal(4, 1)}, {("R", "S"): 0.5}
    model = rb.Model(inputs, lambda x: x["R"] - x["S"], correlation=correlation)
    chaos = fitted(model, 60)
    assert (chaos.mean, chaos.std) == approx((6, (2.25 + 1 - 1.5) ** 0.5), rel=1e-5)
    stand_in = rb.Model(inputs, chaos, correlation=correlation)
    assert rb.form(stand_in).beta == approx(rb.form(model).beta, abs=0.01)
    with pytest.raises(rb.ModelError, match="independent inputs"):
        chaos.sobol_first  # noqa: B018


def test_a_run_outside_the_inputs_range_is_named():
    with pytest.raises(
        rb.ModelError, match="'R' must lie within its distribution's range, but is -1 at index 2"
    ):
        rb.PolynomialChaos.fit({"R": lognormal(1, 1)}, {"R": [1, 2, -1, 3]}, [1, 2, 3, 4])


SHARES = {name: rb.Uniform(lower=0, upper=1) for name in "ab"}


def test_no_input_matters_to_a_constant():
    a, b = np.random.default_rng(0).random((2, 60))
    values = {"one": np.sin(a) ** 2 + np.cos(a) ** 2, "zero": 0 * a, "small": 1 + 1e-9 * (a + 2 * b)}
    chaos = rb.PolynomialChaos.fit(SHARES, {"a": a, "b": b}, values)
    assert chaos.sobol_total["b"] == approx({"one": 0, "zero": 0, "small": 0.8}, abs=1e-5)
    assert chaos.std["one"] == 0 and "does not fit" not in repr(chaos)


def test_a_chaos_that_does_not_fit_says_so_and_has_no_indices():
    a, b, noise = np.random.default_rng(0).random((3, 60))
    cases = (
        ({"a": a, "b": b}, np.sin(a) ** 2 + np.cos(a) ** 2 - 1),
        ({"a": a, "b": b}, a + 2 * noise),  # an input is missing from the table
        ({"a": a / 10, "b": b}, np.sin(3 * a) + b + noise / 30),  # the runs cover a tenth of a's range
        ({"a": 0 * a + 0.5, "b": b}, b),
    )
    for runs, values in cases:
        with pytest.warns(RuntimeWarning, match="does not fit"):
            chaos = rb.PolynomialChaos.fit(SHARES, runs, values)
        assert np.isnan([*chaos.sobol_first.values(), *chaos.sobol_total.values()]).all()
        assert "does not fit" in repr(chaos)


def test_a_kink_does_not_cost_the_indices():
    """Sobol's g-function, whose indices have a closed form."""
    parts = 1 / 3 / np.array([1, 2]) ** 2
    chaos = fitted(rb.Model(SHARES, lambda x: abs(4 * x["a"] - 2) * (abs(4 * x["b"] - 2) + 1)), 100)
    np.testing.assert_allclose([*chaos.sobol_first.values()], parts / (np.prod(1 + parts) - 1), atol=0.04)


def test_a_variance_that_lies_beyond_the_runs_is_not_believed():
    """The polynomial follows the sine at the runs, and has nearly twice its variance."""
    a, b, _ = stats.norm.ppf(stats.qmc.LatinHypercube(3, seed=200).random(200)).T
    inputs, runs = dict.fromkeys("ab", normal(0, 1)), {"a": a, "b": b}
    with pytest.warns(RuntimeWarning, match="does not fit"):
        chaos = rb.PolynomialChaos.fit(inputs, runs, np.sin(2 * a) + b / 2, max_degree=5)
    assert chaos.loo_error < 0.3 and np.isnan([chaos.std, chaos.sobol_total["a"]]).all()
    skewed = rb.PolynomialChaos.fit(inputs, runs, np.exp(a) + b)
    assert skewed.std**2 == approx(stats.lognorm(1).var() + 1, rel=0.03)
