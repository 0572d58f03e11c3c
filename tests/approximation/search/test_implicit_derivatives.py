import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx, finite_difference, quick_jit
from problems import normal

# A design value, two distribution parameters, a correlation, a closed-over value, and the target.
POINT = np.array([2.5, 400.0, 120.0, 0.3, 2.0, 2.5])


def _model(p):
    return rb.Model(
        lambda d: {
            "width": normal(d["w"], 0.05 * d["w"]),
            "strength": rb.LogNormal(mean=p[1], cov=0.08),
            "moment": normal(1, 0.05),
            "load": rb.Gumbel(mean=900, std=p[2]),
        },
        lambda x, d: x["strength"] * x["width"] * d["w"] - x["load"] * x["moment"] * p[4],
        correlation={("moment", "width"): p[3]},
    )


def _form(p):
    r = rb.form(_model(p), {"w": p[0]}, tol=1e-12)
    return jnp.concatenate([jnp.array([r.beta, r.pf, r.x["load"], r.importance["width"]]), r.u, r.alpha])


def _inverse(p):
    r = rb.inverse_form(_model(p), {"w": p[0]}, beta=p[5], tol=1e-12)
    return jnp.append(jnp.array([r.value, r.x["load"]]), r.u)


@pytest.mark.parametrize("outputs", [_form, pytest.param(_inverse, marks=pytest.mark.slow)])
def test_first_and_second_derivatives_match_finite_differences(outputs):
    expected = finite_difference(quick_jit(outputs), POINT)
    reverse = quick_jit(jax.jacrev(outputs))
    np.testing.assert_allclose(reverse(POINT), expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(quick_jit(jax.jacfwd(outputs))(POINT), expected, rtol=1e-6, atol=1e-9)
    hessian = quick_jit(jax.hessian(lambda p: outputs(p)[0]))(POINT)
    np.testing.assert_allclose(
        hessian, finite_difference(lambda p: reverse(p)[0], POINT), rtol=1e-6, atol=1e-9
    )


def test_the_index_is_differentiable_where_the_point_is_not_unique_or_is_the_origin():
    inputs = {"u": normal(np.zeros(2), 1)}
    model = rb.Model(inputs, lambda x, d: d[0] - d[1] * x["u"] @ x["u"] - d[2] * x["u"][0])
    slopes = jax.vmap(jax.grad(lambda d: rb.form(model, d).beta))(np.array([[9.0, 1, 0], [0, 0, 2]]))
    np.testing.assert_allclose(slopes[:, 0], [1 / 6, 1 / 2], rtol=1e-8)


def test_a_failed_solve_has_a_nan_gradient_or_raises():
    model = rb.Model({"a": rb.Uniform(lower=0, upper=1)}, lambda x, d: d - x["a"])
    slope = jax.grad(lambda d: rb.form(model, d).pf)
    np.testing.assert_allclose(quick_jit(jax.vmap(slope))(np.array([0.9, 2.0])), [-1, np.nan])
    with pytest.raises(rb.ConvergenceError):
        slope(2.0)


@pytest.mark.slow
def test_fixed_values_with_infinite_partial_derivatives_do_no_harm():
    inputs = {"a": rb.Truncated(normal(0, 1), upper=50), "zero": 0.0}
    model = rb.Model(inputs, lambda x, d: d + x["a"] + jnp.sqrt(x["zero"]))
    assert jax.jacfwd(lambda d: rb.form(model, d).beta)(3.0) == approx(1)
