"""The penalty function method (Sasaki, 2000, equations 6 and 7).

It minimises ``|u|² / 2 + r G² / 2`` again and again, with ``r`` ten times larger each time. It reaches the
surface only as ``r`` grows without bound, so it takes the most calls.
"""

from jax import Array

from rbdo_jax.approximation.iteration import Point
from rbdo_jax.approximation.solvers import penalised
from rbdo_jax.approximation.solvers.penalised import State, Weights, start

__all__ = ["start", "step"]


def step(state: State, point: Point) -> tuple[State, Array]:
    return penalised.step(state, point, lambda old, _: Weights(old.multiplier, 10 * old.penalty))
