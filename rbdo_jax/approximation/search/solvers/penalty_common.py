"""What the penalty and augmented Lagrangian solvers share: a series of unconstrained minimisations.

Each minimises ``|u|² / 2 + λ G + r G² / 2`` by a quasi-Newton method with backtracking, where ``G`` is g
over its gradient norm at the start. The papers write ``|u|`` for the first term; its square has the same
constrained minimum and no kink at the origin. The stiff part of the Hessian, ``r ∇G ∇Gᵀ``, is known
exactly, so BFGS has to learn only the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import FIRST_RADIUS, Point
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.solvers import bfgs
from rbdo_kernels.tracing.pytree import select

_FIRST_PENALTY = 10.0  # for a linear g, the first minimum is then 10/11 of the way to the surface
_MAX_PENALTY = 1e30  # this keeps r from overflowing in a search that cannot converge
_SETTLED = 0.1  # a minimisation ends when its next step is this small beside the distance to the surface


class Weights(NamedTuple):
    """``λ`` and ``r``."""

    multiplier: Array
    penalty: Array


class State(NamedTuple):
    base: Point
    inverse_hessian: bfgs.InverseHessian
    unit: Array
    weights: Weights


def start(u: Array) -> State:
    weights = Weights(jnp.zeros(()), jnp.array(_FIRST_PENALTY))
    return State(Point.unknown(u), bfgs.identity(u.size), jnp.ones(()), weights)


def step(state: State, point: Point, update: Callable[[Weights, Array], Weights]) -> tuple[State, Array]:
    """One step. ``update(weights, G)`` gives the weights of the next minimisation."""
    old, first, weights = state.base, ~state.base.usable, state.weights
    unit = jnp.where(first, point.gradient_norm, state.unit)
    moved = point.u - old.u
    before, after = old.value / unit, point.value / unit
    pull = weights.multiplier + weights.penalty * (before + after) / 2
    rise = dot(old.u + moved / 2, moved) + pull * (after - before)
    better = ~first & (rise <= 1e-14 * (1 + dot(old.u, old.u)))
    base = select(first | better, point, old)

    turn = point.normal - old.gradient_norm / point.gradient_norm * old.normal
    change = moved - dot(point.u, point.normal) * turn
    inverse_hessian = state.inverse_hessian.updated(moved, change, better)
    value, gradient = base.value / unit, base.gradient_norm / unit * base.normal
    to_origin, to_surface = inverse_hessian.times(base.u), inverse_hessian.times(gradient)

    def newton_step(at: Weights) -> Array:
        force = at.multiplier + at.penalty * (value - dot(gradient, to_origin))
        return -to_origin - force / (1 + at.penalty * dot(gradient, to_surface)) * to_surface

    settled = (first | better) & (norm(newton_step(weights)) <= _SETTLED * jnp.abs(base.distance))
    weights = select(settled & (weights.penalty < _MAX_PENALTY), update(weights, value), weights)
    direction = newton_step(weights)
    longest = jnp.maximum(FIRST_RADIUS, norm(base.u))
    ahead = base.u + direction * jnp.minimum(1, longest / norm(direction))
    return State(base, inverse_hessian, unit, weights), jnp.where(first | better, ahead, old.u + moved / 4)
