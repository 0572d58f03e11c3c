"""The derivatives of an optimal design, from its optimality conditions.

The unknowns are the design, the direction of each lowest point, and the multipliers. The optimal cost needs
none of their changes: its derivative is that of the Lagrangian.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rbdo_jax.checks import ModelError
from rbdo_jax.design.methods.result import OptimizeResult
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.results.result import nan_unless
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.autodiff.derivatives import Push, gradient, with_derivative
from rbdo_kernels.autodiff.undefined_derivative import refused

_MOST_UNKNOWNS = 4000
# An inverse larger than this, after scaling, means that the optimum is not unique.
_SINGULAR = 1e8
_OTHERS = "Of an optimum, only design, objective, beta, target and constraints have derivatives."


class Optimum(NamedTuple):
    """The multipliers are those of the constraints, then of the branches."""

    x: Array
    directions: Array
    multipliers: Array
    design_points: Array
    slopes: Array  # of g at those
    held: Any


def _margins(traced: TracedProblem, x: Array, directions: Array, held: Any) -> Array:
    at = traced.at(x)
    modes = jnp.arange(len(directions)) % len(at.targets)
    lows = lax.map(
        lambda one: traced.on_sphere(x, one[0], one[1] / norm(one[1]), one[2]), (modes, directions, held)
    )
    return jnp.concatenate([at.constraints, lows])


def _lagrangian(traced: TracedProblem, x: Array, directions: Array, multipliers: Array, held: Any) -> Array:
    return traced.at(x).objective - dot(multipliers, _margins(traced, x, directions, held))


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
    x, binding = optimum.x, optimum.multipliers > 0
    unknowns, unpack = ravel_pytree((x, optimum.directions, optimum.multipliers))
    if unknowns.size > _MOST_UNKNOWNS:
        raise ModelError(
            f"The derivative of an optimum needs a matrix of {unknowns.size:,} rows, and the limit is "
            f"{_MOST_UNKNOWNS:,}: about the design variables plus twice the modes times the random inputs."
        )
    forces = gradient(
        lambda x: _lagrangian(traced, x, optimum.directions, optimum.multipliers, optimum.held), x
    )
    at_lower = (x == traced.space.lower) & ((forces >= 0) | (x < traced.space.upper))
    held = at_lower | (x == traced.space.upper)

    def off_bounds(traced: TracedProblem, x: Array) -> Array:
        return jnp.where(held, x - jnp.where(at_lower, traced.space.lower, traced.space.upper), 0.0)

    def conditions(traced: TracedProblem, unknowns: Array) -> Array:
        x, directions, multipliers = unpack(unknowns)
        in_design, turns = gradient(
            lambda free: _lagrangian(traced, free[0], free[1], multipliers, optimum.held), (x, directions)
        )
        bears = binding[-len(directions) :, None]
        # The length of a direction means nothing, and is held by a force as stiff as the cost is large.
        stretch = optimum.directions * dot(directions - optimum.directions, optimum.directions)[:, None]
        stiffness = jnp.abs(result.objective) + norm(forces * x) + 1e-3
        turns = jnp.where(bears, turns + stiffness * stretch, directions - optimum.directions)
        margins = jnp.where(binding, _margins(traced, x, directions, optimum.held), multipliers)
        return ravel_pytree((jnp.where(held, off_bounds(traced, x), in_design), turns, margins))[0]

    inverse = _scaled_inverse(jax.jacfwd(lambda unknowns: conditions(traced, unknowns))(unknowns))
    move = -nan_unless(result.converged, inverse[: x.size]) @ push(
        lambda traced, _: conditions(traced, unknowns)
    )
    cost = push(
        lambda traced, _: (
            _lagrangian(traced, x, optimum.directions, optimum.multipliers, optimum.held)
            - dot(forces, off_bounds(traced, x))
        )
    )

    def responses(traced: TracedProblem, x: Array) -> tuple[Array, Array, Array]:
        at = traced.at(x)
        places = jnp.arange(len(at.targets)), optimum.design_points
        return lax.map(lambda one: at.model.mode(one[0])(one[1]), places), at.targets, at.constraints

    direct = push(lambda traced, _: responses(traced, x))
    values, targets, constraints = jax.tree.map(
        jnp.add, direct, jax.jvp(lambda x: responses(traced, x), (x,), (move,))[1]
    )

    def refuse(leaf: Array) -> Any:
        if leaf.dtype != jnp.float64:
            return jax.custom_derivatives.zero_from_primal(leaf)
        return refused(leaf, cost, ModelError, _OTHERS)

    return jax.tree.map(refuse, result)._replace(
        design=traced.space.design(move),
        objective=nan_unless(result.converged, cost),
        beta={name: values[i] / optimum.slopes[i] for i, name in enumerate(result.beta)},
        target=dict(zip(result.beta, targets, strict=True)),
        constraints=constraints,
    )


def differentiable(result: OptimizeResult, traced: TracedProblem, optimum: Optimum) -> OptimizeResult:
    """The result, differentiable in the leaves of the problem and its bounds."""
    return with_derivative(result, _rule, traced, optimum)
