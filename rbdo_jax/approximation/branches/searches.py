"""The searches of FORM and inverse FORM, started from whichever branch or corner could be the worst."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.corners import Corner, no_corner
from rbdo_jax.approximation.branches.cut_sets import Corners, find_corners
from rbdo_jax.approximation.branches.screening import Aim, Screening, screen
from rbdo_jax.approximation.search.form_search import find_design_point, is_nearer, polished, value_at_origin
from rbdo_jax.approximation.search.inverse_form_search import MAX_PROBES, find_mptp
from rbdo_jax.approximation.search.loop import Found, Point, Solver
from rbdo_jax.evaluation.branches import Branches, branches_of
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import norm
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.mvn.half_spaces import rough_gain
from rbdo_kernels.tracing.pytree import first_match, select

# Corners that are this much farther in β still add to the probability.
_NEAR, _CORNERS_COUNTED = 1.0, 16
# Branches whose screening did not settle are searched one by one, up to this many.
_POLISHING_STEPS, _MOST_RIVALS, _ON_SURFACE = 50, 64, 1e-4


class Branching(NamedTuple):
    """What a search learnt besides its point. That is the corner, if the corner ``is_kink``."""

    corner: Corner
    side: Array
    factor: Array | None = None  # Pf of all branches together, over that of the point's own plane
    seen: Screening | None = None


def side_of(g: Scalar, dimension: int) -> Array:
    """1 if the origin is safe, and otherwise -1."""
    return jnp.where(value_at_origin(g, dimension) > 0, 1.0, -1.0)


def point_of(corner: Corner, side: Array) -> Point:
    """A corner as a point of a surface that is perpendicular to it."""
    return Point(corner.u, jnp.zeros(()), -side * corner.u / norm(corner.u), corner.gradient_norm)


def _first(corners: Corners) -> Corner:
    return jax.tree.map(lambda leaf: leaf[0], corners.found)


def _not_searched(start: Array) -> Found:
    zero = jnp.zeros((), int)
    return Found(Point.unknown(start), zero + Code.STALLED, zero, zero)


def start_on(branches: Branches, seen: Screening, place: Array, tol: Array) -> tuple[Array, Array]:
    """A point a hair beyond one branch's design point, and the calls.

    Short of it, the mode might be another branch that is further from failing but has smaller units.
    """
    foot = -seen.distance[place] * seen.normal[place]
    steps = jnp.where(seen.suffices[place], _POLISHING_STEPS, 0)
    run = polished(branches.branch(seen.branch[place]), foot, tol, steps)
    return jnp.where(run.code == Code.CONVERGED, run.point.foot, foot) * (1 + 1e-9), run.n_calls


def _nearest_branch(branches: Branches, seen: Screening, tol: Array) -> tuple[Array, Array, Array]:
    """Its place, ``start_on`` it, and the calls. An unsettled plane may be nearer than its branch."""
    places = jnp.argsort(~seen.suffices, stable=True)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        tried, best, start, radius, calls = state
        u, steps = start_on(branches, seen, places[tried], tol)
        point = Point.of(branches.branch(seen.branch[places[tried]]), u)
        own = jnp.where(abs(point.distance) < _ON_SURFACE, norm(u), jnp.inf)
        kept = select((tried == 0) | (own < radius), (places[tried], u, own), (best, start, radius))
        return tried + 1, *kept, calls + steps + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        tried, radius = state[0], state[3]
        could_be_nearer = seen.level[places[tried]] < radius * (1 - _ON_SURFACE)
        return (tried == 0) | (could_be_nearer & (tried < jnp.minimum(seen.suffices.sum(), _MOST_RIVALS)))

    zero = jnp.zeros((), int)
    begun: tuple[Array, ...] = zero, zero, seen.normal[0], jnp.array(jnp.inf), zero
    _, best, start, _, calls = lax.while_loop(goes_on, attempt, begun)
    return best, start, calls


def branch_factor(seen: Screening, left_out: Array, corners: Corner, point: Point) -> Array:
    """Each corner counts as the half-space beyond it, as in FORM itself."""
    counts = corners.is_kink & (norm(corners.u - point.u) > 1e-3)
    normals = jnp.concatenate([seen.normal, corners.u / -jnp.maximum(corners.level, 1e-300)[:, None]])
    suffices = seen.suffices & (jnp.arange(len(seen.suffices)) != left_out)
    levels = jnp.concatenate(
        [jnp.where(suffices, seen.level, jnp.inf), jnp.where(counts, corners.level, jnp.inf)]
    )
    factor = rough_gain(normals, levels, point.normal, jnp.maximum(point.beta, 0))
    return jnp.where(point.beta > 0, factor, 1.0)


def design_point_over_branches(
    g: Scalar, solver: Solver, start: Array, tol: Array, max_iter: Array, look_around: bool
) -> Found:
    """``find_design_point`` over all branches. Without ``look_around``, it keeps to the start if it can."""
    if (branches := branches_of(g)) is None:
        return find_design_point(g, solver, start, tol, max_iter, look_around)[0]
    aim = Aim(side := side_of(g, start.size))
    seen = screen(branches, aim)
    corners = find_corners(branches, aim, seen, tol, _NEAR, min(len(seen.level), _CORNERS_COUNTED))
    corner, best = _first(corners), jnp.argmax(seen.suffices)
    is_branch = seen.suffices[best] & (seen.level[best] <= corner.level)
    calls, decided = corners.n_calls, jnp.array(False)
    if look_around:
        best, own, steps = _nearest_branch(branches, seen, tol)
        start = first_match([is_branch, jnp.isfinite(corner.level)], [own, corner.u * (1 + 1e-9)], start)
        calls, decided = calls + steps, corner.is_kink & ~is_branch
    found, across = lax.cond(
        decided,
        lambda: (_not_searched(start), jnp.array(jnp.inf)),
        lambda: find_design_point(g, solver, start, tol, jnp.where(decided, 0, max_iter), look_around),
    )
    converged = found.code == Code.CONVERGED
    is_kink = corner.is_kink & (~converged | (look_around & is_nearer(corner.level, norm(found.point.u))))
    point = select(is_kink, point_of(corner, side), found.point)
    beaten = is_nearer(jnp.minimum(corners.witness if look_around else jnp.inf, across), norm(point.u))
    code = jnp.where(converged | is_kink, jnp.where(beaten, Code.NOT_A_MINIMUM, Code.CONVERGED), found.code)
    same = norm(seen.normal[best] - side * point.normal) < 0.3
    factor = branch_factor(seen, jnp.where(same & ~is_kink, best, -1), corners.found, point)
    return Found(
        point,
        code.astype(int),
        found.n_calls + seen.n_calls + calls,
        found.n_grads + seen.n_grads + calls,
        Branching(corner._replace(is_kink=is_kink), side, factor),
    )


def mptp_over_branches(
    g: Scalar,
    solver: Solver,
    beta: Array,
    start: Array,
    explore: Array | bool,
    tol: Array,
    max_iter: Array,
    most_probes: int = MAX_PROBES,
) -> Found:
    """``find_mptp`` over all branches. Without ``explore``, they are asked only if the search fails."""
    if (branches := branches_of(g)) is None:
        return find_mptp(g, solver, beta, start, explore, tol, max_iter, most_probes)
    side, radius = jnp.where(beta < 0, -1.0, 1.0), jnp.abs(beta)
    aim = Aim(side, radius)

    def ask() -> tuple[Screening, Corners]:
        seen = screen(branches, aim)
        return seen, find_corners(branches, aim, seen, tol)

    def search(state: tuple[Found, Array]) -> tuple[Found, Array]:
        before, turn = state
        explores = explore | (turn > 0)
        seen, corners = lax.cond(explores & (radius > 0), ask, lambda: unasked)
        corner, best = _first(corners), jnp.argmax(seen.suffices)
        is_branch = seen.suffices[best] & (seen.level[best] <= corner.level)
        hint = jnp.where(is_branch, -side * seen.normal[best], corner.u / beta)
        level = jnp.where(is_branch, seen.level[best], corner.level)
        given = (
            (norm(start) > 0) & explores & (side * g(beta * start / jnp.maximum(norm(start), 1e-300)) < level)
        )
        first = jnp.where(jnp.isfinite(level) & ~given, hint, start)
        decided = corner.is_kink & ~is_branch
        limit = jnp.where(decided, 0, max_iter)
        found = lax.cond(
            decided,
            lambda: _not_searched(start),
            lambda: find_mptp(g, solver, beta, first, explores, tol, limit, most_probes),
        )
        converged = found.code == Code.CONVERGED
        is_kink = corner.is_kink & (~converged | (corner.level < side * found.point.value))
        direction = corner.u / beta
        point = select(
            is_kink,
            Point(direction, side * corner.level, -direction, radius * corner.gradient_norm),
            found.point,
        )
        beaten = corners.witness < side * point.value - 1e-5 * point.gradient_norm
        code = jnp.where(
            converged | is_kink, jnp.where(beaten, Code.NOT_A_MINIMUM, Code.CONVERGED), found.code
        )
        calls = before.n_calls + found.n_calls + seen.n_calls + corners.n_calls + 1
        grads = before.n_grads + found.n_grads + seen.n_grads + corners.n_calls
        branching = Branching(corner._replace(is_kink=is_kink), side, None, seen)
        return Found(point, code.astype(int), calls, grads, branching), jnp.where(explores, 2, 1)

    blank = jax.tree.map(lambda form: jnp.zeros(form.shape, form.dtype), jax.eval_shape(ask))
    corner = no_corner(branches)
    unasked = (
        blank[0],
        Corners(jax.tree.map(lambda leaf: leaf[None], corner), corner.level, blank[1].n_calls, corner.level),
    )
    begun = _not_searched(start)._replace(branching=Branching(corner, side, None, blank[0]))
    return lax.while_loop(
        lambda state: (state[0].code != Code.CONVERGED) & (state[1] < 2), search, (begun, jnp.zeros((), int))
    )[0]
