"""The augmented Lagrangian method (Sasaki, 2000, equations 8 to 10).

It minimises ``|u|² / 2 + λ G + r G² / 2``, then sets ``λ ← λ + r G`` and ``r ← 4 r``. As ``λ`` tends to the
true multiplier, a moderate ``r`` suffices.
"""

from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.solvers import penalty_common
from rbdo_jax.approximation.search.solvers.penalty_common import State, Weights, start

__all__ = ["start", "step"]


def _update(old: Weights, value: Array) -> Weights:
    return Weights(old.multiplier + old.penalty * value, 4 * old.penalty)


def step(state: State, point: Point) -> tuple[State, Array]:
    return penalty_common.step(state, point, _update)
