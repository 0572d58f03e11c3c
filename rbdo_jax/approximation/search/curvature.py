"""The second-order check: ``I + λ ∇²g`` must have no negative eigenvalue in the tangent plane.

Conjugate gradients test that from Hessian-vector products, so no matrix is formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, vmap
from jax.typing import ArrayLike

from rbdo_kernels.arrays.vectors import dot, norm, scattered_directions
from rbdo_kernels.autodiff.derivatives import Scalar, gradient, hessian_operator
from rbdo_kernels.solvers.conjugate_gradient import Operator, conjugate_gradient

_FLAT = 1e-6  # a ring of equally good points has zero curvature, which rounding may turn slightly negative
_MISS = 1e-6  # a direction of descent is missed only if the test vector is this close to perpendicular to it
_DIFFERENCE = 1e-6  # a step between exact gradients, too short to be likely to cross a kink


def along_axis(axis: Array) -> Operator:
    """The projection on a unit vector."""
    return lambda vector: dot(vector, axis) * axis


def _difference_operator(g: Scalar, u: Array) -> Operator:
    def product(vector: Array) -> Array:
        step = _DIFFERENCE / jnp.maximum(norm(vector), 1e-300)
        ahead, behind = vmap(lambda move: gradient(g, u + move * vector))(jnp.stack([step, -step]))
        return (ahead - behind) / (2 * step)

    return product


def tangent_operator(
    g: Scalar, u: Array, along: Operator, identity: ArrayLike, hessian: ArrayLike, roughly: bool = False
) -> Operator:
    """``identity * I + hessian * ∇²g(u)`` across the span that ``along`` projects on, and ``I`` on it."""
    product = (_difference_operator if roughly else hessian_operator)(g, u)

    def apply(vector: Array) -> Array:
        normal = along(vector)
        image = product(vector - normal)
        return identity * (vector - normal) + hessian * (image - along(image)) + normal

    return apply


class Curvature(NamedTuple):
    """Whether a stationary point is a minimum; if not, a unit vector along which to leave it."""

    is_minimum: Array
    escape: Array
    products: Array


def second_order_check(
    g: Scalar,
    u: Array,
    along: Operator,
    identity: ArrayLike,
    hessian: ArrayLike,
    wanted: Array,
    mode: Scalar | None = None,
) -> Curvature:
    """Test that ``tangent_operator`` has no negative eigenvalue. It costs no calls unless ``wanted``.

    ``mode`` is the function that ``g`` is made from, if that is another.
    """
    if u.size == 1 or not getattr(mode or g, "affords_curvature", True):
        return Curvature(wanted, u, jnp.array(0))
    trial = jnp.asarray(scattered_directions(2, u.size)[1])
    roughly = getattr(mode or g, "checks_by_differences", False)
    operator = tangent_operator(g, u, along, identity + _FLAT, hessian, roughly)
    end, definite = conjugate_gradient(operator, jnp.where(wanted, trial - along(trial), 0.0), _MISS)
    return Curvature(wanted & definite, end.direction / norm(end.direction), end.products)
