"""Tracking a mode's MPTP, the point of least g on the sphere ``|u| = β``, while the design changes.

Each search goes on from the last one's direction and curvature, by the quasi-Newton steps of inverse FORM.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.solvers import inverse_bfgs
from rbdo_kernels.arrays.vectors import dot, norm, reject, scattered_directions
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.tracing.pytree import select

_MAX_CALLS = 30  # at one design; an unfinished search goes on at the next


class Track(NamedTuple):
    """What one search hands to the next: where to start, and the curvature that it has learnt."""

    proposal: Array  # a unit vector; zero before the first search
    solver: inverse_bfgs.State

    @classmethod
    def towards(cls, direction: Array) -> "Track":
        return cls(direction, inverse_bfgs.start(direction))


class Mptp(NamedTuple):
    """``u = beta * direction``. Further steps would reach a g of about ``value - fall``."""

    direction: Array
    value: Array
    fall: Array
    angle: Array  # between the gradient and the radius
    calls: Array


def follow(g: Scalar, beta: Array, track: Track, tol: Array, single_step: bool) -> tuple[Mptp, Track]:
    """Search until the gradient is within the angle ``tol`` of the radius, or the mode is clearly safe.

    With ``single_step`` it makes one call, and proposes the direction of the gradient there.
    """
    beta = jnp.where(beta == 0, 1e-30, beta)

    def angle(point: Point) -> Array:
        return norm(reject(point.normal, point.u))

    def step(state: tuple[Track, Array, Array]) -> tuple[Track, Array, Array]:
        (proposal, old), _, calls = state
        at_origin = norm(proposal) == 0
        point = Point.of(lambda a: jnp.sign(beta) * g(beta * a), proposal)
        solver, onwards = inverse_bfgs.step(old, point)
        downhill = jnp.where(point.usable, -point.normal, scattered_directions(1, proposal.size)[0])
        if single_step:
            solver, onwards = old._replace(base=point), downhill
        else:
            # A point where g is undefined is left for one nearer the last good one.
            unusable = old._replace(base=select(old.base.usable, old.base, point))
            solver, onwards = select(point.usable, (solver, onwards), (unusable, proposal + old.base.u))
        solver, onwards = select(at_origin, (old, downhill), (solver, onwards))
        base = solver.base
        enough = jnp.maximum(tol, jnp.minimum(0.3 * jnp.sign(beta) * base.distance, 0.3))
        done = ~at_origin & (single_step | ~(angle(base) > enough))
        return Track(onwards / norm(onwards), solver), done, calls + 1

    solver = track.solver._replace(base=Point.unknown(0 * track.proposal))
    start = Track(track.proposal, solver), jnp.array(False), jnp.zeros((), int)
    track, _, calls = lax.while_loop(lambda state: ~state[1] & (state[2] < _MAX_CALLS), step, start)
    base = track.solver.base
    gain = base.gradient_norm * dot(reject(base.normal, base.u), base.u - track.proposal) / 2
    fall = jnp.sign(beta) * jnp.maximum(gain, 0)
    return Mptp(base.u, jnp.sign(beta) * base.value, fall, angle(base), calls), track
