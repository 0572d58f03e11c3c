"""Simplified modified HL-RF (Sasaki, 2000, equation 21).

Plain HL-RF, until ``m = g²`` has failed to improve twice running. Then it halves the HL-RF step until
``m`` falls. It has no constants. Since ``m`` ignores the distance from the origin, it can wander along a
strongly curved surface.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_kernels.tracing.pytree import select

_PATIENCE = 2  # the "twice running" above


class State(NamedTuple):
    base: Point
    setbacks: Array


def start(u: Array) -> State:
    return State(Point.unknown(u), jnp.array(0))


def step(state: State, point: Point) -> tuple[State, Array]:
    improved = ~state.base.usable | (jnp.abs(point.value) < jnp.abs(state.base.value))
    accept = improved | (state.setbacks < _PATIENCE)
    base = select(accept, point, state.base)
    setbacks = jnp.where(improved, 0, state.setbacks + 1)
    return State(base, setbacks), jnp.where(accept, point.foot, (base.u + point.u) / 2)
