"""The design points of all branches and corners of a mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.corners import no_corner
from rbdo_jax.approximation.branches.cut_sets import all_corners
from rbdo_jax.approximation.branches.screening import FARTHEST, Aim, calls_beside_rounds, screen
from rbdo_jax.approximation.branches.searches import Branching, branch_factor, point_of, side_of, start_on
from rbdo_jax.approximation.search.loop import Found, Solver
from rbdo_jax.approximation.search.tunneling import Points, confirmed, how_many_matter, smooth_points
from rbdo_jax.evaluation.branches import Branches, branches_of
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import norm
from rbdo_kernels.autodiff.derivatives import Scalar

# So much farther in β, a point has at most a millionth of the probability, or a thousandth from β = 2.
_ANY_SHARE, _SOME_SHARE = 4.0, 2.2
_LAST_CORNER = 60  # calls kept back to check a corner, beside two for each input


def all_points(g: Scalar, solver: Solver, start: Array, tol: Array, max_iter: Array, capacity: int) -> Points:
    """Up to ``capacity`` local minima of the distance. It converges unless a nearer failure is known."""
    if (branches := branches_of(g)) is None:
        return confirmed(g, *smooth_points(g, solver, start[None], 1, tol, max_iter, capacity))
    aim = Aim(side := side_of(g, start.size))
    seen = screen(branches, aim, _ANY_SHARE)
    corners = all_corners(branches, aim, seen, tol, _ANY_SHARE)
    places = jnp.argsort(~seen.suffices, stable=True)[: 2 * capacity]
    on_branches, steps = lax.map(lambda place: start_on(branches, seen, place, tol), places)
    starts = jnp.concatenate([on_branches, corners.found.u * (1 + 1e-9), start[None]])
    levels = jnp.where(seen.suffices[places], seen.level[places], jnp.inf)
    levels = jnp.concatenate([levels, jnp.where(corners.found.is_kink, jnp.inf, corners.found.level)])
    useful = jnp.append(levels < levels.min() + _ANY_SHARE, True)
    starts = starts[jnp.argsort(~useful, stable=True)]
    (found, total), across = smooth_points(g, solver, starts, useful.sum(), tol, max_iter, capacity)

    kinks = jnp.where(corners.found.is_kink, corners.found.level, jnp.inf)
    radii = jnp.concatenate([jnp.where(jnp.arange(capacity) < total, norm(found.point.u), jnp.inf), kinks])
    order = jnp.argsort(radii)[:capacity]
    smooth = found.point, jax.tree.map(lambda leaf: jnp.stack([leaf] * capacity), no_corner(branches))
    kinked = jax.vmap(point_of, (0, None))(corners.found, side), corners.found
    point, corner = jax.tree.map(lambda *both: jnp.concatenate(both)[order], smooth, kinked)
    nearest = jax.tree.map(lambda leaf: leaf[0], point)
    factor = branch_factor(seen, jnp.array(-1), corners.found, nearest)
    calls = corners.n_calls + steps.sum()
    found = Found(
        point,
        jnp.where(jnp.isfinite(radii.min()), Code.CONVERGED, found.code).astype(int),
        found.n_calls + seen.n_calls + calls,
        found.n_grads + seen.n_grads + calls,
        Branching(corner, jnp.full(capacity, side), jnp.full(capacity, factor)),
    )
    return confirmed(g, Points(found, how_many_matter(radii[order])), jnp.minimum(across, corners.witness))


class BranchPoints(NamedTuple):
    """``radii`` are infinite for empty places. Points from the radius ``overflow`` on were left out."""

    u: Array
    radii: Array
    overflow: Array  # -inf if the calls ran out
    n_calls: Array
    n_grads: Array


def branch_points(branches: Branches, max_calls: Array) -> BranchPoints:
    """The rough design points that matter to a sampler. There are none if the origin fails."""
    dimension = branches.g.model.layout.dimension
    allowed = max_calls - calls_beside_rounds(branches) - _LAST_CORNER - 2 * dimension

    @jax.jit  # so that it is traced once, for its shapes and for the cond
    def search() -> BranchPoints:
        aim = Aim(jnp.ones(()), max_calls=allowed)
        seen = screen(branches, aim, _SOME_SHARE)
        corners = all_corners(branches, aim, seen, jnp.array(1e-6), _SOME_SHARE)
        u = jnp.concatenate([-seen.distance[:, None] * seen.normal, corners.found.u])
        radii = jnp.concatenate([jnp.where(seen.suffices, seen.level, jnp.inf), corners.found.level])
        counts = (radii > 0) & (radii < jnp.minimum(radii.min() + _ANY_SHARE, FARTHEST))
        counts &= side_of(branches.g, dimension) > 0
        last = seen.level[-1] if len(seen.level) < len(branches.numbers) else jnp.inf
        calls, grads = seen.n_calls + corners.n_calls, seen.n_grads + corners.n_calls
        overflow = jnp.where(calls < allowed, jnp.minimum(last, corners.overflow), -jnp.inf)
        u, radii = jnp.where(counts[:, None], u, 0.0), jnp.where(counts, radii, jnp.inf)
        return BranchPoints(u, radii, overflow, calls, grads)

    none = jax.tree.map(lambda form: jnp.zeros(form.shape, form.dtype), jax.eval_shape(search))
    none = none._replace(radii=none.radii + jnp.inf, overflow=none.overflow - jnp.inf)
    return lax.cond(allowed > 0, search, lambda: none)
