import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx, finite_difference, quick_jit
from problems import normal

MOMENTS = np.array([[400, 30], [1.0, 0.1], [120, 25], [50, 9], [20, 1]])
NAMES = ["strength", "area", "load", "wind", "self"]


def _model(moments):
    families = rb.LogNormal, rb.Weibull, rb.Gumbel, rb.Normal
    inputs = {
        name: family(mean=m, std=s) for name, family, (m, s) in zip(NAMES, families, moments, strict=False)
    }
    return rb.Model(
        inputs | {"self": moments[4, 0]},
        lambda x: x["strength"] * x["area"] - x["load"] - x["wind"] - x["self"],
    )


@pytest.mark.slow
def test_against_finite_differences_of_rebuilt_models():
    result = rb.sensitivities(_model(MOMENTS))
    expected = finite_difference(quick_jit(lambda moments: rb.form(_model(moments)).beta), MOMENTS)
    for slopes, elasticities, column in [
        (result.d_mean, result.elasticity_mean, 0),
        (result.d_std, result.elasticity_std, 1),
    ]:
        assert list(slopes) == NAMES
        np.testing.assert_allclose(list(slopes.values()), expected[:, column], rtol=1e-6, atol=1e-10)
        np.testing.assert_allclose(
            list(elasticities.values()), (expected * MOMENTS)[:, column] / result.beta, rtol=1e-6, atol=1e-10
        )
    assert str(result).splitlines()[4].split() == ["d_mean", "d_std", "elasticity_mean", "elasticity_std"]


def test_arrays_correlation_and_dependence_in_a_sweep():
    """β = (d - Σμ) / σ, with σ² = 1 + 4 + 2·0.5·2 + 9."""
    inputs = {"v": normal(np.array([1.0, 2.0]), np.array([1.0, 2.0])), "w": lambda x: normal(x["v"].sum(), 3)}
    model = rb.Model(inputs, lambda x, d: d - x["w"], correlation={("v", "v"): 0.5})
    results = rb.sweep(rb.sensitivities, model, np.array([11.0, 15.0]))
    np.testing.assert_allclose(results.beta, [2, 3])
    np.testing.assert_allclose(results.d_mean["v"], -0.25)
    np.testing.assert_allclose(results.d_std["v"][0], -2 / 16 * np.array([2, 2.5]))
    np.testing.assert_allclose(results.d_std["w"], -results.beta * 3 / 16)


def test_an_infinite_variance_is_refused():
    with pytest.raises(rb.ModelError, match="std of input 'a'"):
        rb.sensitivities(rb.Model({"a": rb.from_scipy(stats.t(2))}, lambda x: 3 - x["a"]))


MARGIN = rb.Model({"R": normal(10, 0.8), "S": normal(-7, 0.6), "k": 1.0}, lambda x: x["R"] + x["S"])


def test_partial_factors_closed_form():
    """The design point is R = -S = 8.08. The load is negative, so its bad tail is the lower one."""
    result = rb.partial_factors(MARGIN, quantiles={"R": 0.05, "S": 0.02})
    resistance, load = stats.norm.ppf(0.05, 10, 0.8), stats.norm.ppf(0.02, -7, 0.6)
    assert result.factors == approx({"R": resistance / 8.08, "S": -8.08 / load})
    assert result.is_resistance == {"R": True, "S": False} and "design_values" in str(result)
    at_target = rb.partial_factors(MARGIN, quantiles={"R": 0.5}, point=rb.inverse_form(MARGIN, beta=3.8))
    assert at_target.factors == approx({"R": 1 / (1 - 0.8 * 3.8 * 0.08)})


def test_no_factor_carries_a_value_from_or_across_zero():
    inputs = {"R": normal(10, 1), "wind": normal(0, 2), "tilt": normal(-0.1, 1)}
    model = rb.Model(inputs, lambda x: x["R"] - x["wind"] - x["tilt"])
    result = rb.partial_factors(model, quantiles=dict.fromkeys(inputs, 0.5))
    assert result.factors["R"] == approx(10 / (10 - 10.1 / 6))
    assert np.isnan([result.factors["wind"], result.factors["tilt"]]).all()
    assert "no factor for wind, tilt" in str(result)


def test_a_point_of_another_design_is_refused():
    model = rb.Model(lambda d: {"R": normal(d[0], 1), "S": normal(4, 1)}, lambda x, d: d[1] * x["R"] - x["S"])
    factors = lambda d, point: rb.partial_factors(model, d, quantiles={"R": 0.5}, point=point)
    point = rb.form(model, [10, 1])
    assert factors([10, 1], point).factors["R"] == approx(10 / 7)
    for design in [10, 1.2], [14, 7 / 11]:
        with pytest.raises(rb.ModelError, match="for this model and design"):
            factors(design, point)
    assert quick_jit(factors)(np.array([10, 1.2]), point).status == "invalid_model"


def test_characteristic_values_are_marginal_under_correlation():
    model = rb.Model(MARGIN.inputs, MARGIN.limit_state, correlation={("R", "S"): 0.5})
    result = rb.partial_factors(model, quantiles={"R": 0.05, "S": 0.02})
    assert result.characteristic["S"] == approx(stats.norm.ppf(0.02, -7, 0.6))


@pytest.mark.parametrize(
    ("quantiles", "message"),
    [({"r": 0.05}, "Did you mean 'R'"), ({"R": 5}, "between 0 and 1"), ([0.05], "dict")],
)
def test_bad_quantiles(quantiles, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.partial_factors(MARGIN, quantiles=quantiles)


def test_partial_factors_trace_the_limit_state_once():
    traced = []

    def g(x):
        traced.append(1)
        return x["R"] - x["S"]

    inputs = {"R": rb.Normal(mean=10, std=1), "S": rb.Normal(mean=5, std=1)}
    result = rb.partial_factors(rb.Model(inputs, g, correlation={("R", "S"): 0.5}), quantiles={"S": 0.95})
    assert len(traced) == 1
    assert result.characteristic["S"] == approx(5 + 1.6448536269514722, abs=1e-9)
