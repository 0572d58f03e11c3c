"""The search for all design points, by tunnelling (as used by Kogiso, Nakagawa and Murotsu).

Two phases alternate. The minimisation phase is a local search. The tunnelling phase picks its next start
as the minimiser of

    T(a) = (d(a) / β - 0.9) / min_i |a - a_i|²

over a fixed set of rays ``a``, where ``d`` estimates the distance to the surface along a ray and ``β`` is
the best index so far. The poles ``a_i`` are the points found and the starts tried, so T is least where the
surface is near and nobody has looked. It ends after a run of starts that find nothing new.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.approximation.search import form_search
from rbdo_jax.approximation.search.form_search import MARGIN, is_across, is_nearer, value_at_origin
from rbdo_jax.approximation.search.loop import Found, Point, Solver
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import dot, norm, spread_directions
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.special.normal import log_ndtr
from rbdo_kernels.tracing.pytree import select

_STEPS_PER_START = 150  # after the first search, so that a bad start wastes few calls
_RADIUS_WITHOUT_A_POINT = 6.0  # where to survey if the first search failed; Φ(-6) is 1e-9
SAME_POINT = 1e-3  # relative to β; far above the error of a converged point
_MATTERS = 1e-6  # a point matters if its first-order Pf is at least this share of the nearest one's


class Points(NamedTuple):
    """Distinct local minima, nearest first; ``total`` of them are real. ``found.point`` is a stack."""

    found: Found
    total: Array


class _Tunnel(NamedTuple):
    points: Point
    radii: Array
    reach: Array  # d, for each ray
    pole_gaps: Array  # the denominator of T, for each ray
    nearest_across: Array
    next_start: Array
    first_code: Array
    n_calls: Array
    n_grads: Array
    starts: Array
    fruitless: Array


def _rays(dimension: int) -> np.ndarray:
    """Both ways along every axis, if there are not too many, and as many more directions between."""
    return spread_directions(min(max(32, 4 * dimension), 256), dimension)


def _crossings(g: Scalar, origin: Array, rays: Array, radius: Array) -> tuple[Array, Array]:
    """The secant estimate of d along each ray from one sphere, and whether each probe is across."""
    values = jax.vmap(lambda ray: g(radius * ray))(rays)
    reach = radius * origin / (origin - values)
    return jnp.where(reach > 0, reach, jnp.inf), is_across(origin, values)


def survey_calls(dimension: int) -> int:
    """The calls that ``tunnel_through`` makes outside its local searches."""
    return 3 * len(_rays(dimension)) + 1


def smooth_points(
    g: Scalar, solver: Solver, starts: Array, count: Array | int, tol: Array, max_iter: Array, capacity: int
) -> tuple[Points, Array]:
    """Up to ``capacity`` local minima of the distance, and the least radius at which failure was seen."""

    def search(start: Array, first: Array) -> tuple[Found, Array]:
        limit = jnp.where(first, max_iter, jnp.minimum(max_iter, _STEPS_PER_START))
        return form_search.find_design_point(g, solver, start, tol, limit, look_around=False)

    origin = value_at_origin(g, starts.shape[1])
    return tunnel_through(g, origin, search, starts, count, capacity, SAME_POINT, jnp.inf)


def confirmed(g: Scalar, points: Points, nearest_across: Array) -> Points:
    """The points, marked as not converged if a failure is known or found nearer than the first."""
    found, dimension = points.found, points.found.point.u.shape[1]
    rays, origin = jnp.asarray(_rays(dimension)), value_at_origin(g, dimension)
    nearest = jnp.where(found.code == Code.CONVERGED, norm(found.point.u[0]), 0.0)
    _, inside = _crossings(g, origin, rays, (1 - MARGIN) * nearest)
    beaten = (inside.any() & (nearest > 1e-6)) | is_nearer(nearest_across, nearest)
    code = jnp.where(beaten, Code.NOT_A_MINIMUM, found.code).astype(int)
    return points._replace(found=found._replace(code=code, n_calls=found.n_calls + len(rays)))


def how_many_matter(radii: Array) -> Array:
    """How many points have a probability that matters, given their distances in ascending order."""
    return jnp.sum(log_ndtr(-radii) >= log_ndtr(-radii[0]) + np.log(_MATTERS), where=jnp.isfinite(radii))


def tunnel_through(
    g: Scalar,
    origin: Array,
    search: Callable[[Array, Array], tuple[Found, Array]],
    starts: Array,
    count: Array | int,
    capacity: int,
    same_point: float,
    max_calls: Array | float,
) -> tuple[Points, Array]:
    """Tunnel with any local ``search(start, is_first)``. None starts once ``max_calls`` are spent.

    The first ``count`` of ``starts`` come before any of its own. ``origin`` is g at the origin. The second
    result is the least radius at which a point across was seen.
    """
    start = starts[0]
    rays = jnp.asarray(_rays(start.size))
    patience = min(len(rays), 8 + start.size, 24)

    def survey(tunnel: _Tunnel) -> _Tunnel:
        first = jnp.where(jnp.isfinite(tunnel.radii[0]), tunnel.radii[0], _RADIUS_WITHOUT_A_POINT)
        radii = jnp.array([first / 2, (1 - MARGIN) * first, first + 1.5])
        estimates, across = lax.map(lambda radius: _crossings(g, origin, rays, radius), radii)
        entry = jnp.where(across, radii[:, None], jnp.inf).min(axis=0)
        # A probe beyond the surface is itself the start: nearer in, another branch of g may rule.
        reach = jnp.minimum(entry, jnp.clip(estimates.min(axis=0), radii[-1], 3 * radii[-1]))
        nearest = jnp.minimum(tunnel.nearest_across, entry.min())
        return tunnel._replace(reach=reach, nearest_across=nearest, n_calls=tunnel.n_calls + estimates.size)

    def minimise(tunnel: _Tunnel) -> _Tunnel:
        first = tunnel.starts == 0
        found, nearest_across = search(tunnel.next_start, first)
        u, converged = found.point.u, found.code == Code.CONVERGED
        radius = norm(u)
        coincides = norm(tunnel.points.u - u) <= same_point * jnp.maximum(radius, 1)
        known = jnp.isfinite(tunnel.radii) & coincides
        new = converged & ~known.any() & (radius < (1 - MARGIN) * tunnel.radii[-1])
        radii = tunnel.radii.at[-1].set(jnp.where(new, radius, tunnel.radii[-1]))
        added = jax.tree.map(lambda stack, one: stack.at[-1].set(one), tunnel.points, found.point)
        points = select(new, added, tunnel.points)
        order = jnp.argsort(radii)
        gaps = jnp.fmin(tunnel.pole_gaps, 2 - 2 * dot(rays, tunnel.next_start / norm(tunnel.next_start)))
        tunnel = tunnel._replace(
            points=jax.tree.map(lambda leaf: leaf[order], points),
            radii=radii[order],
            pole_gaps=jnp.where(converged, jnp.fmin(gaps, 2 - 2 * dot(rays, u / radius)), gaps),
            nearest_across=jnp.minimum(tunnel.nearest_across, nearest_across),
            first_code=jnp.where(first, found.code, tunnel.first_code),
            n_calls=tunnel.n_calls + found.n_calls,
            n_grads=tunnel.n_grads + found.n_grads,
            starts=tunnel.starts + 1,
            fruitless=jnp.where(new | (tunnel.starts + 1 < count), 0, tunnel.fruitless + 1),
        )
        tunnel = lax.cond(first, survey, lambda same: same, tunnel)

        best = jnp.maximum(jnp.minimum(tunnel.radii[0], tunnel.reach.min()), 1e-9)
        ray = jnp.argmin((tunnel.reach / best - 0.9) / jnp.maximum(tunnel.pole_gaps, 1e-12))
        own = rays[ray] * jnp.minimum(tunnel.reach[ray], best + 3)
        given = starts[jnp.minimum(tunnel.starts, len(starts) - 1)]
        return tunnel._replace(next_start=jnp.where(tunnel.starts < count, given, own))

    def goes_on(tunnel: _Tunnel) -> Array:
        unexplained = is_nearer(tunnel.nearest_across, tunnel.radii[0])
        hopeful = tunnel.fruitless < jnp.where(unexplained, 2 * patience, patience)
        affordable = (tunnel.starts < 4 * capacity + 3 * patience) & (tunnel.n_calls < max_calls)
        return hopeful & affordable & ~jnp.isnan(origin)

    zero = jnp.array(0)
    begun = _Tunnel(
        points=jax.tree.map(lambda leaf: jnp.stack([leaf] * capacity), Point.unknown(start)),
        radii=jnp.full(capacity, jnp.inf),
        reach=jnp.full(len(rays), jnp.inf),
        pole_gaps=jnp.full(len(rays), jnp.inf),
        nearest_across=jnp.array(jnp.inf),
        next_start=start,
        first_code=zero + Code.NAN_LIMIT_STATE,  # stands if g is NaN at the origin, when nothing is tried
        n_calls=zero + 1,
        n_grads=zero,
        starts=zero,
        fruitless=zero,
    )
    end = lax.while_loop(goes_on, minimise, begun)

    code = jnp.where(jnp.isfinite(end.radii[0]), Code.CONVERGED, end.first_code).astype(int)
    found = Found(end.points, code, end.n_calls, end.n_grads)
    return Points(found, how_many_matter(end.radii)), end.nearest_across
