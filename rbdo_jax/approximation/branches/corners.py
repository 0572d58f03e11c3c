"""Design points at which branches must fail together: a kink of a ``max``, or the edge of a ``where``.

This is an active-set search for ``min |u|`` subject to ``gᵢ(u) ≤ 0`` for all branches of a cut set
(Hohenbichler and Rackwitz, 1983). It finds the joint design point of the branches so far, and adds the one
that keeps the mode safe there, until the mode fails. For a target β, Newton's method moves the level at which
the branches count as failed until their joint point has that radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.rays import crossing
from rbdo_jax.approximation.branches.screening import Aim, Screening
from rbdo_jax.approximation.search.curvature import second_order_check
from rbdo_jax.approximation.search.cut_set_search import CutSet, along_normals, descend, differentiable_point
from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.evaluation.branches import Branches, Part
from rbdo_jax.evaluation.standard_space import Mode
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.autodiff.derivatives import Push, with_derivative
from rbdo_kernels.branches.cases import ALWAYS
from rbdo_kernels.solvers.nonnegative_qp import solve_on
from rbdo_kernels.tracing.pytree import first_match, select

_MOST_MEMBERS = 48  # each step solves a system of this order
# Limits of the SQP steps to one joint point, the Newton steps of the level, and the rivals of one branch.
_STEPS, _LEVELS, _STAND_INS = 80, 30, 4
# How far past the surfaces, in u, the mode is asked whether it fails.
PAST = 1e-5


class Meeting(CutSet):
    """Branches and guards by their places in the vector of parts. The branches fail at ``level``."""

    side: Array
    level: Array

    @property
    def is_branch(self) -> Array:
        return self.members < Branches(Mode(self.model, None)).place(0, 1)

    def values(self, u: Array) -> Array:
        values = jax.vmap(lambda place: Part(self.model, place)(u))(self.members)
        return jnp.where(self.is_branch, self.side * values - self.level, values)

    smooth_values = values


class Corner(NamedTuple):
    """A local minimum that is confirmed by the mode itself. Its level is infinite if there is none."""

    u: Array
    level: Array
    members: Array
    active: Array
    gradient_norm: Array  # the rate at which the mode falls as the point moves outwards
    is_kink: Array  # or else one branch's surface alone decides it


def _width(branches: Branches) -> int:
    return min(branches.table.by_mode.shape[1], branches.g.model.layout.dimension + 2, _MOST_MEMBERS)


def no_corner(branches: Branches) -> Corner:
    places = jnp.full((1 + branches.table.is_guarded) * _width(branches), branches.place(0))
    u = jnp.zeros(branches.g.model.layout.dimension)
    return Corner(
        u, jnp.array(jnp.inf), places, jnp.zeros(len(places), bool), jnp.zeros(()), jnp.array(False)
    )


def _with_member(branches: Branches, members: Array, count: Array, branch: Array, u: Array) -> Array:
    """Unused places repeat the newest member. A constant branch, or a guard that it lacks, is left out."""
    own, later = branches.place(branch), jnp.arange(_width(branches)) >= count
    if not branches.table.is_guarded:
        return jnp.where(later, own, members)
    guard = branches.place(branch, 2)
    points = jax.vmap(lambda place: Point.of(Part(branches.g.model, place), u))(jnp.stack([own, guard]))
    has_guard = points.usable[1] & (points.value[1] > ALWAYS)
    own = jnp.where(~points.usable[0] & has_guard, guard, own)
    new = jnp.repeat(jnp.stack([own, jnp.where(has_guard, guard, own)]), len(later))
    return jnp.where(jnp.tile(later, 2), new, members)


def taken_at(branches: Branches, value: Array, u: Array) -> Array:
    """The smooth branch that has this value there."""
    (values, guards), numbers = branches.values(u), jnp.asarray(branches.numbers)
    applies = (numbers >= 0) & branches.is_smooth(numbers) & (guards <= 0) & ~jnp.isnan(values)
    return numbers[jnp.argmin(jnp.where(applies, jnp.abs(values - value), jnp.inf))]


def _nearer_than(
    blocker: Array, branches: Branches, aim: Aim, seen: Screening, u: Array, level: Array
) -> Array:
    """If any of several branches would do, as in a ``sort``, the lowest one need not be the nearest."""
    own = Part(branches.g.model, branches.place(blocker))
    values = aim.side * branches.values(u)[0][seen.branch - branches.numbers[0]]
    gaps = (seen.distance + seen.normal @ u) * (1 - level / jnp.where(values == 0, 1.0, values))
    could = jnp.isfinite(seen.level) & ~seen.suffices & branches.is_smooth(seen.branch) & (gaps > 0)
    could &= (values > aim.side * own(u)) & (
        gaps < jnp.min(gaps, where=seen.branch == blocker, initial=jnp.inf)
    )
    places = jnp.argsort(jnp.where(could, gaps, jnp.inf))[:_STAND_INS]

    def takes_over(place: Array) -> Array:
        there = u - gaps[place] * seen.normal[place]
        return aim.side * (own(there) - branches.g(there)) > 1e-9 * jnp.abs(own(u))

    does = lax.map(
        lambda place: lax.cond(could[place], takes_over, lambda _: jnp.array(False), place), places
    )
    return jnp.where(does.any(), seen.branch[places[jnp.argmax(does)]], blocker)


def _inwards(normals: Array, near: Array, amounts: Array) -> Array:
    """The shortest move that lowers each of the ``near`` surfaces' distances by its amount."""
    return -solve_on(near, normals @ normals.T, amounts) @ normals


class Growth(NamedTuple):
    members: Array
    size: Array
    level: Array
    base: Point
    multipliers: Array
    turns: Array
    outcome: Array
    calls: Array
    swapped: Array  # whether it took a nearer branch for one that kept the mode safe


_GOING, ENDED, _LOST = 0, 1, 2


def grown(
    branches: Branches,
    aim: Aim,
    seen: Screening,
    place: Array,
    swaps: Array,
    tol: Array,
    bound: Array,
    guide: Array | None = None,
) -> Growth:
    """From one branch. If that is itself a choice, the search makes it fail first.

    Each member only raises the level, so it gives up beyond ``bound``.
    With a failure point as its ``guide``, it adds only branches that fail there.
    """
    first, reach = seen.branch[place], jnp.clip(jnp.nan_to_num(seen.distance[place]), 1e-6, 8)
    level = jnp.where(bound < jnp.inf, bound, seen.level[place])
    reach, level = (reach, jnp.zeros(())) if aim.radius is None else (aim.radius, level)
    model, is_smooth, start = branches.g.model, branches.is_smooth(first), -reach * seen.normal[place]
    origin = aim.side * branches.g(1e-7 * start)

    def target(u: Array, level: Array) -> Array:
        """The value that has yet to fail: a choice's own, and once that has failed the mode's."""
        own = branches.branch(first)(u)
        return lax.cond(is_smooth | (aim.side * own <= level), branches.g, lambda _: own, u)

    def turn(state: Growth) -> Growth:
        meeting = Meeting(model, state.members, aim.side, state.level)
        run = descend(meeting, state.base.u[0], tol, jnp.minimum(_STEPS, aim.max_calls - state.calls))
        u, solved = run.base.u[0], run.code == Code.CONVERGED
        near = run.base.distance > -10 * PAST
        past = u + _inwards(run.base.normal, near, jnp.full(len(near), PAST))
        value = target(past, state.level)
        fails = aim.side * value <= state.level
        adds = solved & ~fails

        def more() -> tuple[Array, Array]:
            if guide is not None:
                there = crossing(branches.g, past, guide)
                blocker = taken_at(branches, branches.g(there), there)
                return _with_member(branches, state.members, state.size, blocker, past), jnp.array(False)
            blocker = taken_at(branches, value, past)
            new = lax.cond(
                swaps, lambda: _nearer_than(blocker, branches, aim, seen, past, state.level), lambda: blocker
            )
            return _with_member(branches, state.members, state.size, new, past), new != blocker

        members, swapped = lax.cond(adds, more, lambda: (state.members, jnp.array(False)))
        stuck = adds & ((state.size >= _width(branches)) | jnp.isin(members, state.members).all())
        level, ended, lost = state.level, solved & fails, ~solved | stuck
        if aim.radius is not None:
            pull = jnp.sum(run.multipliers / run.base.gradient_norm, where=meeting.is_branch)
            newton = level + (norm(u) - aim.radius) * norm(u) / pull
            there = jnp.abs(norm(u) - aim.radius) <= 10 * tol * jnp.maximum(aim.radius, 1)
            # The branches may never get as low as the level, and then have no joint point.
            level = first_match([~solved, ended & ~there], [(level + origin) / 2, newton], level)
            ended &= there
            lost = stuck | ~jnp.isfinite(level) | (~solved & (state.turns > 4 + state.size))
        beyond = norm(u) > bound if aim.radius is None else (norm(u) > aim.radius) & (state.level >= bound)
        lost |= (solved & beyond) | (state.turns >= _width(branches) + _LEVELS)
        lost |= state.calls + run.calls >= aim.max_calls
        return Growth(
            members,
            state.size + adds,
            level,
            select(solved, run.base, state.base),
            run.multipliers,
            state.turns + 1,
            first_match([ended, lost], [ENDED, _LOST], _GOING).astype(int),
            state.calls + run.calls + 1 + 4 * adds,
            state.swapped | swapped,
        )

    zero, blank = jnp.zeros((), int), no_corner(branches).members
    member = jnp.where(is_smooth, first, taken_at(branches, branches.branch(first)(start), start))
    members = _with_member(branches, blank, zero, member, start)
    base = jax.vmap(lambda _: Point.unknown(start))(members)
    begun = Growth(members, zero + 1, level, base, base.value, zero, zero + _GOING, zero + 2, zero > 0)
    return lax.while_loop(lambda state: state.outcome == _GOING, turn, begun)


def is_minimum(branches: Branches, aim: Aim, end: Growth) -> tuple[Array, Array]:
    """Whether the mode is safe as soon as any one member is, and the point is no saddle; and the calls."""
    meeting, base = Meeting(branches.g.model, end.members, aim.side, end.level), end.base
    u, active = base.u[0], end.multipliers > 0
    alike = dot(base.normal[:, None], base.normal) > 1 - 1e-9

    def is_needed(place: Array) -> Array:
        amounts = jnp.where(alike[place], -PAST, PAST)
        return ~(aim.side * branches.g(u + _inwards(base.normal, active, amounts)) <= end.level)

    needed = lax.map(
        lambda place: lax.cond(end.multipliers[place] > 1e-3, is_needed, lambda _: jnp.array(True), place),
        jnp.arange(len(active)),
    )
    lagrangian = meeting.weighted(end.multipliers / base.gradient_norm)
    curvature = second_order_check(
        lagrangian, u, along_normals(base.normal, active), 1.0, 1.0, needed.all(), branches.g
    )
    return curvature.is_minimum, active.sum() + curvature.products


def corner_point(g: Mode, side: Array, corner: Corner, level: Array) -> Array:
    """Its ``u``, differentiable in the leaves of ``g`` and in the level."""
    return differentiable_point(corner.u, Meeting(g.model, corner.members, side, level), corner.active)


def corner_level(g: Mode, side: Array, corner: Corner, radius: Array) -> Array:
    """Its level on a sphere. From ``u + Σ λ ∇g = 0``, ``radius d(radius) = Σ λ (dg - d(level))``."""

    def rule(level: Array, push: Push, g: Mode, radius: Array, side: Array, corner: Corner) -> Array:
        u, meeting = corner_point(g, side, corner, level), Meeting(g.model, corner.members, side, level)
        point = meeting.linearise(u)
        weights = (
            solve_on(corner.active, point.normal @ point.normal.T, -point.normal @ u) / point.gradient_norm
        )
        change = push(lambda g, r, *_: weights @ meeting._replace(model=g.model).values(u) - r**2 / 2)
        return change / jnp.sum(weights, where=meeting.is_branch)

    return with_derivative(corner.level, rule, g, radius, side, corner)
