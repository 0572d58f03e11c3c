"""The default solver of inverse FORM: BFGS on the unit sphere, with a bounded step.

Its first step is that of the advanced mean-value method. Every accepted step lowers the limit state,
so it cannot cycle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.solvers.bounded_sqp import next_radius
from rbdo_kernels.arrays.vectors import dot, norm, reject
from rbdo_kernels.solvers import bfgs
from rbdo_kernels.tracing.pytree import select

_MAX_STEP = 1.0  # along the tangent of the unit sphere, which is a turn of 45°


class State(NamedTuple):
    base: Point
    inverse_hessian: bfgs.InverseHessian
    first_norm: Array
    radius: Array


def start(u: Array) -> State:
    return State(Point.unknown(u), bfgs.identity(u.size), jnp.zeros(()), jnp.array(_MAX_STEP))


def step(state: State, point: Point) -> tuple[State, Array]:
    old, first = state.base, ~state.base.usable
    moved = point.u - old.u
    predicted = old.gradient_norm * dot(reject(old.normal, old.u), moved)
    rounding = 1e-14 * (jnp.abs(old.value) + old.gradient_norm)
    better = ~first & (point.value - old.value <= 1e-4 * jnp.minimum(predicted, 0) + rounding)
    base = select(first | better, point, old)
    first_norm = jnp.where(first, point.gradient_norm, state.first_norm)
    radius = jnp.minimum(next_radius(state.radius, norm(moved), first, better), _MAX_STEP)

    # Curvature is measured against the local gradient norm, unless that vanishes, as at a trough of g.
    unit = jnp.maximum(base.gradient_norm, 0.1 * first_norm)

    def gradient(at: Point) -> Array:
        return at.gradient_norm / unit * reject(at.normal, at.u)

    change = reject(gradient(point) - gradient(old), point.u)
    inverse_hessian = state.inverse_hessian.updated(reject(moved, point.u), change, better)
    direction = -reject(inverse_hessian.times(gradient(base)), base.u)
    proposal = base.u + direction * jnp.minimum(1, radius / norm(direction))
    return State(base, inverse_hessian, first_norm, radius), proposal
