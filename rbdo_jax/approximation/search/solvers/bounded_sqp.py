"""The default solver: quasi-Newton SQP with a bounded step.

Each step solves ``min u·d + d·W d / 2`` subject to the linearised limit state, where ``W`` is a BFGS
estimate of the Lagrangian's Hessian. With ``W = I``, as at the start, that is the HL-RF step. The limit
state enters only as ``g / |∇g|``, a distance, so its units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import FIRST_RADIUS, Point
from rbdo_jax.approximation.search.solvers.sqp import constrained_step
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.solvers import bfgs
from rbdo_kernels.tracing.pytree import select


class State(NamedTuple):
    base: Point
    inverse_hessian: bfgs.InverseHessian
    multiplier: Array
    radius: Array


def start(u: Array) -> State:
    return State(Point.unknown(u), bfgs.identity(u.size), jnp.zeros(()), jnp.array(FIRST_RADIUS))


def step(state: State, point: Point) -> tuple[State, Array]:
    old, first = state.base, ~state.base.usable
    moved = point.u - old.u
    length = norm(moved)
    better = ~first & _is_better(old, point, state.multiplier)
    base = select(first | better, point, old)
    radius = jnp.where(
        first, state.radius, jnp.where(better, jnp.maximum(state.radius, 2 * length), 0.4 * length)
    )

    beta = jnp.clip(point.distance, -state.radius, state.radius) - dot(point.u, point.normal)
    change = moved + beta * (point.normal - old.gradient_norm / point.gradient_norm * old.normal)
    inverse_hessian = state.inverse_hessian.updated(moved, change, better)

    direction, multiplier = constrained_step(inverse_hessian, base, jnp.clip(base.distance, -radius, radius))
    proposal = base.u + direction * jnp.minimum(1, radius / norm(direction))
    return State(base, inverse_hessian, multiplier, radius), proposal


def _is_better(old: Point, new: Point, multiplier: Array) -> Array:
    moved = new.u - old.u
    before, after = old.distance, new.value / old.gradient_norm
    outward, squared = dot(old.u, moved), dot(moved, moved)
    rounding = 1e-14 * (1 + dot(old.u, old.u))

    weight = 1.2 * jnp.abs(multiplier) + 0.1
    change = outward + squared / 2 + weight * (jnp.abs(after) - jnp.abs(before))
    predicted = outward + weight * jnp.sign(before) * dot(old.normal, moved)
    penalty_falls = change <= 1e-4 * jnp.minimum(predicted, 0) + rounding

    # The exact penalty rejects good steps along a curved surface (the Maratos effect), so a step that
    # stays close to the surface may instead lower the augmented Lagrangian.
    lagrangian = outward + squared / 2 + multiplier * (after - before) + 2 * (after**2 - before**2)
    return penalty_falls | ((lagrangian <= rounding) & (after**2 < squared / 4))
