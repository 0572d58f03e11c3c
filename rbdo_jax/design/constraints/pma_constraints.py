"""A design problem as the compiled SQP loop sees it: one row for each lowest point that is followed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.checks import ModelError
from rbdo_jax.design.constraints.active_branches import (
    CriticalBranches,
    Slots,
    first_slots,
    is_overlooked,
    refilled,
)
from rbdo_jax.design.constraints.mptp_tracking import Track, follow
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.evaluation.branches import held
from rbdo_kernels.autodiff.derivatives import gradient
from rbdo_kernels.solvers import sqp
from rbdo_kernels.tracing.pytree import select

_MOST_CONSTRAINTS = 1000


class TrackedMptps(NamedTuple):
    """The lowest points that are followed. Slot ``i`` belongs to mode ``i`` modulo their number."""

    tracks: Track
    directions: Array
    live: Array
    held: Any = None  # each slot's branch, if the model has any

    @classmethod
    def along(cls, directions: Array, live: Array) -> "TrackedMptps":
        return cls(jax.vmap(Track.towards)(directions), directions, live)

    @classmethod
    def of_branches(cls, critical: CriticalBranches) -> "TrackedMptps":
        """From those of each mode."""
        slots = _in_one_row(jax.vmap(first_slots)(critical))
        return cls.along(slots.direction, slots.live)._replace(held=slots.branch)

    def overlooks(self, critical: CriticalBranches) -> Array:
        """For each mode, whether a branch that it does not hold falls short."""
        slots = _by_mode(Slots(self.held, self.directions, self.live), len(critical.margin))
        return jax.vmap(is_overlooked)(slots, critical)

    def renewed(
        self, multipliers: Array, critical: CriticalBranches, lowest: Array, short: Array
    ) -> tuple["TrackedMptps", Array]:
        """``refilled`` for all modes."""
        slots, multipliers = _by_mode((Slots(self.held, self.directions, self.live), multipliers), len(short))
        slots, new = _in_one_row(jax.vmap(refilled)(slots, multipliers, critical, lowest, short))
        tracks = jax.vmap(select)(new, jax.vmap(Track.towards)(slots.direction), self.tracks)
        return TrackedMptps(tracks, slots.direction, slots.live, slots.branch), new


def _by_mode(rows: Any, modes: int) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, modes, *leaf.shape[1:]).swapaxes(0, 1), rows)


def _in_one_row(by_mode: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:]), by_mode)


def constraint_count(traced: TracedProblem) -> int:
    """The size of the loop's quadratic program."""
    shapes = traced.skeleton
    return 2 * traced.space.start.size + shapes.constraints.size + 2 * shapes.targets.size


def require_few_constraints(traced: TracedProblem, who: str, remedy: str = "") -> None:
    """Refuse a problem that is too large for the loop."""
    if constraint_count(traced) > _MOST_CONSTRAINTS:
        raise ModelError(
            f"{who} takes at most {_MOST_CONSTRAINTS:,} constraints, counting two per variable and mode; "
            f"this problem has {constraint_count(traced):,}.{remedy}"
        )


def evaluate(traced: TracedProblem, slsv: bool, x: Array, branches: TrackedMptps, accuracy: Array) -> Any:
    """The objective and all constraints; the MPTPs after their searches; and the calls."""
    jacobian, at = traced.jacobian(lambda at: at.functions, x)
    values = at.functions

    def followed(mode: Array, track: Track, branch: Any) -> Any:
        low, track = follow(held(at.model.mode(mode), branch), at.targets[mode], track, accuracy, slsv)
        slopes = gradient(lambda x: traced.on_sphere(x, mode, low.direction, branch), x)  # at the last call
        value = jnp.where(at.model.valid, low.value - (0 if slsv else low.fall), jnp.nan)
        return sqp.Values(value, slopes, jnp.abs(low.fall), low.angle), track, low.direction, low.calls

    def idle(mode: Array, track: Track, branch: Any) -> Any:
        zero = jnp.zeros(())
        return sqp.Values(zero + 1, jnp.zeros_like(x), zero, zero), track, track.proposal, jnp.zeros((), int)

    modes = jnp.arange(len(branches.live)) % len(at.targets)
    rows, tracks, directions, calls = lax.map(
        lambda one: lax.cond(one[0], followed, idle, *one[1:]),
        (branches.live, modes, branches.tracks, branches.held),
    )
    exact = sqp.Values(values, jacobian, jnp.zeros_like(values), jnp.zeros_like(values))
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), exact, rows)
    return both, branches._replace(tracks=tracks, directions=directions), calls.sum()
