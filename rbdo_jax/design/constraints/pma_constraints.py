"""PMA constraints for the compiled SQP solver: ``g(β α) ≥ 0`` for each tracked MPTP ``β α``.

An MPTP is stationary on its sphere, so the gradient in the design is taken with ``α`` held fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.checks import ModelError
from rbdo_jax.design.constraints.active_branches import CriticalBranches, Slots
from rbdo_jax.design.constraints.mptp_tracking import Track, follow
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.evaluation.branches import held
from rbdo_kernels.autodiff.derivatives import gradient
from rbdo_kernels.solvers import sqp
from rbdo_kernels.tracing.pytree import T, select

_MOST_CONSTRAINTS = 1000  # the quadratic program is dense, so its cost grows as the cube of this


class TrackedMptps(NamedTuple):
    """The MPTPs that are tracked. Slot ``i`` belongs to mode ``i`` modulo their number."""

    tracks: Track
    directions: Array
    live: Array
    held: Array | None = None  # each slot's branch, if the model has any

    @classmethod
    def along(cls, directions: Array, live: Array) -> "TrackedMptps":
        return cls(jax.vmap(Track.towards)(directions), directions, live)

    @classmethod
    def of_branches(cls, critical: CriticalBranches) -> "TrackedMptps":
        """The first slots, from the critical branches of each mode."""
        slots = _by_slot(jax.vmap(Slots.first)(critical))
        return cls.along(slots.direction, slots.live)._replace(held=slots.branch)

    def _slots(self, modes: int) -> Slots:
        assert self.held is not None
        return _by_mode(Slots(self.held, self.directions, self.live), modes)

    def overlooks(self, critical: CriticalBranches) -> Array:
        """For each mode, whether a branch that is not tracked falls short of the target."""
        return jax.vmap(Slots.overlooks)(self._slots(len(critical.margin)), critical)

    def renewed(
        self, multipliers: Array, critical: CriticalBranches, mptps: Array, short: Array
    ) -> tuple["TrackedMptps", Array]:
        """``Slots.refilled`` for all modes."""
        slots, multipliers = self._slots(len(short)), _by_mode(multipliers, len(short))
        slots, new = _by_slot(jax.vmap(Slots.refilled)(slots, multipliers, critical, mptps, short))
        tracks = jax.vmap(select)(new, jax.vmap(Track.towards)(slots.direction), self.tracks)
        return TrackedMptps(tracks, slots.direction, slots.live, slots.branch), new


def _by_mode(by_slot: T, modes: int) -> T:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, modes, *leaf.shape[1:]).swapaxes(0, 1), by_slot)


def _by_slot(by_mode: T) -> T:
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


def evaluate(
    traced: TracedProblem, slsv: bool, x: Array, mptps: TrackedMptps, accuracy: Array
) -> tuple[sqp.Values, TrackedMptps, Array]:
    """The objective and all constraints at ``x``; the MPTPs after their searches; and the calls."""
    jacobian, at = traced.jacobian(lambda at: at.functions, x)

    def tracked(mode: Array, track: Track, branch: Array | None) -> tuple[sqp.Values, Track, Array, Array]:
        mptp, track = follow(held(at.model.mode(mode), branch), at.targets[mode], track, accuracy, slsv)
        # This is at the point of the last call, so it counts as no further one.
        in_design = gradient(lambda x: traced.on_sphere(x, mode, mptp.direction, branch), x)
        value = jnp.where(at.model.valid, mptp.value - (0 if slsv else mptp.fall), jnp.nan)
        return sqp.Values(value, in_design, jnp.abs(mptp.fall), mptp.angle), track, mptp.direction, mptp.calls

    def idle(mode: Array, track: Track, branch: Array | None) -> tuple[sqp.Values, Track, Array, Array]:
        zero = jnp.zeros(())
        return sqp.Values(zero + 1, jnp.zeros_like(x), zero, zero), track, track.proposal, jnp.zeros((), int)

    slots = mptps.live, jnp.arange(len(mptps.live)) % len(at.targets), mptps.tracks, mptps.held
    found, tracks, directions, calls = lax.map(lambda one: lax.cond(one[0], tracked, idle, *one[1:]), slots)
    exact = sqp.Values(at.functions, jacobian, jnp.zeros(len(jacobian)), jnp.zeros(len(jacobian)))
    both = jax.tree.map(lambda *own: jnp.concatenate(own), exact, found)
    return both, mptps._replace(tracks=tracks, directions=directions), calls.sum()
