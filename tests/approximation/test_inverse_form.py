import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx
from problems import FRAME, normal, positional, standard

REFERENCE = [
    (lambda a, b: 10 - jnp.exp(a - 7) - b, (6, 6), 0.8, 3, -0.35794),
    (lambda a, b: (jnp.exp(0.8 * a - 1.2) + jnp.exp(0.7 * b - 0.6) - 5) / 10, (4, 5), 0.8, 3, 0.20382),
    (lambda a, b: a**4 + 2 * b**4 - 20, (10, 12), 5, 2.5, 50.30983),
]


@pytest.mark.parametrize(("g", "means", "std", "beta", "least"), REFERENCE)
def test_reference_values(g, means, std, beta, least):
    result = rb.inverse_form(positional(g, *(normal(mean, std) for mean in means)), beta=beta)
    assert result.value == approx(least, abs=1e-5)
    assert np.linalg.norm(result.u) == approx(beta)
    assert g(*result.x.values()) == approx(result.value)


def test_it_inverts_form():
    assert rb.inverse_form(FRAME, beta=3.211640).value == approx(0, abs=1e-3)


def test_any_target_gives_the_quantile_of_g():
    model = positional(lambda x: x - 0.8, rb.Uniform(lower=0, upper=1))
    targets = np.array([-2, -0.8416, 0, 1e-9, 3])
    values = jax.vmap(lambda beta: rb.inverse_form(model, beta=beta).value)(targets)
    np.testing.assert_allclose(values, stats.norm.sf(targets) - 0.8, atol=1e-12)


SHAPES = [
    lambda a, b, p: 3 - p[0] * a - p[1] * b + p[2] * a**2 + p[3] * a * b + p[4] * b**2,
    lambda a, b, p: 3 - b + p[0] * a**2,  # the first guess is stationary, and often a maximum
    lambda a, b, p: 1 + p[0] * a**2 + p[1] * a * b,  # flat at the origin
    lambda a, b, p: 1e-9 * (jnp.exp(p[0] * a + p[1] * b) + jnp.exp(p[2] * a + p[3] * b)),
    lambda a, b, p: 1e9 * ((a - p[0]) ** 4 + 2 * (b - p[1]) ** 4),
    lambda a, b, p: 1 + (p[0] * a + p[1] * b - 0.1 * p[2]) ** 2,  # a trough, where the gradient vanishes
    lambda a, b, p: jnp.minimum(3 - a + p[0] * b, 3 - b + p[1] * a),
    lambda a, b, p: p[0] * a + p[1] * b + 0.3 * p[2] * a**3 + 0.3 * p[3] * b**3,
]


@pytest.mark.slow
def test_the_global_least_on_random_circles():
    parameters = np.random.default_rng(0).normal(size=(100, 5))
    model = rb.Model(
        {"a": normal(0, 1), "b": normal(0, 1)},
        lambda x, d: jax.lax.switch(d["shape"].astype(int), SHAPES, x["a"], x["b"], d["p"]),
    )
    angles = np.linspace(0, 2 * np.pi, 20001)
    for index, shape in enumerate(SHAPES):
        results = rb.sweep(rb.inverse_form, model, {"shape": index, "p": parameters}, beta=3)
        circle = np.asarray(shape(3 * np.cos(angles), 3 * np.sin(angles), parameters.T[..., None]))
        assert results.converged.all(), (index, results.status)
        assert np.all(np.abs(results.value - circle.min(axis=1)) <= 1e-6 * np.ptp(circle, axis=1)), index


def test_many_inputs_on_a_quadric():
    curvatures = np.linspace(-0.5, 2, 150)
    model = rb.Model({"u": normal(np.zeros(150), 1)}, lambda x: jnp.sum(curvatures * x["u"] ** 2))
    assert rb.inverse_form(model, beta=2).value == approx(-2, abs=1e-9)


def test_nan_on_part_of_the_sphere_is_not_passed_over():
    with pytest.raises(rb.ConvergenceError, match="NaN"):
        rb.inverse_form(standard(lambda a, b: jnp.sqrt(2 - a) + 0.1 * b), beta=3)


def test_a_bad_target_is_named():
    with pytest.raises(rb.ModelError, match="beta must be finite"):
        rb.inverse_form(FRAME, beta=np.inf)
