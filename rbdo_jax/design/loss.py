"""A design problem as a loss for a gradient optimiser, for problems with very many variables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.checks import ModelError, positive, scalar
from rbdo_jax.design.constraints.active_branches import (
    critical_branches,
)
from rbdo_jax.design.constraints.mptp_tracking import Mptp, Track, follow
from rbdo_jax.design.constraints.pma_constraints import TrackedMptps
from rbdo_jax.design.problem.problem import DesignProblem
from rbdo_jax.design.problem.traced_problem import TracedProblem, read_problem
from rbdo_jax.evaluation.branches import held
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.arrays.vectors import dot
from rbdo_kernels.autodiff.derivatives import gradient, with_jacobian
from rbdo_kernels.tracing.pytree import Struct, first_match

_ANGLE = 1e-4
# A start on a bound moves inside by this share, since the map never reaches a bound.
_INSIDE = 1e-3
_GROWTH, _LARGEST_PENALTY = 2.0, 1e4


class LossState(NamedTuple):
    """What the loss remembers between updates.

    Attributes:
        violation: The worst shortfall at the last update, as a relative change of the design.
    """

    violation: Array
    multipliers: Array
    penalty: Array
    units: Array
    tracks: Track
    held: Any = None  # for a model with branches: that of each slot, and whether the slot is in use


class DesignLoss(Struct):
    """What ``design_loss`` returns. ``loss(params, state)`` is the number to minimise.

    ``params`` is a flat array with no bounds, in which a change of 0.1 is moderate for every variable.
    """

    _traced: TracedProblem
    _penalty: Any

    def _vector(self, params: Array) -> Array:
        lower, upper, size, kinds = self._ends()
        grown = size * jnp.exp(jnp.where(kinds[1] | kinds[2], params, 0.0))
        choices = lower + (upper - lower) * lax.logistic(params), lower + grown, upper - grown
        return first_match(kinds, [*choices], size * params)

    def _ends(self) -> tuple[Array, Array, Array, list[Array]]:
        """Finite stand-ins for the bounds, a size, and whether both, the lower or the upper is finite."""
        space = self._traced.space
        below, above = jnp.isfinite(space.lower), jnp.isfinite(space.upper)
        lower, upper = jnp.where(below, space.lower, 0.0), jnp.where(above, space.upper, 0.0)
        return lower, upper, space.scale(space.start), [below & above, below & ~above, above & ~below]

    def design(self, params: Array) -> dict[str, Array]:
        """The design that the parameters stand for. It is always within the bounds."""
        return self._traced.space.design(self._vector(params))

    def _mptps(self, params: Array, state: LossState) -> tuple[Mptp, Track]:
        traced, params, tracks = lax.stop_gradient((self._traced, params, state.tracks))
        at = traced.at(lax.stop_gradient(self._vector(params)))

        def one(mode: Array, branch: Any, track: Track) -> tuple[Mptp, Track]:
            return follow(
                held(at.model.mode(mode), branch), at.targets[mode], track, jnp.array(_ANGLE), False
            )

        return lax.map(lambda slot: one(*slot), (*self._slots(state), tracks))

    def _slots(self, state: LossState) -> tuple[Array, Any]:
        """The mode and the branch of each."""
        modes = jnp.arange(len(state.tracks.proposal)) % len(self._traced.layout.modes)
        return modes, state.held and state.held[0]

    def _values(self, params: Array, state: LossState, directions: Array) -> Array:
        """The objective and then the constraints. A lowest point is stationary, so it can be held fixed."""
        traced, vector, (modes, branches) = self._traced, self._vector(params), self._slots(state)
        lows = lax.map(lambda one: traced.on_sphere(vector, *one), (modes, directions, branches))
        lows = jnp.where(state.held[1], lows, 1.0) if state.held else lows
        at = traced.at(vector)
        return jnp.concatenate([at.objective[None], at.constraints, lows]) * jnp.where(
            at.model.valid, 1, jnp.nan
        )

    @jax.jit
    def __call__(self, params: Array, state: LossState) -> Array:
        values = self._values(params, state, self._mptps(params, state)[0].direction) / state.units
        updated = jnp.maximum(state.multipliers - state.penalty * values[1:], 0)
        return values[0] + (dot(updated, updated) - dot(state.multipliers, state.multipliers)) / (
            2 * state.penalty
        )

    @jax.jit
    def init(self) -> tuple[Array, LossState]:
        """The parameters of the start, and the first state."""
        (lower, upper, size, kinds), start = self._ends(), self._traced.space.start
        share = jnp.clip(jnp.nan_to_num((start - lower) / (upper - lower), nan=0.5), 0, 1)
        share = jnp.where((share == 0) | (share == 1), jnp.clip(share, _INSIDE, 1 - _INSIDE), share)
        gaps = [jnp.log(jnp.maximum(gap / size, _INSIDE)) for gap in (start - lower, upper - start)]
        params = first_match(kinds, [jax.scipy.special.logit(share), *gaps], start / size)
        layout = self._traced.layout
        tracks = jax.vmap(Track.towards)(jnp.zeros((len(layout.modes), layout.dimension)))
        zero = jnp.zeros(())
        state = LossState(zero, zero, self._penalty, jnp.zeros(1), tracks)
        if self._traced.has_branches:
            state = _following(
                state, TrackedMptps.of_branches(critical_branches(self._traced, self._vector(params))[0])
            )
        state, margins = self._measured(params, state)
        return params, state._replace(multipliers=jnp.zeros_like(margins))

    def _renewed(self, params: Array, state: LossState) -> LossState:
        """With the branches that are now most at risk in the slots that bear nothing."""
        (branches, live), proposals = state.held, state.tracks.proposal
        critical, own = (
            critical_branches(self._traced, self._vector(params))[0],
            state.multipliers[-len(live) :],
        )
        followed, new = TrackedMptps(state.tracks, proposals, live, branches).renewed(
            own, critical, critical.direction[:, 0], jnp.zeros(len(critical.margin), bool)
        )
        multipliers = state.multipliers.at[-len(live) :].set(jnp.where(new, 0.0, own))
        return self._measured(params, _following(state, followed))[0]._replace(multipliers=multipliers)

    def _measured(self, params: Array, state: LossState) -> tuple[LossState, Array]:
        """The state with fresh points, units and violation; and the constraints in those units."""
        lowest, tracks = self._mptps(params, state)
        jacobian, values = with_jacobian(lambda at: (self._values(at, state, lowest.direction),) * 2, params)
        # A function's unit is its change when all variables move together by one sensible step.
        steps = self._traced.space.scale(self._vector(params)) / gradient(
            lambda at: self._vector(at).sum(), params
        )
        units = jnp.abs(jacobian * jnp.where(jnp.isfinite(steps), steps, 0.0)).sum(axis=1)
        units = jnp.where(units > 0, units, 1.0)
        # Near an inner optimum the objective's slope says nothing of its size.
        units = units.at[0].max(state.units[0] / 2)
        margins = values[1:] / units[1:]
        return state._replace(violation=jnp.maximum(-margins.min(), 0), units=units, tracks=tracks), margins

    @jax.jit
    def update(self, params: Array, state: LossState) -> LossState:
        """Move the multipliers. Call it once the optimiser has nearly minimised the present loss."""
        new, margins = self._measured(params, state)
        ratios = new.units / state.units
        multipliers = jnp.maximum(state.multipliers - state.penalty * margins * ratios[1:], 0)
        slow = (new.violation > 0.5 * state.violation) & (new.violation > 1e-4)
        penalty = jnp.where(slow, jnp.minimum(_GROWTH * state.penalty, _LARGEST_PENALTY), state.penalty)
        new = new._replace(multipliers=multipliers * ratios[1:] / ratios[0], penalty=penalty)
        return self._renewed(params, new) if new.held else new


def _following(state: LossState, followed: TrackedMptps) -> LossState:
    return state._replace(tracks=followed.tracks, held=(followed.held, followed.live))


@entry_point
def design_loss(
    problem: DesignProblem, start: Mapping[str, Any] | None = None, *, penalty: float = 10.0
) -> DesignLoss:
    """The augmented Lagrangian of a problem (Rockafellar, 1973), for any optax optimiser.

    With the cost ``f``, and ``c`` for the constraints and for each mode's least g on its target sphere, it is
    ``f + Σ (max(λ - ρ c, 0)² - λ²) / 2ρ``, each function in a unit of its own. A step costs a few calls for
    each mode, however many design variables there are. It follows one lowest point of each mode, or of each
    branch that was at risk at the last update, and makes no final check, so
    check the design with ``form`` or ``verify``.

    Args:
        problem: A problem with first-order targets for its modes.
        start: As for ``optimize``.
        penalty: The first ``ρ``. It doubles at an update that has not halved the violation.
    """
    traced = read_problem(problem, start, "design_loss")
    if problem.system_beta is not None:
        raise ModelError("design_loss takes only targets for the modes. For system_beta, use optimize.")
    return DesignLoss(traced, positive(scalar(penalty, "penalty"), "penalty"))
