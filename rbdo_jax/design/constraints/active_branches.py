"""The choice of the branches of each mode that an optimiser constrains.

A mode has a few slots, each with one branch or with the mode itself. At an optimum no more of them are active
than there are design variables, so the others go to the critical branches: those that are nearest to failing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.screening import Aim, Screening, screen
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.evaluation.branches import Branches, table_of

WHOLE_MODE = -1
SHORTFALL, _ROUNDING = 1e-5, 1e-8  # in β: how far a mode, and a branch in no slot, may fall short
_MOST_SLOTS, _SPARE_SLOTS = 256, 3  # each slot costs calls, and a row of the dense quadratic program


class CriticalBranches(NamedTuple):
    """The branches of a mode that are nearest to failing. A margin is in β, and infinite if unused."""

    branch: Array
    direction: Array
    margin: Array


class Slots(NamedTuple):
    """The slots of one mode: the branch and the MPTP's direction of each, and whether it is in use."""

    branch: Array
    direction: Array
    live: Array

    @classmethod
    def first(cls, critical: CriticalBranches) -> "Slots":
        """A slot for each critical branch. A mode with none is tracked as a whole."""
        live = jnp.isfinite(critical.margin)
        direction = jnp.where(live[:, None], critical.direction, 0)
        return cls(jnp.where(live, critical.branch, WHOLE_MODE), direction, live.at[0].set(True))

    def _holds(self, critical: CriticalBranches, among: Array) -> Array:
        return jnp.any((critical.branch[:, None] == self.branch) & among, axis=1)

    def overlooks(self, critical: CriticalBranches) -> Array:
        """Whether a branch that no slot holds falls short of the target."""
        return jnp.any((critical.margin < -_ROUNDING) & ~self._holds(critical, self.live))

    def refilled(
        self, multipliers: Array, critical: CriticalBranches, mptp: Array, short: Array
    ) -> tuple["Slots", Array]:
        """The slots, with critical branches in place of the inactive ones; and which slots are new.

        If the mode is ``short`` of its target and no branch explains that, its ``mptp`` gets a slot too.
        """
        kept = self.live & (multipliers > 0)
        wanted = jnp.isfinite(critical.margin) & ~self._holds(critical, kept)
        wanted = jnp.append(short & ~self.overlooks(critical), wanted)
        branch, direction = jnp.append(WHOLE_MODE, critical.branch), jnp.vstack([mptp, critical.direction])
        rank = jnp.argsort(jnp.argsort(jnp.where(self.live, multipliers, -1.0)))
        source = jnp.argsort(~wanted, stable=True)[rank]
        urgent = wanted[0] | self.overlooks(critical)
        new = wanted[source] & (~kept | (urgent & (rank == 0)))
        # A branch that moves to another slot leaves its old one.
        moved = (self.branch >= 0) & jnp.any((self.branch[:, None] == branch[source]) & new, axis=1)
        direction = jnp.where(new[:, None], direction[source], self.direction)
        return Slots(jnp.where(new, branch[source], self.branch), direction, new | (self.live & ~moved)), new


def slots_per_mode(traced: TracedProblem) -> int:
    if (table := table_of(traced.skeleton.model)) is None:
        return 2
    modes, count = table.by_mode.shape
    return max(2, min(count + 1, traced.space.start.size + _SPARE_SLOTS, _MOST_SLOTS // modes))


def critical_among(seen: Screening, target: Array, count: int) -> CriticalBranches:
    """The ``count`` most critical in a survey of the target's sphere. A negative target has none."""
    margin = jnp.where(seen.suffices & (target > 0), seen.distance - target, jnp.inf)
    order = jnp.argsort(margin)[jnp.minimum(jnp.arange(count), len(margin) - 1)]
    margin = jnp.where(jnp.arange(count) < len(margin), margin[order], jnp.inf)
    return CriticalBranches(seen.branch[order], -seen.normal[order], margin)


def critical_branches(traced: TracedProblem, vector: Array) -> tuple[CriticalBranches, Array]:
    """Those of every mode at one design; and each mode's calls, and the derivatives among them."""
    at, count = traced.at(vector), slots_per_mode(traced)

    def of_mode(mode: Array) -> tuple[CriticalBranches, Array]:
        seen = screen(Branches(at.model.mode(mode)), Aim(jnp.ones(()), jnp.abs(at.targets[mode])))
        return critical_among(seen, at.targets[mode], count), jnp.stack([seen.n_calls, seen.n_grads])

    return lax.map(of_mode, jnp.arange(len(at.targets)))
