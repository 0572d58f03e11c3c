"""Which branches of each mode an optimiser holds to the target.

A mode has a few slots, each with one raised branch or with the mode itself. At an optimum no more of them
bind than there are design variables, so the others are given to the branches that are most at risk.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.screening import Aim, Survey, survey
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.evaluation.branches import Branches, table_of

WHOLE_MODE = -1
SHORTFALL, _ROUNDING = 1e-5, 1e-8  # in units of β
_MOST_SLOTS, _SPARE_SLOTS = 256, 3


class CriticalBranches(NamedTuple):
    """The branches of one mode that are most at risk. A margin is in β, and infinite for an empty place."""

    branch: Array
    direction: Array
    margin: Array


class Slots(NamedTuple):
    """Those of one mode."""

    branch: Array
    direction: Array
    live: Array


def slots_per_mode(traced: TracedProblem) -> int:
    if (table := table_of(traced.skeleton.model)) is None:
        return 2
    modes, count = table.by_mode.shape
    return max(2, min(count + 1, traced.space.start.size + _SPARE_SLOTS, _MOST_SLOTS // modes))


def critical_among(seen: Survey, target: Array, count: int) -> CriticalBranches:
    """From a survey of the target's sphere. With a negative target, no branch stands for itself."""
    margin = jnp.where(seen.real & (target > 0), seen.distance - target, jnp.inf)
    order = jnp.argsort(margin)[jnp.minimum(jnp.arange(count), len(margin) - 1)]
    margin = jnp.where(jnp.arange(count) < len(margin), margin[order], jnp.inf)
    return CriticalBranches(seen.branch[order], -seen.normal[order], margin)


def critical_branches(traced: TracedProblem, vector: Array) -> tuple[CriticalBranches, Array]:
    """Those of every mode at one design; and each mode's calls, and the derivatives among them."""
    at, count = traced.at(vector), slots_per_mode(traced)

    def of_mode(mode: Array) -> tuple[CriticalBranches, Array]:
        seen = survey(Branches(at.model.mode(mode)), Aim(jnp.ones(()), jnp.abs(at.targets[mode])))
        return critical_among(seen, at.targets[mode], count), jnp.stack([seen.n_calls, seen.n_grads])

    return lax.map(of_mode, jnp.arange(len(at.targets)))


def first_slots(critical: CriticalBranches) -> Slots:
    """A mode with no critical is followed as a whole."""
    live = jnp.isfinite(critical.margin)
    branch, direction = (
        jnp.where(live, critical.branch, WHOLE_MODE),
        jnp.where(live[:, None], critical.direction, 0),
    )
    return Slots(branch, direction, live.at[0].set(True))


def _is_held(critical: CriticalBranches, slots: Slots, among: Array) -> Array:
    return jnp.any((critical.branch[:, None] == slots.branch) & among, axis=1)


def is_overlooked(slots: Slots, critical: CriticalBranches) -> Array:
    """Whether a branch that no slot holds falls short of the target."""
    return jnp.any((critical.margin < -_ROUNDING) & ~_is_held(critical, slots, slots.live))


def refilled(
    slots: Slots, multipliers: Array, critical: CriticalBranches, lowest: Array, short: Array
) -> tuple[Slots, Array]:
    """The slots, and which are new. If the mode is ``short`` for no rival's sake, ``lowest`` gets one too."""
    kept = slots.live & (multipliers > 0)
    wanted = jnp.isfinite(critical.margin) & ~_is_held(critical, slots, kept)
    wanted = jnp.append(short & ~is_overlooked(slots, critical), wanted)
    branch, direction = jnp.append(WHOLE_MODE, critical.branch), jnp.vstack([lowest, critical.direction])
    rank = jnp.argsort(jnp.argsort(jnp.where(slots.live, multipliers, -1.0)))
    source = jnp.argsort(~wanted, stable=True)[rank]
    urgent = wanted[0] | is_overlooked(slots, critical)
    new = wanted[source] & (~kept | (urgent & (rank == 0)))
    # A branch that moves to another slot leaves its old one.
    moved = (slots.branch >= 0) & jnp.any((slots.branch[:, None] == branch[source]) & new, axis=1)
    return Slots(
        jnp.where(new, branch[source], slots.branch),
        jnp.where(new[:, None], direction[source], slots.direction),
        new | (slots.live & ~moved),
    ), new
