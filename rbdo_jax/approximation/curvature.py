"""The curvature of a search's objective along the surface that constrains it, without any matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rbdo_kernels.derivatives import Scalar, hessian_operator
from rbdo_kernels.krylov import Operator, conjugate_gradient
from rbdo_kernels.vectors import dot, norm, reject, scattered_directions

# A ring of equally good points has zero curvature, which rounding may turn slightly negative.
_FLAT = 1e-6
# A direction of descent is missed only if the test vector is this close to perpendicular to it.
_MISS = 1e-6


def tangent_operator(g: Scalar, u: Array, axis: Array, identity: ArrayLike, hessian: ArrayLike) -> Operator:
    """``identity * I + hessian * ∇²g(u)`` across the unit vector ``axis``, and the identity along it."""
    product = hessian_operator(g, u)

    def apply(vector: Array) -> Array:
        along = dot(vector, axis) * axis
        across = vector - along
        return identity * across + hessian * reject(product(across), axis) + along

    return apply


class Curvature(NamedTuple):
    """Whether a stationary point is a minimum; if not, a unit vector along which to leave it."""

    is_minimum: Array
    escape: Array
    products: Array


def second_order_check(
    g: Scalar, u: Array, axis: Array, identity: Array, hessian: Array, wanted: Array
) -> Curvature:
    """Test that ``tangent_operator`` has no negative eigenvalue. It costs no calls unless ``wanted``."""
    if u.size == 1:
        return Curvature(wanted, axis, jnp.array(0))
    trial = jnp.where(wanted, reject(jnp.asarray(scattered_directions(2, u.size)[1]), axis), 0.0)
    end, definite = conjugate_gradient(tangent_operator(g, u, axis, identity + _FLAT, hessian), trial, _MISS)
    return Curvature(wanted & definite, end.direction / norm(end.direction), end.products)
