"""HL-RF with a fixed relaxation: an example of a new FORM solver, which is not shipped.

``u ← u + ω (u_HLRF - u)``. Near the design point an error along a principal axis shrinks by the factor
``1 - ω (1 + βκ)``, so the method converges for ``βκ < 2 / ω - 1``, where plain HL-RF needs ``βκ < 1``.
"""

from jax import Array

from rbdo_jax.approximation.search.loop import Point

_RELAXATION = 0.2  # a smaller one copes with more curvature, but takes more steps


def start(u: Array) -> tuple[()]:
    return ()


def step(state: tuple[()], point: Point) -> tuple[tuple[()], Array]:
    return state, point.u + _RELAXATION * (point.foot - point.u)
