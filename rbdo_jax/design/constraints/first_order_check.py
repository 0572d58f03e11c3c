"""The final first-order check of one failure mode at a design.

Inverse FORM looks for the least g on the whole sphere ``|u| = β`` of the target. A failure region can lie
wholly inside a safe sphere, so FORM then looks for the design point, from the origin and from that MPTP.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.searches import design_point_over_branches, mptp_over_branches
from rbdo_jax.approximation.search.options import MAX_ITER, TOL
from rbdo_jax.approximation.search.solvers import bounded_sqp, inverse_bfgs
from rbdo_jax.design.constraints.active_branches import CriticalBranches, critical_among
from rbdo_jax.design.problem.problem import AtDesign
from rbdo_jax.evaluation.branches import branches_of
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.tracing.pytree import select

BETA_TOLERANCE = 1e-3  # an index this near to its target meets it
# Both searches end at stationary values, so the errors of those are the square of this angle.
_ANGLE, _MAX_STEPS = 1e-4, 300


class DesignPoint(NamedTuple):
    """``beta`` is infinite for a mode with no design point, and NaN if FORM failed."""

    beta: Array
    u: Array
    gradient_norm: Array


class ModeCheck(NamedTuple):
    """What both searches found."""

    code: Array  # the status of inverse FORM
    margin: Array  # the performance measure, as a distance in u
    direction: Array  # of the MPTP
    point: DesignPoint
    cost: Array  # the limit-state calls, and the derivatives among them
    critical: CriticalBranches | None = None


def nearest_design_point(g: Scalar, known: DesignPoint, thorough: bool) -> tuple[DesignPoint, Array]:
    """The nearest of ``known`` and the ends of FORM from the origin and from ``known.u``; and the calls.

    Unless it is ``thorough``, it searches less widely, and skips a second search that is likely to repeat the
    first. The caller gives an infinite index its sign.
    """
    tol, limit = map(jnp.array, (TOL, MAX_ITER) if thorough else (_ANGLE, _MAX_STEPS))
    look_around, radius = thorough or branches_of(g) is not None, norm(known.u)

    def search(state: tuple[Array, DesignPoint, Array, Array]) -> tuple[Array, DesignPoint, Array, Array]:
        turn, best, cost, absent = state
        found = design_point_over_branches(g, bounded_sqp, turn * known.u, tol, limit, look_around)
        point, converged, branching = found.point, found.code == Code.CONVERGED, found.branching
        # One branch's gradient says nothing of how a corner moves.
        size = jnp.where(branching.corner.is_kink if branching else False, jnp.nan, point.gradient_norm)
        nearer = converged & ~(jnp.abs(point.beta) > jnp.abs(best.beta) - 1e-6)
        best = select(nearer, DesignPoint(point.beta, point.foot, size), best)
        same = (jnp.abs(dot(point.normal, known.u)) > 0.9 * radius) & (dot(point.u, known.u) >= 0)
        enough = (converged & (same | (branching is not None))) | ~jnp.isnan(known.beta)
        turn += jnp.where((enough & (not thorough)) | (radius == 0), 2, 1)
        cost += jnp.stack([found.n_calls, found.n_grads])
        return turn, best, cost, absent & (found.code == Code.NO_DESIGN_POINT)

    start = jnp.zeros((), int), known, jnp.zeros(2, int), jnp.array(True)
    _, best, cost, absent = lax.while_loop(lambda state: state[0] < 2, search, start)
    return best._replace(beta=jnp.where(jnp.isnan(best.beta) & absent, jnp.inf, best.beta)), cost


def check_mode(g: Scalar, target: Array, direction: Array, branches: int = 0) -> ModeCheck:
    """Both searches. Of a mode with branches, it also lists the ``branches`` most critical."""
    probes, tol, limit = min(4 * direction.size, 32), jnp.array(_ANGLE), jnp.array(_MAX_STEPS)
    found = mptp_over_branches(g, inverse_bfgs, target, direction, True, tol, limit, probes)
    mptp, radius = found.point, jnp.maximum(jnp.abs(target), 1e-30)
    margin = mptp.value * radius / mptp.gradient_norm
    # A sphere that touches the limit-state surface gives a design point for free.
    touches = (found.code == Code.CONVERGED) & (abs(margin) < BETA_TOLERANCE) & (dot(mptp.normal, mptp.u) < 0)
    known = jnp.where(touches, target + margin, jnp.nan), target * mptp.u, mptp.gradient_norm / radius
    point, cost = nearest_design_point(g, DesignPoint(*known), thorough=False)
    point = point._replace(beta=point.beta * jnp.where(jnp.isinf(point.beta), jnp.sign(mptp.value), 1.0))
    seen = found.branching and found.branching.seen
    critical = critical_among(seen, target, branches) if seen and branches else None
    cost += jnp.stack([found.n_calls, found.n_grads])
    return ModeCheck(found.code, margin, mptp.u, point, cost, critical)


def check_modes(at: AtDesign, directions: Array, branches: int = 0) -> ModeCheck:
    """``check_mode`` for all modes of a problem, each from its own direction."""
    modes = jnp.arange(len(directions))
    return lax.map(lambda i: check_mode(at.model.mode(i), at.targets[i], directions[i], branches), modes)
