"""Modified HL-RF (Liu and Der Kiureghian, 1991; Sasaki, 2000, equations 19 and 20).

It halves the HL-RF step until ``m = |u - (u·n) n|² / 2 + c g² / 2`` falls, where ``n`` is the unit
gradient. Taking ``c`` in units of ``1 / |∇g|²`` makes both terms squared distances, so it needs no tuning.
The step need not point downhill on ``m``; if halving does not help, the whole step is taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_kernels.arrays.vectors import dot, reject
from rbdo_kernels.tracing.pytree import select

_WEIGHT = 10.0  # c; a larger one keeps the search closer to the surface, with shorter steps
_MAX_HALVINGS = 12  # the step is then 1/4096 of the whole, and more would only waste calls


class State(NamedTuple):
    base: Point
    halvings: Array


def start(u: Array) -> State:
    return State(Point.unknown(u), jnp.array(0))


def step(state: State, point: Point) -> tuple[State, Array]:
    def merit(at: Point) -> Array:
        across = reject(at.u, at.normal)
        return dot(across, across) + _WEIGHT * (at.value / state.base.gradient_norm) ** 2

    accept = ~state.base.usable | (merit(point) < merit(state.base)) | (state.halvings > _MAX_HALVINGS)
    base = select(accept, point, state.base)
    halvings = jnp.where(accept, 0, state.halvings + 1)
    whole = accept | (halvings > _MAX_HALVINGS)
    return State(base, halvings), jnp.where(whole, base.foot, (base.u + point.u) / 2)
