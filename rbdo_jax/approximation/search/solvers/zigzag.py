"""HL-RF with the zigzag correction (Kogiso, 2009, equations 13 to 15).

When the next point ``u₊`` is nearer in angle to the previous point ``u₋`` than to the present ``u``, the
search is zigzagging, and from then on it turns to the direction of ``u + u₊`` instead.

The distance along that direction is where the mean of the tangent planes at ``u₋`` and ``u`` is zero.
The paper's secant formula is singular in the very cycle that it is to break, where ``g(u₋) = g(u)``.
One turn halves the swing, which is too little where ``β`` times a curvature exceeds 3; so each further
zigzag that is no narrower halves the share of ``u₊`` again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_kernels.arrays.vectors import dot, norm


class State(NamedTuple):
    previous: Point
    share: Array
    swing: Array


def start(u: Array) -> State:
    return State(Point.unknown(u), jnp.array(0.5), jnp.array(jnp.inf))


def turn(state: State, point: Point, plain: Array) -> tuple[State, Array, Array]:
    """Whether the ``plain`` next point zigzags, and the unit vector to take if it does."""
    before, now, ahead = (u / norm(u) for u in (state.previous.u, point.u, plain))
    swing = norm(ahead - now)
    zigzags = state.previous.usable & ((norm(ahead - before) < swing) | jnp.isfinite(state.swing))
    reverses = dot(now - before, ahead - now) < 0
    share = jnp.where(reverses & (swing > 0.9 * state.swing), state.share / 2, state.share)
    direction = (1 - share) * now + share * ahead
    return State(point, share, jnp.where(zigzags, swing, state.swing)), zigzags, direction / norm(direction)


def step(state: State, point: Point) -> tuple[State, Array]:
    turned, zigzags, direction = turn(state, point, point.foot)
    planes = state.previous, point
    radius = -sum(plane.beta for plane in planes) / sum(dot(plane.normal, direction) for plane in planes)
    return turned, jnp.where(zigzags & (radius > 0), radius * direction, point.foot)
