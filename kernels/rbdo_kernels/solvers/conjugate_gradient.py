"""Conjugate gradients, which solve A x = b for a symmetric A that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_kernels.arrays.vectors import dot

Operator = Callable[[Array], Array]


class Iteration(NamedTuple):
    """Where the iteration ended. If ``positive`` is false, ``direction`` has no positive curvature."""

    solution: Array
    residual: Array
    direction: Array
    squared: Array
    positive: Array
    products: Array


def conjugate_gradient(operator: Operator, rhs: Array, tolerance: ArrayLike) -> tuple[Iteration, Array]:
    """Iterate until the residual is ``tolerance`` times ``rhs``, and say whether it got there.

    It doubles as a test of definiteness. While all curvatures are positive, no step shrinks the
    residual's component along an eigenvector whose eigenvalue is not. So success proves that ``rhs``
    has at most ``tolerance`` of its length along any such eigenvector.
    """
    limit = 20 + min(4 * rhs.size, 2000)
    goal = jnp.square(tolerance) * dot(rhs, rhs)

    def step(old: Iteration) -> Iteration:
        product = operator(old.direction)
        curvature = dot(old.direction, product)
        positive = (curvature > 0) & (curvature < jnp.inf)
        length = old.squared / curvature
        residual = old.residual - length * product
        squared = dot(residual, residual)
        direction = jnp.where(positive, residual + squared / old.squared * old.direction, old.direction)
        solution = old.solution + length * old.direction
        return Iteration(solution, residual, direction, squared, positive, old.products + 1)

    start = Iteration(jnp.zeros_like(rhs), rhs, rhs, dot(rhs, rhs), jnp.array(True), jnp.array(0))
    end = lax.while_loop(lambda s: s.positive & (s.squared > goal) & (s.products < limit), step, start)
    return end, end.positive & (end.squared <= goal)


def solve_definite(operator: Operator, rhs: Array) -> Array:
    """Solve a positive definite system, differentiably. NaN if it is not positive definite."""

    def solve(product: Operator, vector: Array) -> Array:
        scale = jnp.maximum(jnp.max(jnp.abs(vector)), 1e-300)  # the square of a tiny cotangent underflows
        end, solved = conjugate_gradient(product, vector / scale, 1e-12)
        return end.solution * jnp.where(solved, scale, jnp.nan)

    return lax.custom_linear_solve(operator, rhs, solve, symmetric=True)
