"""A design problem as a loss for a gradient optimiser, for problems with very many variables."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import NamedDesign, Numbers, Real
from rbdo_jax.checks import ModelError, positive, scalar
from rbdo_jax.design.constraints.active_branches import critical_branches
from rbdo_jax.design.constraints.mptp_tracking import Mptp, Track, follow
from rbdo_jax.design.constraints.pma_constraints import TrackedMptps
from rbdo_jax.design.problem.problem import DesignProblem
from rbdo_jax.design.problem.traced_problem import TracedProblem, read_problem
from rbdo_jax.evaluation.branches import held
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.arrays.vectors import dot
from rbdo_kernels.autodiff.derivatives import gradient, with_jacobian
from rbdo_kernels.tracing.pytree import Struct, first_match

_ANGLE = 1e-4  # the tolerance of each MPTP; the error in g is its square
# A start on a bound moves inside by this share, since the map never reaches a bound.
_INSIDE = 1e-3
_GROWTH, _LARGEST_PENALTY = 2.0, 1e4  # a larger penalty is more exact, but harder to minimise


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
    held: tuple[Array, Array] | None = None  # each slot's branch, if there are any, and whether it is in use


class DesignLoss(Struct):
    """What ``design_loss`` returns. ``loss(params, state)`` is the number to minimise.

    ``params`` is a flat array with no bounds, in which a change of 0.1 is moderate for every variable.
    """

    _traced: TracedProblem
    _penalty: Real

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

    def design(self, params: Array) -> NamedDesign:
        """The design that the parameters stand for. It is always within the bounds."""
        return self._traced.space.design(self._vector(params))

    def _mptps(self, params: Array, state: LossState) -> tuple[Mptp, Track]:
        traced, params, tracks = lax.stop_gradient((self._traced, params, state.tracks))
        at = traced.at(lax.stop_gradient(self._vector(params)))

        def one(mode: Array, branch: Array | None, track: Track) -> tuple[Mptp, Track]:
            g = held(at.model.mode(mode), branch)
            return follow(g, at.targets[mode], track, jnp.array(_ANGLE), False)

        return lax.map(lambda slot: one(*slot), (*self._slots(state), tracks))

    def _slots(self, state: LossState) -> tuple[Array, Array | None]:
        """The mode and the branch of each slot."""
        modes = jnp.arange(len(state.tracks.proposal)) % len(self._traced.layout.modes)
        return modes, state.held[0] if state.held else None

    def _values(self, params: Array, state: LossState, directions: Array) -> Array:
        """The objective and then the constraints. An MPTP is stationary, so it can be held fixed."""
        traced, vector, (modes, branches) = self._traced, self._vector(params), self._slots(state)
        measures = lax.map(lambda one: traced.on_sphere(vector, *one), (modes, directions, branches))
        measures = jnp.where(state.held[1], measures, 1.0) if state.held else measures
        at = traced.at(vector)
        return jnp.append(at.functions, measures) * jnp.where(at.model.valid, 1, jnp.nan)

    @jax.jit
    def __call__(self, params: Array, state: LossState) -> Array:
        values = self._values(params, state, self._mptps(params, state)[0].direction) / state.units
        updated = jnp.maximum(state.multipliers - state.penalty * values[1:], 0)
        growth = dot(updated, updated) - dot(state.multipliers, state.multipliers)
        return values[0] + growth / (2 * state.penalty)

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
        state = LossState(zero, zero, jnp.asarray(self._penalty), jnp.zeros(1), tracks)
        if self._traced.has_branches:
            critical, _ = critical_branches(self._traced, self._vector(params))
            state = _following(state, TrackedMptps.of_branches(critical))
        state, margins = self._measured(params, state)
        return params, state._replace(multipliers=jnp.zeros_like(margins))

    def _renewed(self, params: Array, state: LossState, branches: Array, live: Array) -> LossState:
        """The state, with the branches that are now critical in the inactive slots."""
        critical, _ = critical_branches(self._traced, self._vector(params))
        own, short = state.multipliers[-len(live) :], jnp.zeros(len(critical.margin), bool)
        tracked = TrackedMptps(state.tracks, state.tracks.proposal, live, branches)
        tracked, new = tracked.renewed(own, critical, critical.direction[:, 0], short)
        multipliers = state.multipliers.at[-len(live) :].set(jnp.where(new, 0.0, own))
        return self._measured(params, _following(state, tracked))[0]._replace(multipliers=multipliers)

    def _measured(self, params: Array, state: LossState) -> tuple[LossState, Array]:
        """The state with fresh points, units and violation; and the constraints in those units."""
        mptps, tracks = self._mptps(params, state)
        jacobian, values = with_jacobian(lambda at: (self._values(at, state, mptps.direction),) * 2, params)
        # A function's unit is its change when all variables move together by one sensible step.
        stretch = gradient(lambda at: self._vector(at).sum(), params)
        steps = self._traced.space.scale(self._vector(params)) / stretch
        units = jnp.abs(jacobian * jnp.where(jnp.isfinite(steps), steps, 0.0)).sum(axis=1)
        units = jnp.where(units > 0, units, 1.0)
        # Near an inner optimum the objective's gradient says nothing of its size.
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
        return self._renewed(params, new, *new.held) if new.held else new


def _following(state: LossState, tracked: TrackedMptps) -> LossState:
    assert tracked.held is not None
    return state._replace(tracks=tracked.tracks, held=(tracked.held, tracked.live))


@entry_point
def design_loss(
    problem: DesignProblem, start: Mapping[str, Numbers] | None = None, *, penalty: ArrayLike = 10.0
) -> DesignLoss:
    """The augmented Lagrangian of a problem (Rockafellar, 1973), for any optax optimiser.

    With the objective ``f``, and ``c`` for the constraints and for each mode's performance measure, it is
    ``f + Σ (max(λ - ρ c, 0)² - λ²) / 2ρ``, each function in a unit of its own. A step costs a few calls for
    each mode, however many design variables there are. It tracks one MPTP of each mode, or of each branch
    that was critical at the last update. It makes no final check, so use ``form`` or ``verify`` afterwards.

    Args:
        problem: A problem with first-order targets for its modes.
        start: As for ``optimize``.
        penalty: The first ``ρ``. It doubles at an update that has not halved the violation.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["r"] - x["load"])
        >>> loss = rb.design_loss(rb.DesignProblem(model, lambda d: d["r"], {"r": (0, 50)}, beta=3))
        >>> params, state = loss.init()
        >>> float(loss.design(params)["r"])
        25.0
    """
    traced = read_problem(problem, start, "design_loss")
    if problem.system_beta is not None:
        raise ModelError("design_loss takes only targets for the modes. For system_beta, use optimize.")
    return DesignLoss(traced, positive(scalar(penalty, "penalty"), "penalty"))
