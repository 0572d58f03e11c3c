"""Sequential quadratic programming with damped BFGS (Powell, 1978; Sasaki, 2000, equations 11 to 17).

Each direction solves ``B d + λ ∇g = -u`` and ``∇g·d = -g``. The step is halved until Powell's merit
function ``|u|² / 2 + ρ |g|`` falls. ``B`` is held as its inverse; the ``B d`` that the damping needs is
known from the first equation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.solvers import bfgs
from rbdo_kernels.tracing.pytree import select


class State(NamedTuple):
    """The multiplier and the merit's weight are in units of the gradient norm at ``base``."""

    base: Point
    inverse_hessian: bfgs.InverseHessian
    direction: Array
    multiplier: Array
    weight: Array


def start(u: Array) -> State:
    return State(Point.unknown(u), bfgs.identity(u.size), u, jnp.zeros(()), jnp.zeros(()))


def step(state: State, point: Point) -> tuple[State, Array]:
    old, first = state.base, ~state.base.usable
    moved = point.u - old.u
    fraction = norm(moved) / norm(state.direction)
    violation = jnp.abs(point.value) - jnp.abs(old.value)
    rise = dot(old.u + moved / 2, moved) + state.weight * violation / old.gradient_norm
    predicted = dot(old.u, moved) - fraction * state.weight * jnp.abs(old.distance)
    better = ~first & (rise <= 0.1 * predicted + 1e-14 * (1 + dot(old.u, old.u)))

    steeper = jnp.where(first, 0.0, point.gradient_norm / old.gradient_norm)
    change = moved + state.multiplier * (steeper * point.normal - old.normal)
    image = -fraction * (old.u + state.multiplier * old.normal)
    expected, observed = dot(moved, image), dot(moved, change)
    theta = jnp.where(observed >= 0.2 * expected, 1.0, 0.8 * expected / (expected - observed))
    inverse_hessian = state.inverse_hessian.updated(moved, theta * change + (1 - theta) * image, better)

    direction, multiplier = constrained_step(inverse_hessian, point, point.distance)
    weight = jnp.maximum(jnp.abs(multiplier), (steeper * state.weight + jnp.abs(multiplier)) / 2)
    accepted = State(point, inverse_hessian, direction, multiplier, weight), point.u + direction
    return select(first | better, accepted, (state, old.u + moved / 2))


def constrained_step(inverse_hessian: bfgs.InverseHessian, at: Point, distance: Array) -> tuple[Array, Array]:
    """The minimiser of the quadratic model that closes ``distance`` to the surface, and its multiplier."""
    to_origin, to_surface = inverse_hessian.times(at.u), inverse_hessian.times(at.normal)
    multiplier = (distance - dot(at.normal, to_origin)) / dot(at.normal, to_surface)
    return -(to_origin + multiplier * to_surface), multiplier
