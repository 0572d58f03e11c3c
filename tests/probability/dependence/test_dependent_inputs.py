import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import rbdo_jax as rb
from helpers import approx, quick_jit
from problems import normal

SEA = rb.Model(
    {
        "height": rb.Weibull(shape=1.5, scale=2.8),
        "period": lambda x: rb.LogNormal(
            mu=1.1 + 0.5 * x["height"] ** 0.5, sigma=0.05 + 0.2 * jnp.exp(-0.3 * x["height"])
        ),
        "steepness": lambda x: x["height"] / x["period"],
    },
    lambda x, d: d - x["steepness"],
)
HEIGHT = stats.weibull_min(1.5, scale=2.8)


def _period_score(height, limit):
    return (np.log(height / limit) - 1.1 - 0.5 * height**0.5) / (0.05 + 0.2 * np.exp(-0.3 * height))


def test_a_wave_period_given_the_wave_height():
    def beta(limit):
        distance = lambda h: np.hypot(stats.norm.isf(HEIGHT.sf(h)), _period_score(h, limit))
        return optimize.minimize_scalar(distance, bounds=(3, 20), options={"xatol": 1e-10}).fun

    ours, slope = quick_jit(jax.value_and_grad(lambda d: rb.form(SEA, d).beta))(0.8)
    assert (ours, slope) == approx((beta(0.8), (beta(0.8001) - beta(0.7999)) / 2e-4), rel=1e-6)
    pf = integrate.quad(
        lambda h: HEIGHT.pdf(h) * stats.norm.cdf(_period_score(h, 0.8)), 0, 30, points=[5, 10]
    )[0]
    assert rb.monte_carlo(SEA, 0.8, n=10**6).pf == approx(pf, abs=4 * np.sqrt(pf / 1e6))


def test_a_conditional_normal_is_a_correlated_one():
    """a = N(9, 1) and b = N(2, 2) with correlation 0.5; the importance factors are the same."""
    model = rb.Model(
        lambda d: {"a": normal(9, 1), "b": lambda x: normal(x["a"] - d, 3**0.5)},
        lambda x: 2 * x["a"] - x["b"] - 10,
    )
    result = rb.form(model, 7.0)
    assert result.beta == approx(3) and result.importance == approx({"a": 0.5, "b": 0.5})


def test_an_undefined_conditional_distribution_is_not_read_as_safe():
    model = rb.Model(
        {"a": normal(1, 1), "b": lambda x: normal(0, x["a"])}, lambda x: jnp.where(x["b"] > 1, -1.0, 1.0)
    )
    assert rb.monte_carlo(model, n=1000, throw=False).status == "nan_samples"


@pytest.mark.parametrize(
    ("inputs", "correlation", "message"),
    [
        (
            {"b": lambda x: normal(x["a"], 1), "a": normal(0, 1)},
            None,
            "Input 'b', which sees only the inputs before it",
        ),
        ({"a": normal(0, 1), "b": lambda x: normal(x["a"], 1)}, {("a", "b"): 0.5}, "cannot be correlated"),
        ({"a": normal(0, 1), "b": lambda x: normal(0, x["a"] - 1)}, None, "std must be positive"),
        ({"a": normal(0, 1), "b": lambda x: "wide"}, None, "What input 'b' returns"),
        ({"a": normal(0, 1), "b": rb.Normal}, None, "class Normal"),
    ],
)
def test_mistakes_are_named(inputs, correlation, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.monte_carlo(rb.Model(inputs, lambda x: x["b"], correlation=correlation), n=10)
