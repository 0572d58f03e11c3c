"""A series system whose modes have branches, as a union of half-spaces or of polyhedra.

Each branch that matters is linearised at its own design point, and the branches of a corner at that corner.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.approximation.branches.corners import Corner, Meeting, corner_point, no_corner
from rbdo_jax.approximation.branches.cut_sets import all_corners
from rbdo_jax.approximation.branches.screening import Aim, Screening, screen
from rbdo_jax.approximation.form_result import FormResult
from rbdo_jax.approximation.search.form_search import polished
from rbdo_jax.approximation.search.options import Limits
from rbdo_jax.evaluation.branches import Branches
from rbdo_jax.evaluation.standard_space import StandardModel
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import norm
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.branches.cases import GREATEST, LEAST
from rbdo_kernels.special.normal import log_ndtr
from rbdo_kernels.tracing.pytree import first_match, is_traced, select

OUT_OF_REACH = 40.0  # Φ(-40) is 0 in float64
MOST_PLANES_IN_CORNERS = 200
_WINDOW = 2.5
# The share of the probability that the regions left out may hold.
_NEGLIGIBLE = 1e-4
# How many regions there is room for when their number is not known while tracing.
_TRACED_PLANES, _TRACED_CORNERS = 64, 12


class Regions(NamedTuple):
    """Region ``k`` is ``normals[k]·u >= levels[k]`` in every row."""

    normals: Array
    levels: Array
    code: Array
    n_calls: Array


class _Candidates(NamedTuple):
    points: Corner  # the nearest first; a branch alone is a corner with one member
    needed: Array
    widths: Array  # of each, how many distinct members it has
    cut_short: Array
    n_calls: Array


def _is_first(members: Array) -> Array:
    return ~jnp.tril(members[:, None] == members, -1).any(axis=1)


def _completed(branches: Branches, seen: Screening, corner: Corner) -> Corner:
    """If all branches must fail, those that do not bind at the corner still cut into the region."""
    places = branches.place(seen.branch)
    spare = jnp.isfinite(seen.level) & branches.is_smooth(seen.branch) & ~jnp.isin(places, corner.members)
    spare &= (branches.kind == GREATEST) & (norm(seen.normal) > 0)
    order = jnp.argsort(jnp.where(spare, -(seen.distance + seen.normal @ corner.u), jnp.inf))
    free = ~_is_first(corner.members) & ~corner.active
    source = order[jnp.clip(jnp.cumsum(free) - 1, 0, len(order) - 1)]
    return corner._replace(members=jnp.where(free & spare[source], places[source], corner.members))


def _of_mode(model: StandardModel, index: Array, own: FormResult, tol: Array) -> tuple[Corner, Array, Array]:
    branches, aim = Branches(model.mode(index)), Aim(jnp.ones(()))
    seen = screen(branches, aim, _WINDOW)
    blank = no_corner(branches)
    # If all branches must fail, none is a region by itself.
    seen = seen._replace(suffices=seen.suffices & (branches.kind != GREATEST))
    corners = all_corners(branches, aim, seen, tol, _WINDOW)

    def alone(place: Array, u: Array, level: Array) -> Corner:
        members = jnp.full_like(blank.members, place)
        return blank._replace(u=u, level=level, members=members, active=jnp.arange(len(members)) == 0)

    feet, levels = -seen.distance[:, None] * seen.normal, jnp.where(seen.suffices, seen.level, jnp.inf)
    # The mode's own point may belong to a region that no branch shows.
    known = (
        jnp.any((norm(feet - own.u) < 0.3) & seen.suffices)
        | own.on_kink
        | (own.beta <= 0) & seen.suffices.any()
    )
    known |= jnp.any((norm(corners.found.u - own.u) < 0.3) & jnp.isfinite(corners.found.level))
    parts = (
        jax.vmap(alone)(branches.place(seen.branch), feet, levels),
        jax.vmap(functools.partial(_completed, branches, seen))(corners.found),
        jax.vmap(alone)(index[None], own.u[None], jnp.where(known, jnp.inf, own.beta)[None]),
    )
    last = jnp.minimum(
        seen.level[-1] if len(seen.level) < branches.table.by_mode.shape[1] else jnp.inf,
        corners.overflow,
    )
    cost = seen.n_calls + corners.n_calls
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts), last, cost


@interpreted
def _candidates(model: StandardModel, indices: Array, modes: FormResult, tol: Array) -> _Candidates:
    points, last, cost = lax.map(lambda index: _of_mode(model, index, modes[index], tol), indices)
    points = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), points)
    order = jnp.argsort(points.level)
    points = jax.tree.map(lambda leaf: leaf[order], points)
    shares = jnp.nan_to_num(jnp.exp(log_ndtr(-points.level) - log_ndtr(-points.level[0])))
    needed = jnp.sum(jnp.cumsum(shares[::-1]) > _NEGLIGIBLE)
    widths = jax.vmap(_is_first)(points.members).sum(axis=1) * (jnp.arange(len(order)) < needed)
    cut_short = log_ndtr(-last.min()) - log_ndtr(-points.level[0]) > np.log(_NEGLIGIBLE)
    return _Candidates(points, needed, widths, cut_short, cost.sum())


@functools.partial(interpreted, static_argnames=("count", "width"))
def _linearised(
    model: StandardModel, found: _Candidates, limits: Limits, *, count: int, width: int
) -> Regions:
    g, side, level = model.mode(), jnp.ones(()), jnp.zeros(())
    fixed = lax.stop_gradient(model)

    def region(place: Array) -> tuple[Array, ...]:
        is_needed = place < found.needed
        corner = jax.tree.map(lambda leaf: leaf[jnp.where(is_needed, place, 0)], found.points)
        kept = jnp.argsort(~(corner.active | _is_first(corner.members)), stable=True)[:width]
        members, is_rough = corner.members[kept], jnp.all(corner.members == corner.members[0])
        first = Meeting(fixed, members[:1], side, level)
        run = polished(
            lambda u: first.values(u)[0], corner.u, limits.tol, jnp.where(is_rough, limits.max_iter, 0)
        )
        u = jnp.where(is_rough, run.point.u, corner.u)
        active = select(is_rough, jnp.arange(width) == 0, corner.active[kept])
        u = corner_point(g, side, corner._replace(u=u, members=members, active=active), level)
        at = Meeting(model, members, side, level).linearise(u)
        levels = jnp.where(_is_first(members), at.distance - at.normal @ u, -jnp.inf)
        levels = jnp.where(is_needed, levels, jnp.full(width, -jnp.inf).at[0].set(OUT_OF_REACH))
        return -at.normal, levels, jnp.where(is_rough, run.code, Code.CONVERGED), run.n_calls + 1

    normals, levels, codes, calls = lax.map(region, jnp.arange(count))
    too_many = found.cut_short | (found.needed > count) | (found.widths.max() > width)
    code = first_match(
        [found.needed == 0, too_many],
        [Code.NO_DESIGN_POINT, Code.TOO_MANY_POINTS],
        codes[jnp.argmax(codes != Code.CONVERGED)],
    )
    return Regions(normals, levels, code.astype(int), found.n_calls + calls.sum())


def _rounded_up(count: int) -> int:
    """One of a few sizes, so that the integral seldom compiles again."""
    step = 1 << max(0, count.bit_length() - 3)
    return -(-count // step) * step


def regions_of(model: StandardModel, indices: np.ndarray, modes: FormResult, limits: Limits) -> Regions:
    """Those of the numbered modes, differentiable in the model's leaves."""
    fixed, own, tol = lax.stop_gradient((model, modes, limits.tol))
    found = _candidates.step(fixed, indices, own, tol)
    most, width = found.points.members.shape
    if not is_traced(found):
        count, width = _rounded_up(max(int(found.needed), 1)), max(int(np.max(found.widths)), 1)
    elif np.all(Branches(model.mode()).table.kinds[indices] == LEAST):
        count, width = _TRACED_PLANES, 1
    else:
        count, width = _TRACED_CORNERS, min(width, MOST_PLANES_IN_CORNERS // _TRACED_CORNERS)
    count = min(count, most, MOST_PLANES_IN_CORNERS // width if width > 1 else 1024)
    if not is_traced(found) and (found.cut_short or found.needed > count):
        count = 1  # it will be refused, so spare the integral
    return _linearised.step(model, found, limits, count=count, width=width)
