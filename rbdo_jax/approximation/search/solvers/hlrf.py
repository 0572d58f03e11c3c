"""HL-RF (Hasofer and Lind, 1974; Rackwitz and Fiessler, 1978; Sasaki, 2000, equation 18).

``u ← (∇g·u - g) ∇g / |∇g|²``: the foot of the perpendicular from the origin to the tangent plane.
It has no safeguard, and cycles where ``β`` times a curvature of the surface exceeds 1.
"""

from jax import Array

from rbdo_jax.approximation.search.loop import Point


def start(u: Array) -> tuple[()]:
    return ()


def step(state: tuple[()], point: Point) -> tuple[tuple[()], Array]:
    return state, point.foot
