"""Derivatives of sampled probabilities, and the samplers under jit and vmap."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx, finite_difference, slow_except
from problems import normal

# The load's support moves with its parameter, where a score function would be wrong.
MODEL = rb.Model(
    lambda d: {"a": normal(d[0], d[1]), "b": rb.Exponential(rate=1, shift=d[2])},
    lambda x, d: {"sides": d[3] - jnp.abs(x["a"]), "load": 6 - x["b"]},
)
DESIGNS = np.array([[0.3, 1.0, 0.2, 3.0], [-0.5, 1.2, 1.0, 3.2]])


def _exact(d):
    inside = stats.norm.cdf(d[3], d[0], d[1]) - stats.norm.cdf(-d[3], d[0], d[1])
    return 1 - inside * (1 - np.exp(d[2] - 6))


SAMPLERS = {
    "monte_carlo": partial(rb.monte_carlo, n=10**6),
    "sobol": partial(rb.monte_carlo, n=2**19, scheme="sobol"),
    "importance_sampling": partial(rb.importance_sampling, n=30_000, centres=[[3, 0], [-3, 0], [0, 2.7]]),
    "subset_simulation": partial(rb.subset_simulation, n=100_000),
    "line_sampling": partial(rb.line_sampling, n=20_000, centres=[[3, 0], [-3, 0], [0, 2.7]]),
    "directional_sampling": partial(rb.directional_sampling, n=20_000),
}


@pytest.mark.parametrize("name", slow_except(SAMPLERS, "monte_carlo"))
def test_gradients_in_distribution_parameters_and_inside_g(name):
    def pf(design):
        result = SAMPLERS[name](MODEL, design)
        return result.pf, result

    gradients, results = jax.jit(jax.vmap(jax.grad(pf, has_aux=True)))(DESIGNS)
    for design, gradient, result in zip(DESIGNS, gradients, results, strict=True):
        assert abs(result.pf / _exact(design) - 1) < 4 * result.cov
        exact = finite_difference(_exact, design)
        np.testing.assert_allclose(gradient, exact, rtol=0.1)


def _band(x, d):
    smooth = jnp.abs(x["u"] - d["centre"]) - d["half_width"]
    return jnp.where(d["jumps"] > 0, jnp.sign(smooth), smooth)


BAND = rb.Model({"u": normal(0, 1)}, _band)
THIN = {"centre": 1.0, "half_width": 0.002, "jumps": 0.0}


def _sampled(field, **changes):
    return lambda d: getattr(rb.monte_carlo(BAND, d | changes, n=10**6), field)


def test_a_thin_region_in_both_modes_of_differentiation():
    gradient = jax.grad(_sampled("pf"))(THIN)
    assert gradient["half_width"] == approx(2 * stats.norm.pdf(1), rel=0.15)
    assert gradient["centre"] == approx(-0.004 * stats.norm.pdf(1), rel=0.15)
    beta, change = jax.jvp(_sampled("beta"), (THIN,), ({"centre": 0.0, "half_width": 1.0, "jumps": 0.0},))
    assert change == approx(-gradient["half_width"] / stats.norm.pdf(beta))


def test_it_raises_where_no_estimate_is_sound():
    with pytest.raises(rb.ModelError, match="jumps across zero"):
        jax.grad(_sampled("pf", jumps=1.0))(THIN)
    with pytest.raises(rb.ModelError, match="No sample met the surface"):
        jax.grad(_sampled("pf", centre=9.0))(THIN)
    with pytest.raises(rb.ModelError, match="only pf and beta"):
        jax.grad(_sampled("cov"))(THIN)
    with pytest.raises(rb.ModelError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(_sampled("pf")), THIN)


@pytest.mark.slow
def test_the_gradient_of_a_sweep_is_nan_where_it_cannot_raise():
    table = {"centre": jnp.ones(2), "half_width": jnp.full(2, 0.5), "jumps": jnp.arange(2.0)}
    gradients = jax.grad(lambda t: rb.sweep(rb.monte_carlo, BAND, t, n=10**4).pf.sum())(table)["half_width"]
    assert gradients[0] == approx(stats.norm.pdf([0.5, 1.5]).sum(), rel=0.1) and np.isnan(gradients[1])
