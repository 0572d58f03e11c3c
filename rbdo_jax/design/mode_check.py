"""The full first-order check of one mode at a design."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.lowest_point import lowest_point
from rbdo_jax.approximation.nearest_point import nearest_point
from rbdo_jax.approximation.solvers import auto, sphere
from rbdo_jax.core.status import Code
from rbdo_kernels.derivatives import Scalar
from rbdo_kernels.pytree import first_match, select
from rbdo_kernels.vectors import dot, norm

# In units of β. Both searches' values are stationary, so their errors are the squares of these angles.
BETA_TOLERANCE = 1e-3
_SPHERE_TOL, _FORM_TOL, _MAX_ITER = 1e-4, 1e-4, 300


class ModeCheck(NamedTuple):
    """``beta`` is infinite for a mode with no design point, and NaN if FORM failed."""

    code: Array  # of the search of the sphere
    margin: Array  # its least g, as a distance in u
    direction: Array
    beta: Array
    u: Array
    slope: Array
    cost: Array  # calls, and derivatives among them


def check_mode(g: Scalar, target: Array, direction: Array) -> ModeCheck:
    """Search the whole sphere, and then for the nearest failure, which may lie inside it."""
    probes, limit = min(4 * direction.size, 32), jnp.array(_MAX_ITER)
    lowest = lowest_point(g, sphere, target, direction, True, jnp.array(_SPHERE_TOL), limit, probes)
    low, radius = lowest.point, jnp.maximum(jnp.abs(target), 1e-30)
    margin = low.value * radius / low.slope
    # A sphere that touches the surface gives a design point for free.
    touches = (
        (lowest.code == Code.CONVERGED) & (jnp.abs(margin) < BETA_TOLERANCE) & (dot(low.normal, low.u) < 0)
    )
    known = jnp.where(touches, target + margin, jnp.nan), target * low.u, low.slope / radius

    def search(state: Any) -> Any:
        turn, best, cost, absent = state
        found, _ = nearest_point(g, auto, turn * target * low.u, jnp.array(_FORM_TOL), limit, False)
        point, converged = found.point, found.code == Code.CONVERGED
        nearer = converged & ~(jnp.abs(point.beta) > jnp.abs(best[0]) - 1e-6)
        best = select(nearer, (point.beta, point.foot, point.slope), best)
        # From the origin first. A search from the sphere follows unless it could only end at the same point.
        same = converged & (jnp.abs(dot(point.normal, low.u)) > 0.9) & (dot(point.u, target * low.u) >= 0)
        turn += jnp.where(same | touches | (norm(low.u) == 0), 2, 1)
        return (
            turn,
            best,
            cost + jnp.stack([found.n_calls, found.n_grads]),
            absent & (found.code == Code.NO_DESIGN_POINT),
        )

    start = jnp.zeros((), int), known, jnp.stack([lowest.n_calls, lowest.n_grads]), jnp.array(True)
    _, (beta, u, slope), cost, absent = lax.while_loop(lambda state: state[0] < 2, search, start)
    beta = first_match([jnp.isnan(beta) & absent], [jnp.sign(low.value) * jnp.inf], beta)
    return ModeCheck(lowest.code, margin, low.u, beta, u, slope, cost)
