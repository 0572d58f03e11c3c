"""The full first-order check of one mode at a design."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.searches import design_point_over_branches, mptp_over_branches
from rbdo_jax.approximation.search.solvers import bounded_sqp, inverse_bfgs
from rbdo_jax.design.constraints.active_branches import critical_among
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.tracing.pytree import first_match, select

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
    critical: Any = None


def check_mode(g: Scalar, target: Array, direction: Array, critical: int = 0) -> ModeCheck:
    """Search the whole sphere, and then for the nearest failure, which may lie inside it.

    A mode with branches also gives so many ``critical``.
    """
    probes, limit = min(4 * direction.size, 32), jnp.array(_MAX_ITER)
    lowest = mptp_over_branches(
        g, inverse_bfgs, target, direction, True, jnp.array(_SPHERE_TOL), limit, probes
    )
    low, radius = lowest.point, jnp.maximum(jnp.abs(target), 1e-30)
    margin = low.value * radius / low.gradient_norm
    # A sphere that touches the surface gives a design point for free.
    touches = (
        (lowest.code == Code.CONVERGED) & (jnp.abs(margin) < BETA_TOLERANCE) & (dot(low.normal, low.u) < 0)
    )
    has_branches = lowest.branching is not None
    known = jnp.where(touches, target + margin, jnp.nan), target * low.u, low.gradient_norm / radius

    cost = jnp.stack([lowest.n_calls, lowest.n_grads])

    def search(state: Any) -> Any:
        turn, best, cost, absent = state
        start, tol = turn * target * low.u, jnp.array(_FORM_TOL)
        found = design_point_over_branches(g, bounded_sqp, start, tol, limit, look_around=has_branches)
        point, converged = found.point, found.code == Code.CONVERGED
        # One branch's gradient says nothing of how a corner moves.
        slope = jnp.where(has_branches and found.branching.corner.is_kink, jnp.nan, point.gradient_norm)
        nearer = converged & ~(jnp.abs(point.beta) > jnp.abs(best[0]) - 1e-6)
        best = select(nearer, (point.beta, point.foot, slope), best)
        # From the origin first. A search from the sphere follows unless it could only end at the same point.
        same = converged & (jnp.abs(dot(point.normal, low.u)) > 0.9) & (dot(point.u, target * low.u) >= 0)
        turn += jnp.where((has_branches & converged) | same | touches | (norm(low.u) == 0), 2, 1)
        return (
            turn,
            best,
            cost + jnp.stack([found.n_calls, found.n_grads]),
            absent & (found.code == Code.NO_DESIGN_POINT),
        )

    start = jnp.zeros((), int), known, cost, jnp.array(True)
    _, (beta, u, slope), cost, absent = lax.while_loop(lambda state: state[0] < 2, search, start)
    beta = first_match([jnp.isnan(beta) & absent], [jnp.sign(low.value) * jnp.inf], beta)
    at_risk = critical_among(lowest.branching.seen, target, critical) if has_branches and critical else None
    return ModeCheck(lowest.code, margin, low.u, beta, u, slope, cost, at_risk)
