"""The opening of the default search: HL-RF steps with a secant correction (Anderson, 1965).

A step costs a fraction of one of SQP, and on a mildly curved surface it needs no more of them. It has
no safeguard, so it stops as soon as its residual fails to shrink, and SQP goes on from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.search.loop import FIRST_RADIUS, Point, bent
from rbdo_kernels.arrays.vectors import dot
from rbdo_kernels.autodiff.derivatives import Scalar, value_and_gradient

_MAX_STEPS = 16  # a search that needs more is better left to SQP
_CONTRACTION = 0.9  # each residual must be below this share of the last, or the steps may be cycling


class _State(NamedTuple):
    u: Array
    value: Array
    gradient: Array
    residual: Array
    squared: Array
    previous: Array
    proposal: Array
    shrinking: Array
    calls: Array


def opening(g: Scalar, start: Array, tol: Array, max_calls: Array) -> tuple[Point, Array]:
    """The best point and the calls made. If the last step went wrong, only the point's ``u`` is known."""

    def step(old: _State) -> _State:
        u = old.proposal
        value, gradient = value_and_gradient(g, u)
        residual = (dot(gradient, u) - value) / dot(gradient, gradient) * gradient - u
        squared = dot(residual, residual)
        change = residual - old.residual
        # The first step, all the way from the origin, says little about the curvature at the end.
        overlap = jnp.where(old.calls < 2, 0.0, dot(change, residual))
        weight = overlap / jnp.maximum(dot(change, change), 1e-300)
        move = residual - weight * (u - old.u + change)
        length = jnp.sqrt(dot(move, move))
        proposal = bent(u + move * jnp.minimum(1, FIRST_RADIUS / length), jnp.minimum(length, FIRST_RADIUS))
        shrinking = squared < _CONTRACTION**2 * old.squared
        return _State(u, value, gradient, residual, squared, old.u, proposal, shrinking, old.calls + 1)

    def goes_on(state: _State) -> Array:
        # The driver's residual is the sum of two perpendicular parts, so at most √2 times this one.
        unfinished = 2 * state.squared > tol**2 * jnp.maximum(1, dot(state.u, state.u))
        return state.shrinking & unfinished & (state.calls < jnp.minimum(_MAX_STEPS, max_calls))

    zeros, infinite = jnp.zeros_like(start), jnp.array(jnp.inf)
    begun = _State(start, infinite, zeros, zeros, infinite, start, start, jnp.array(True), jnp.array(0))
    end = lax.while_loop(goes_on, step, begun)
    u = jnp.where(end.shrinking, end.u, end.previous)
    return Point.at(u, jnp.where(end.shrinking, end.value, jnp.nan), end.gradient), end.calls
