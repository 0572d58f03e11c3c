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
    better = ~first & _is_better(old, point, state.multiplier)
    base = select(first | better, point, old)
    radius = next_radius(state.radius, norm(moved), first, better)

    beta = jnp.clip(point.distance, -state.radius, state.radius) - dot(point.u, point.normal)
    change = moved + beta * (point.normal - old.gradient_norm / point.gradient_norm * old.normal)
    inverse_hessian = state.inverse_hessian.updated(moved, change, better)

    direction, multiplier = constrained_step(inverse_hessian, base, jnp.clip(base.distance, -radius, radius))
    proposal = base.u + direction * jnp.minimum(1, radius / norm(direction))
    return State(base, inverse_hessian, multiplier, radius), proposal


def _is_better(old: Point, new: Point, multiplier: Array) -> Array:
    before, after = old.distance, new.value / old.gradient_norm
    merit = Merit(jnp.abs(multiplier), jnp.abs(before), jnp.abs(after), multiplier * (after - before))
    moved = new.u - old.u
    predicted = dot(old.u, moved) + merit.weight * jnp.sign(before) * dot(old.normal, moved)
    return merit.falls(old.u, moved, 1e-4 * jnp.minimum(predicted, 0))


def next_radius(radius: Array, length: Array, first: Array, better: Array) -> Array:
    """The bound on the next step: it may grow after a good step, and shrinks after a bad one."""
    return jnp.where(first, radius, jnp.where(better, jnp.maximum(radius, 2 * length), 0.4 * length))


class Merit(NamedTuple):
    """What one step did to the constraints, as distances in ``u``. The search for cut sets shares it."""

    multipliers: Array  # Σ |λ|
    before: Array  # the largest violation
    after: Array
    linear_change: Array  # Σ λ Δg

    @property
    def weight(self) -> Array:
        """An exact penalty needs a weight above the multipliers."""
        return 1.2 * self.multipliers + 0.1

    def falls(self, u: Array, moved: Array, required: Array | float = 0.0) -> Array:
        """Whether to accept the step. The exact penalty should change by at most ``required``."""
        squared, rounding = dot(moved, moved), 1e-14 * (1 + dot(u, u))
        growth = dot(u, moved) + squared / 2
        penalty_falls = growth + self.weight * (self.after - self.before) <= required + rounding
        # The exact penalty rejects good steps along a curved surface (the Maratos effect), so a step that
        # stays close to the surface may instead lower the augmented Lagrangian.
        lagrangian = growth + self.linear_change + 2 * (self.after**2 - self.before**2)
        return penalty_falls | ((lagrangian <= rounding) & (self.after**2 < squared / 4))
