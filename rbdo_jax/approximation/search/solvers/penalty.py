"""The penalty function method (Sasaki, 2000, equations 6 and 7).

It minimises ``|u|² / 2 + r G² / 2`` again and again, with ``r`` ten times larger each time. It reaches the
surface only as ``r`` grows without bound, so it takes the most calls.
"""

from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.solvers import penalty_common
from rbdo_jax.approximation.search.solvers.penalty_common import State, Weights, start

__all__ = ["start", "step"]


def step(state: State, point: Point) -> tuple[State, Array]:
    return penalty_common.step(state, point, lambda old, _: Weights(old.multiplier, 10 * old.penalty))
