"""BFGS estimates of an inverse Hessian H: a matrix for few variables, and recent steps (L-BFGS) for many.

A step s that changes the gradient by y gives H ← (I - ρ s yᵀ) H (I - ρ y sᵀ) + ρ s sᵀ, with ρ = 1 / (s·y).
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.tracing.pytree import select

_MAX_DENSE = 100  # the matrix forgets nothing, but its cost grows with the square of the dimension
_MEMORY = 20  # steps kept; each adds two products to every use


def _curves_up(step: Array, change: Array) -> Array:
    return dot(step, change) > 1e-6 * norm(step) * norm(change)


class _Dense(NamedTuple):
    matrix: Array

    def times(self, vector: Array) -> Array:
        return dot(self.matrix, vector)

    def updated(self, step: Array, change: Array, wanted: Array) -> "_Dense":
        weight, wanted = 1 / dot(step, change), wanted & _curves_up(step, change)
        image = self.times(change)
        other = weight * (0.5 * (1 + weight * dot(change, image)) * step - image)
        matrix = self.matrix + step[:, None] * other + other[:, None] * step
        return _Dense(jnp.where(wanted, matrix, self.matrix))


class _Limited(NamedTuple):
    steps: Array
    changes: Array
    weights: Array

    def times(self, vector: Array) -> Array:
        def backward(v: Array, pair: "_Limited") -> tuple[Array, Array]:
            amount = pair.weights * dot(pair.steps, v)
            return v - amount * pair.changes, amount

        def forward(v: Array, item: tuple["_Limited", Array]) -> tuple[Array, None]:
            pair, amount = item
            return v + (amount - pair.weights * dot(pair.changes, v)) * pair.steps, None

        vector, amounts = lax.scan(backward, vector, self, reverse=True)
        return lax.scan(forward, vector, (self, amounts))[0]

    def updated(self, step: Array, change: Array, wanted: Array) -> "_Limited":
        newest = step, change, 1 / dot(step, change)
        shifted = (jnp.concatenate([old[1:], new[None]]) for old, new in zip(self, newest, strict=True))
        return select(wanted & _curves_up(step, change), _Limited(*shifted), self)


InverseHessian: TypeAlias = _Dense | _Limited


def identity(dimension: int) -> InverseHessian:
    """The starting estimate.

    ``times(v)`` applies it. ``updated(step, change, wanted)`` learns that the Hessian maps ``step`` to
    ``change``, if that is ``wanted`` and keeps the estimate positive definite.
    """
    if dimension <= _MAX_DENSE:
        return _Dense(jnp.eye(dimension))
    return _Limited(jnp.zeros((_MEMORY, dimension)), jnp.zeros((_MEMORY, dimension)), jnp.zeros(_MEMORY))
