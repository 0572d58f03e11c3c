"""The methods that run as one compiled loop, and so work under ``jit``, ``vmap`` and ``grad``.

SLSV (Chen, Hasselman and Neill, 1997) evaluates each mode once for each design, at ``u = β α``, where ``α``
is the direction of the gradient in standard normal space at the design before. The default method takes the
same outer steps, but moves ``α`` by quasi-Newton steps, and adds inner ones until ``α`` is as accurate as
the design is. So it costs little more where SLSV works, and copes with strong curvature. If its final check
finds another violated MPTP, it tracks that one as well and goes on.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Real
from rbdo_jax.design.constraints.active_branches import SHORTFALL, critical_branches, slots_per_mode
from rbdo_jax.design.constraints.first_order_check import BETA_TOLERANCE, DesignPoint, ModeCheck, check_modes
from rbdo_jax.design.constraints.mptp_tracking import Track
from rbdo_jax.design.constraints.pma_constraints import TrackedMptps, evaluate
from rbdo_jax.design.methods.optimum_derivative import Optimum, differentiable
from rbdo_jax.design.methods.result import OptimizeResult, report
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.results.status import Code
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.solvers import sqp
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import first_match, select

MAX_STEPS = 100  # the history has a fixed length under jit
_MAX_ROUNDS, _ROUNDS_WITH_BRANCHES = 4, 12  # runs of SQP; the check after each may bring new MPTPs


class _Round(NamedTuple):
    run: sqp.Run
    checks: ModeCheck
    number: Array
    again: Array


def _solve(traced: TracedProblem, max_iter: Array, slsv: bool) -> _Round:
    space, skeleton = traced.space, traced.skeleton
    count, dimension = skeleton.targets.size, skeleton.model.layout.dimension
    is_branched, each, rounds = traced.has_branches, (1 if slsv else 2), _MAX_ROUNDS
    if is_branched:
        each, rounds = slots_per_mode(traced), _ROUNDS_WITH_BRANCHES
    slots, box = count * each, sqp.Box(space.lower, space.upper, space.scale, space.reach)

    def one_round(state: _Round) -> _Round:
        run = sqp.minimise(functools.partial(evaluate, traced, slsv), box, state.run, max_iter, slsv)
        run = run._replace(trial=jnp.where(run.outcome == sqp.SOLVED, run.trial, run.x))
        at, mptps = traced.at(run.trial), run.memory
        values = jnp.where(mptps.live, run.at.values[-slots:], jnp.inf).reshape(-1, count)
        governing = mptps.directions.reshape(-1, count, dimension)[values.argmin(axis=0), jnp.arange(count)]
        checks = check_modes(at, governing, each)
        short = (checks.code == Code.CONVERGED) & (checks.margin < -SHORTFALL)
        multipliers, news = run.multipliers[-slots:], short.any() & (not slsv)
        if checks.critical is None:
            renewed = _with_new_points(mptps, multipliers, checks.direction, short)
        else:
            news = jnp.any(short | mptps.overlooks(checks.critical))
            renewed, _ = mptps.renewed(multipliers, checks.critical, checks.direction, short)
        again = news & (run.outcome == sqp.SOLVED) & (state.number + 1 < rounds)
        run = run._replace(memory=select(again, renewed, mptps))
        checks = checks._replace(cost=checks.cost + state.checks.cost, critical=None)
        return _Round(run, checks, state.number + 1, again)

    directions, zeros, none = jnp.zeros((slots, dimension)), jnp.zeros(count), jnp.zeros((), int)
    mptps, cost = TrackedMptps.along(directions, jnp.arange(slots) < count), jnp.zeros((count, 2), int)
    if is_branched:
        critical, cost = critical_branches(traced, space.start)
        mptps = TrackedMptps.of_branches(critical)
    run = sqp.begin(space.start, 1 + skeleton.constraints.size + slots, mptps, MAX_STEPS + rounds + 1, none)
    points = directions[:count]
    unchecked = ModeCheck(zeros.astype(int), zeros, points, DesignPoint(zeros, points, zeros), cost)
    return lax.while_loop(lambda state: state.again, one_round, _Round(run, unchecked, none, jnp.array(True)))


def _with_new_points(mptps: TrackedMptps, multipliers: Array, found: Array, short: Array) -> TrackedMptps:
    """A newly found MPTP takes whichever of its mode's two slots has the smaller multiplier."""
    count, each = len(short), len(multipliers) // len(short)
    multipliers = jnp.where(mptps.live, multipliers, -1.0).reshape(-1, count)
    weakest = jnp.arange(multipliers.size) // count == jnp.tile(multipliers.argmin(axis=0), each)
    new = weakest & jnp.tile(short, each)
    tracks = jax.vmap(select)(new, jax.vmap(Track.towards)(jnp.tile(found, (each, 1))), mptps.tracks)
    return mptps._replace(tracks=tracks, live=mptps.live | new)


def _verdict(run: sqp.Run, checks: ModeCheck, targets: Array, valid: Array, own_limit: Array) -> Array:
    unchecked = checks.code != Code.CONVERGED
    missed = (checks.margin < -SHORTFALL) | (checks.point.beta < targets - BETA_TOLERANCE)
    wavers = jnp.any((run.at.residual > 1e-3) & (run.at.values < 10 * run.at.doubt))
    verdicts = {
        Code.INVALID_MODEL: ~valid,
        Code.NAN_LIMIT_STATE: run.outcome == sqp.UNDEFINED,
        Code.MAX_ITER: (run.outcome == sqp.OUT_OF_STEPS) & ~own_limit,
        Code.OSCILLATING: (run.outcome != sqp.SOLVED) & wavers,
        Code.INFEASIBLE: run.restoring,
        Code.OPTIMIZER_FAILED: run.outcome != sqp.SOLVED,
        Code.TARGET_MISSED: missed.any(),
    }
    return first_match([*verdicts.values()], [*verdicts], checks.code[jnp.argmax(unchecked)]).astype(int)


@functools.partial(interpreted, static_argnames=("slsv",))
def _optimize(traced: TracedProblem, max_iter: Array, *, slsv: bool) -> tuple[OptimizeResult, Array]:
    fixed = lax.stop_gradient(traced)
    run, checks, _, _ = _solve(fixed, jnp.minimum(max_iter, MAX_STEPS), slsv)
    x, space, mptps = run.trial, fixed.space, run.memory
    at = fixed.at(x)
    valid = (at.model.valid | (run.length > 0)) & space.is_valid & ~jnp.isnan(at.targets).any()
    code = _verdict(run, checks, at.targets, valid, max_iter > MAX_STEPS)
    path = run.path.at[jnp.maximum(run.length - 1, 0)].set(jnp.append(x, at.objective))
    indices = jnp.append(checks.point.beta, jnp.nan)
    counts = jnp.append(code, checks.cost.sum(axis=0) + run.cost)
    jacobian = run.at.jacobian[1 : 1 + len(at.constraints)] * run.scale
    result = report(space, at, counts, x, indices, jacobian, path, BETA_TOLERANCE)
    spare = jnp.tile(checks.direction, (len(mptps.live) // len(at.targets), 1))
    directions = jnp.where(mptps.live[:, None], mptps.directions, spare)
    optimum = Optimum(x, directions, run.multipliers, checks.point, mptps.held)
    return differentiable(result, traced, optimum), jnp.maximum(run.length, 1)


def solve(traced: TracedProblem, max_iter: Real, slsv: bool) -> OptimizeResult:
    """Optimise from the problem's start."""
    result, length = _optimize.step(traced, max_iter, slsv=slsv)
    if not is_eager_code():
        return result
    result, rows = jax.tree.map(lambda leaf: np.asarray(leaf)[()], result), int(length)
    return result._replace(history=jax.tree.map(lambda column: column[:rows], result.history))
