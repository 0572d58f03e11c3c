"""The zigzag correction for inverse FORM (Kogiso, 2009, section 3.3).

The plain step is the advanced mean-value method, ``u ← -β ∇g / |∇g|``. See ``zigzag`` for the turn.
"""

import jax.numpy as jnp
from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.solvers.zigzag import State, start, turn

__all__ = ["start", "step"]


def step(state: State, point: Point) -> tuple[State, Array]:
    state, zigzags, direction = turn(state, point, -point.normal)
    return state, jnp.where(zigzags, direction, -point.normal)
