"""All corners that matter: a search from each branch, and then from the failures still unexplained."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches import corners as growth
from rbdo_jax.approximation.branches.corners import ENDED, PAST, Corner, Growth, Meeting, no_corner
from rbdo_jax.approximation.branches.rays import RAY_CALLS, Rays, cast_rays
from rbdo_jax.approximation.branches.screening import Aim, Screening
from rbdo_jax.evaluation.branches import Branches
from rbdo_kernels.arrays.vectors import norm
from rbdo_kernels.branches.cases import GREATEST, MIXED
from rbdo_kernels.tracing.pytree import select

# Each try is a whole search, so a system with more corners is left to the samplers that need none.
MOST_CORNERS, _MOST_TRIES = 128, 64
_SAME_POINT = 1e-3


class Corners(NamedTuple):
    """A stack of them, the most dangerous first."""

    found: Corner
    witness: Array  # the least level that was seen, confirmed or not; -inf if some branches were not tried
    n_calls: Array
    overflow: Array  # from about this level on, corners were left out; -inf for want of calls


def _with_end(branches: Branches, aim: Aim, corners: Corners, end: Growth) -> tuple[Corners, Array, Array]:
    """The corners with the end of one more search; whether that point is new; and whether it is a corner."""
    known, u, ended = corners.found, end.base.u[0], end.outcome == ENDED
    level = jnp.where(ended, norm(u) if aim.radius is None else end.level, jnp.inf)
    is_new = ended & ~jnp.any((norm(known.u - u) < _SAME_POINT) & jnp.isfinite(known.level))
    holds, checks = lax.cond(
        is_new, lambda: growth.is_minimum(branches, aim, end), lambda: (jnp.array(False), jnp.zeros((), int))
    )
    is_branch = Meeting(branches.g.model, end.members, aim.side, end.level).is_branch
    gradient_norm = norm(u) / jnp.sum(end.multipliers / end.base.gradient_norm, where=is_branch)
    active, main = end.multipliers > 0, end.members[jnp.argmax(end.multipliers)]
    is_kink = holds & jnp.any(active & (~is_branch | (end.members != main)))
    new = Corner(u, jnp.where(holds, level, jnp.inf), end.members, active, gradient_norm, is_kink)
    both = jax.tree.map(lambda old, one: jnp.concatenate([old, one[None]]), known, new)
    order = jnp.argsort(both.level)
    found = jax.tree.map(lambda leaf: leaf[order[:-1]], both)
    calls = corners.n_calls + end.calls + checks
    overflow = jnp.minimum(corners.overflow, both.level[order[-1]])
    return Corners(found, jnp.minimum(corners.witness, level), calls, overflow), is_new, holds


def _remaining(aim: Aim, seen: Screening, corners: Corners) -> Aim:
    return aim._replace(max_calls=aim.max_calls - seen.n_calls - corners.n_calls)


def find_corners(
    branches: Branches, aim: Aim, seen: Screening, tol: Array, window: float = 0.0, capacity: int = 1
) -> Corners:
    """Search from each branch that does not suffice, if it could come within ``window`` of the best."""
    tol, best_alone = jnp.minimum(tol, 0.1 * PAST), jnp.min(seen.level, where=seen.suffices, initial=jnp.inf)

    def bound(corners: Corners) -> Array:
        best = jnp.minimum(best_alone, corners.found.level[0])
        return best + window - 1e-7 * jnp.abs(jnp.where(best < jnp.inf, best, 0))

    def waiting(state: tuple[Corners, Array, Array]) -> Array:
        return (state[1] > 0) & (seen.level < bound(state[0]))

    def attempt(state: tuple[Corners, Array, Array]) -> tuple[Corners, Array, Array]:
        corners, untried, tries = state
        # A branch that is itself a choice goes first, since its corner explains its members.
        place = jnp.argmax(waiting(state) * (2 - branches.is_smooth(seen.branch)))
        swaps = untried[place] > 1
        end = growth.grown(branches, _remaining(aim, seen, corners), seen, place, swaps, tol, bound(corners))
        corners, is_new, holds = _with_end(branches, aim, corners, end)
        # If all branches must fail, there is only one corner. With a guard, a member may lead elsewhere.
        explained = (aim.side * branches.kind == GREATEST) & holds
        if not branches.table.is_guarded:
            explained |= holds & jnp.isin(branches.place(seen.branch), end.members)
        # If a swap led nowhere, the branch gets a second try without.
        again = end.swapped & (is_new | (end.outcome != ENDED)) & ~holds
        return corners, jnp.where(explained, 0, untried).at[place].set(again), tries + 1

    zero, none = jnp.zeros((), int), jnp.array(jnp.inf)
    blank = jax.tree.map(lambda leaf: jnp.stack([leaf] * capacity), no_corner(branches))
    begun = Corners(blank, none, zero, none), jnp.where(seen.suffices, 0, 2), zero

    def goes_on(state: tuple[Corners, Array, Array]) -> Array:
        return (
            waiting(state).any() & (state[2] < _MOST_TRIES) & (_remaining(aim, seen, state[0]).max_calls > 0)
        )

    end = lax.while_loop(goes_on, attempt, begun)
    corners = end[0]
    unexamined = waiting(end) & (seen.level < jnp.minimum(best_alone, corners.found.level[0]))
    return corners._replace(witness=jnp.where(unexamined.any(), -jnp.inf, corners.witness))


def all_corners(branches: Branches, aim: Aim, seen: Screening, tol: Array, window: float) -> Corners:
    """``find_corners``, and then those that its searches passed by."""
    if MIXED not in branches.table.kinds:  # a series or a parallel system has no others
        return find_corners(branches, aim, seen, tol, window, min(len(seen.level), MOST_CORNERS))
    corners, tol = find_corners(branches, aim, seen, tol, window, MOST_CORNERS), jnp.minimum(tol, 0.1 * PAST)

    def cut_set(members: Array) -> Array:
        own, guards = branches.place(seen.branch), branches.place(seen.branch, 2)
        return jnp.isin(own, members) | jnp.isin(guards, members)

    def attempt(state: tuple[Corners, Rays, Array, Array]) -> tuple[Corners, Rays, Array, Array]:
        corners, rays, tries, lately = state
        ray = jnp.argmax(rays.unexplained)
        guide = rays.points[ray]
        place = jnp.argmax(seen.branch == growth.taken_at(branches, branches.g(guide), guide))
        left = _remaining(aim, seen, corners)
        end = growth.grown(branches, left, seen, place, jnp.array(False), tol, jnp.array(jnp.inf), guide)
        corners, _, holds = _with_end(branches, aim, corners, end)
        rays = rays._replace(unexplained=rays.unexplained.at[ray].set(False))
        rays = select(end.outcome == ENDED, rays.explained_by(cut_set(end.members)), rays)
        lately = jnp.minimum(lately + 0.05, jnp.where(holds, norm(end.base.u[0]), jnp.inf))
        return corners, rays, tries + 1, lately

    best = jnp.minimum(jnp.min(seen.level, where=seen.suffices, initial=jnp.inf), corners.found.level[0])
    matters = jnp.any(corners.found.is_kink & (corners.found.level < best + window)) & (aim.side > 0)
    affordable = _remaining(aim, seen, corners).max_calls > RAY_CALLS
    rays = lax.cond(matters & affordable, lambda: cast_rays(branches, seen, best), lambda: Rays.none(seen))
    corners = corners._replace(n_calls=corners.n_calls + RAY_CALLS * (matters & affordable))
    known = jax.vmap(lambda members: rays.explained_by(cut_set(members)).unexplained)(corners.found.members)
    rays = rays._replace(
        unexplained=rays.unexplained & known.all(0, where=corners.found.level[:, None] < jnp.inf)
    )

    def goes_on(state: tuple[Corners, Rays, Array, Array]) -> Array:
        allowed = (state[2] < MOST_CORNERS + _MOST_TRIES) & (_remaining(aim, seen, state[0]).max_calls > 0)
        return allowed & state[1].unexplained.any()

    begun = corners, rays, jnp.zeros((), int), jnp.array(jnp.inf)
    corners, rays, _, lately = lax.while_loop(goes_on, attempt, begun)
    # If the tries ran out, the corners still missing are about as near as the last that were found.
    overflow = jnp.minimum(corners.overflow, jnp.where(rays.unexplained.any(), lately, jnp.inf))
    return corners._replace(overflow=jnp.where(matters & ~affordable, -jnp.inf, overflow))
