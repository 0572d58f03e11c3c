"""Derivatives of the searches' answers, of any order, from their optimality conditions.

Each function takes a value found without autodiff and returns it differentiable in the leaves of ``g``. The
reliability index and the performance measure are stationary in ``u``, so their first derivatives need no
linear solve, and exist even where the point is not unique.
"""

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.curvature import along_axis, tangent_operator
from rbdo_jax.approximation.search.loop import Point
from rbdo_kernels.arrays.vectors import dot, reject
from rbdo_kernels.autodiff import derivatives
from rbdo_kernels.autodiff.derivatives import Push, Scalar, gradient, with_derivative
from rbdo_kernels.solvers.conjugate_gradient import solve_definite


def design_point(u: Array, g: Scalar) -> Array:
    """From ``g(u) = 0`` and ``u + λ ∇g(u) = 0``."""

    def rule(u: Array, push: Push, g: Scalar) -> Array:
        point = Point.of(g, u)
        multiplier = -dot(u, point.normal) / point.gradient_norm
        value_dot, gradient_dot = push(lambda g: derivatives.value_and_gradient(g, u))
        along = -value_dot / point.gradient_norm
        turn = along * derivatives.hessian_operator(g, u)(point.normal) + gradient_dot
        operator = tangent_operator(g, u, along_axis(point.normal), 1.0, multiplier)
        return along * point.normal - solve_definite(operator, multiplier * reject(turn, point.normal))

    return with_derivative(u, rule, g)


def reliability_index(beta: Array, g: Scalar, u: Array) -> Array:
    """``dβ = ∂g / |∇g|``, at a ``u`` from ``design_point``."""

    def rule(beta: Array, push: Push, g: Scalar, u: Array) -> Array:
        return push(lambda g, _: g(u)) / Point.of(g, u).gradient_norm

    return with_derivative(beta, rule, g, u)


def unit_normal(normal: Array, g: Scalar, u: Array) -> Array:
    """``∇g / |∇g|`` at ``u``."""

    def rule(normal: Array, push: Push, g: Scalar, u: Array) -> Array:
        return reject(push(gradient), normal) / Point.of(g, u).gradient_norm

    return with_derivative(normal, rule, g, u)


def mptp_direction(direction: Array, g: Scalar, beta: Array) -> Array:
    """From ``∇g(β a)`` being parallel to the unit vector ``a``."""

    def rule(a: Array, push: Push, g: Scalar, beta: Array) -> Array:
        _, _, normal, gradient_norm = Point.of(g, beta * a)
        operator = tangent_operator(g, beta * a, along_axis(a), -dot(normal, a), beta / gradient_norm)
        return -solve_definite(operator, reject(push(lambda g, b: gradient(g, b * a)), a) / gradient_norm)

    return with_derivative(direction, rule, g, beta)


def performance_measure(value: Array, g: Scalar, beta: Array, direction: Array) -> Array:
    """The change of ``g(β a)`` at a fixed ``a`` from ``mptp_direction``."""

    def rule(value: Array, push: Push, g: Scalar, beta: Array, a: Array) -> Array:
        return jnp.asarray(push(lambda g, b, _: g(b * a)))

    return with_derivative(value, rule, g, beta, direction)
