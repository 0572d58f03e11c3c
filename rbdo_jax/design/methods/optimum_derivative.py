"""The derivatives of an optimal design, by implicit differentiation of its optimality conditions.

With ``L = f - Σ λ c``, the conditions are ``∇L = 0`` in the design and in each MPTP's direction, and
``c = 0`` for the active constraints. The derivative of the optimal objective is simply that of ``L``.
"""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rbdo_jax.checks import ModelError
from rbdo_jax.design.constraints.first_order_check import DesignPoint
from rbdo_jax.design.methods.result import OptimizeResult
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.results.result import nan_unless
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.autodiff.derivatives import Push, gradient, with_derivative
from rbdo_kernels.autodiff.undefined_derivative import refused

_MOST_UNKNOWNS = 4000  # the matrix that is inverted is dense, and takes 128 MB at this size
# An inverse larger than this, after scaling, means that the optimum is not unique.
_SINGULAR = 1e8
_OTHERS = "Of an optimum, only design, objective, beta, target and constraints have derivatives."


class Optimum(NamedTuple):
    """The multipliers are those of the deterministic constraints, and then of the MPTPs."""

    x: Array
    directions: Array
    multipliers: Array
    design_points: DesignPoint
    held: Array | None


def _margins(traced: TracedProblem, point: Optimum) -> Array:
    at = traced.at(point.x)
    slots = jnp.arange(len(point.directions)) % len(at.targets), point.directions, point.held
    measures = lax.map(lambda one: traced.on_sphere(point.x, one[0], one[1] / norm(one[1]), one[2]), slots)
    return jnp.concatenate([at.constraints, measures])


def _lagrangian(traced: TracedProblem, point: Optimum) -> Array:
    return traced.at(point.x).objective - dot(point.multipliers, _margins(traced, point))


def _scaled_inverse(matrix: Array) -> Array:
    rows = columns = jnp.ones(len(matrix))
    for _ in range(4):  # equilibration (Ruiz, 2001)
        scaled = jnp.abs(rows[:, None] * matrix * columns)
        rows, columns = rows * lax.rsqrt(scaled.max(axis=1)), columns * lax.rsqrt(scaled.max(axis=0))
    inverse = jnp.linalg.inv(rows[:, None] * matrix * columns)
    return nan_unless(jnp.abs(inverse).max() < _SINGULAR, columns[:, None] * inverse * rows)


def _no_second_derivative(*_: object) -> NoReturn:
    raise ModelError("An optimum has first derivatives only.")


def _rule(result: OptimizeResult, push: Push, traced: TracedProblem, optimum: Optimum) -> OptimizeResult:
    optimum = with_derivative(optimum, _no_second_derivative, traced)
    x, active = optimum.x, optimum.multipliers > 0
    unknowns, unpack = ravel_pytree((x, optimum.directions, optimum.multipliers))
    if unknowns.size > _MOST_UNKNOWNS:
        raise ModelError(
            f"The derivative of an optimum needs a matrix of {unknowns.size:,} rows, and the limit is "
            f"{_MOST_UNKNOWNS:,}: about the design variables plus twice the modes times the random inputs."
        )
    residuals = gradient(lambda x: _lagrangian(traced, optimum._replace(x=x)), x)
    at_lower = (x == traced.space.lower) & ((residuals >= 0) | (x < traced.space.upper))
    held = at_lower | (x == traced.space.upper)

    def off_bounds(traced: TracedProblem, x: Array) -> Array:
        return jnp.where(held, x - jnp.where(at_lower, traced.space.lower, traced.space.upper), 0.0)

    def conditions(traced: TracedProblem, unknowns: Array) -> Array:
        x, directions, multipliers = unpack(unknowns)
        point = optimum._replace(x=x, directions=directions, multipliers=multipliers)
        in_design, turns = gradient(
            lambda free: _lagrangian(traced, point._replace(x=free[0], directions=free[1])), (x, directions)
        )
        is_active = active[-len(directions) :, None]
        # The length of a direction means nothing, and is held by a spring as stiff as the objective.
        stretch = optimum.directions * dot(directions - optimum.directions, optimum.directions)[:, None]
        stiffness = jnp.abs(result.objective) + norm(residuals * x) + 1e-3
        turns = jnp.where(is_active, turns + stiffness * stretch, directions - optimum.directions)
        margins = jnp.where(active, _margins(traced, point), multipliers)
        return ravel_pytree((jnp.where(held, off_bounds(traced, x), in_design), turns, margins))[0]

    inverse = _scaled_inverse(jax.jacfwd(lambda unknowns: conditions(traced, unknowns))(unknowns))
    change = push(lambda traced, _: conditions(traced, unknowns))
    move = -nan_unless(result.converged, inverse[: x.size]) @ change
    cost = push(lambda traced, _: _lagrangian(traced, optimum) - dot(residuals, off_bounds(traced, x)))

    def responses(traced: TracedProblem, x: Array) -> tuple[Array, Array, Array]:
        at = traced.at(x)
        places = jnp.arange(len(at.targets)), optimum.design_points.u
        return lax.map(lambda one: at.model.mode(one[0])(one[1]), places), at.targets, at.constraints

    direct = push(lambda traced, _: responses(traced, x))
    _, by_move = jax.jvp(lambda x: responses(traced, x), (x,), (move,))
    values, targets, constraints = jax.tree.map(jnp.add, direct, by_move)

    def refuse(leaf: Array) -> object:
        if leaf.dtype != jnp.float64:
            return jax.custom_derivatives.zero_from_primal(leaf)
        return refused(leaf, cost, ModelError, _OTHERS)

    return jax.tree.map(refuse, result)._replace(
        design=traced.space.design(move),
        objective=nan_unless(result.converged, cost),
        beta={name: values[i] / optimum.design_points.gradient_norm[i] for i, name in enumerate(result.beta)},
        target=dict(zip(result.beta, targets, strict=True)),
        constraints=constraints,
    )


def differentiable(result: OptimizeResult, traced: TracedProblem, optimum: Optimum) -> OptimizeResult:
    """The result, differentiable in the leaves of the problem and its bounds."""
    return with_derivative(result, _rule, traced, optimum)
