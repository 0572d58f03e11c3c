"""Sequential quadratic programming with move limits, as one compiled loop (after Powell, 1978).

It minimises the first function f within bounds, while the constraints c stay at least 0. Each step d solves
min ∇f·d + d·H d / 2 subject to c + ∇c·d ≥ 0 and the move limits, where H is a damped BFGS estimate.
Steps are measured in a scale that follows the variables, and each function in its change over such a step, so
the caller need scale nothing. The functions may come from an inner iteration, which is told its accuracy.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.solvers.nonnegative_qp import minimise_nonnegative
from rbdo_kernels.tracing.pytree import first_match, select

M = TypeVar("M")

RUNNING, SOLVED, INFEASIBLE, STALLED, UNDEFINED, OUT_OF_STEPS = range(6)
# The move limits, in units of the scale. A run whose limit has shrunk to the last has stalled.
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.5, 1.0, 1e-8
# The last step is taken unchecked, and leaves an error far below its length.
_LAST_STEP, _BALANCED, _INEXACT = 1e-5, 1e-4, 1e-4
# Constraints that exclude each other yield in a least-squares sense, with multipliers far above this.
_RIDGE, _CONFLICT = 1e-10, 1e5


class Values(NamedTuple):
    """The functions at one point."""

    values: Array
    jacobian: Array
    doubt: Array  # how far each value may be off
    residual: Array  # of each function's inner iteration


class Box(NamedTuple):
    """The bounds, a large but sensible change near a point, and the largest that could matter."""

    lower: Array
    upper: Array
    scale: Callable[[Array], Array]
    reach: Array


class Run(NamedTuple, Generic[M]):
    """The last accepted point, and the step proposed from it."""

    x: Array
    at: Values
    memory: M  # what the inner iteration keeps from one point to the next
    scale: Array
    hessian: Array
    curvature: Array  # the last that was measured
    multipliers: Array
    restoring: Array
    radius: Array
    trial: Array
    outcome: Array
    steps: Array
    path: Array  # the accepted points, each followed by its objective
    length: Array
    cost: Array


def units_of(at: Values, scale: Array) -> Array:
    """How much each function changes over a step of size ``scale``."""
    units = jnp.maximum(norm(at.jacobian * scale), 1e-9 * jnp.abs(at.values))
    return jnp.where(units > 0, units, 1.0)


def _is_better(run: Run[M], new: Values, length: Array) -> Array:
    units = units_of(run.at, run.scale)
    pulls = run.multipliers * units[1:] / units[0]
    change, doubt = (new.values - run.at.values) / units, (new.doubt + run.at.doubt) / units
    before, after = (jnp.maximum(-at.values / units, 0)[1:] for at in (run.at, new))
    penalty = 1.2 * pulls.sum() + 0.5
    slack = 1e-13 * (1 + jnp.abs(run.at.values[0]) / units[0]) + penalty * dot(doubt[1:], pulls + after > 0)
    exact = change[0] + penalty * (after.max() - before.max()) <= slack
    # Along a curved constraint the exact penalty would refuse good steps (the Maratos effect).
    smooth = change[0] - dot(pulls, change[1:]) + 2 * (after.max() ** 2 - before.max() ** 2) <= slack
    nearer = dot(after, after) < (1 - 1e-6) * dot(before, before)
    return jnp.where(run.restoring, nearer, exact | (smooth & (after.max() < length / 2)))


def _learnt(hessian: Array, step: Array, change: Array) -> Array:
    """The damped BFGS update. After a long step, curvature that was not met is scaled down everywhere."""
    measured = dot(step, change)
    ratio = jnp.clip(measured / dot(step, dot(hessian, step)), 0.3, 1.0)
    hessian = hessian * jnp.where(norm(step) > 0.3, ratio, 1.0)
    image = dot(hessian, step)
    expected = dot(step, image)
    share = jnp.where(measured < 0.2 * expected, 0.8 * expected / (expected - measured), 1.0)
    change = share * change + (1 - share) * image
    return hessian + jnp.outer(change, change) / dot(step, change) - jnp.outer(image, image) / expected


def _paced(run: Run[M], step: Array) -> Array:
    """Stiffen a variable that turns back and ease one that goes on, where gradients cannot be differenced."""
    before = run.x - run.path[jnp.maximum(run.length - 2, 0), :-1]
    factors = jnp.where(step * before < 0, 1.4, 0.87)
    return factors[:, None] * run.hessian * factors


def _propose(run: Run[M], box: Box) -> tuple[Run[M], Array]:
    """Solve the quadratic program in its dual. The second result says whether the point is optimal."""
    at, scale, size = run.at, run.scale, run.x.size
    # At an inner optimum the gradient vanishes, and the curvature takes over as the objective's unit.
    units = units_of(at, scale).at[0].max(run.curvature)
    gradients, margins = at.jacobian * scale / units[:, None], (at.values / units)[1:]
    below, above = (box.lower - run.x) / scale, (box.upper - run.x) / scale
    low, high = jnp.maximum(below, -run.radius), jnp.minimum(above, 2 * run.radius)
    within_reach = jnp.sum(jnp.maximum(gradients[1:] * low, gradients[1:] * high), axis=1)
    too_far = -margins > within_reach + 1e-9
    demands = jnp.concatenate([jnp.where(too_far, 0.9 * within_reach, -margins), low, -high])

    normals = jnp.concatenate([gradients[1:], jnp.eye(size), -jnp.eye(size)])
    inverse = jnp.linalg.inv(run.hessian / units[0] + 1e-5 * jnp.eye(size))
    images = normals @ inverse
    ridge = jnp.diag(_RIDGE * (jnp.arange(len(demands)) < len(margins)))
    pulls = minimise_nonnegative(images @ normals.T + ridge, demands + images @ gradients[0])
    step = jnp.clip(pulls @ images - inverse @ gradients[0], low, high)
    at_bounds = [step <= below + 1e-10, step >= above - 1e-10]
    trial = first_match(at_bounds, [box.lower, box.upper], run.x + scale * step)

    # Each variable's forces must balance on their own, or one with a tiny scale could pass unmoved.
    real = jnp.concatenate([jnp.ones(len(margins), bool), below > -_LAST_STEP, above < _LAST_STEP])
    unbalanced = jnp.abs(gradients[0] - (pulls * real) @ normals)
    forces = jnp.abs(gradients[0]) + (pulls * real) @ jnp.abs(normals)
    balanced = (unbalanced <= _BALANCED * forces) | (unbalanced * box.reach <= 0.1 * _LAST_STEP * scale)
    pulls = pulls[: len(margins)]
    restoring = too_far.any() | (pulls.max() > _CONFLICT)
    accurate = jnp.all((at.residual[1:] <= _INEXACT) | (margins > 10 * at.doubt[1:] / units[1:] + _LAST_STEP))
    solved = ~restoring & balanced.all() & accurate & (jnp.abs(step).max() <= _LAST_STEP)
    return run._replace(multipliers=pulls * units[0] / units[1:], restoring=restoring, trial=trial), solved


def minimise(
    evaluate: Callable[[Array, M, Array], tuple[Values, M, Array]],
    box: Box,
    run: Run[M],
    max_steps: Array,
    lags: bool,
    hopeless: Callable[[Run[M]], Array | bool] = lambda _: False,
) -> Run[M]:
    """Go on from ``run.trial``. ``evaluate(x, memory, accuracy)`` gives values, memory, and its cost.

    If the inner iteration ``lags`` a step behind, the changes of its gradients say nothing of curvature.
    A run ends early if it is ``hopeless``.
    """

    def advance(run: Run[M]) -> Run[M]:
        first, step = jnp.isnan(run.at.values[0]), (run.trial - run.x) / run.scale
        length = jnp.abs(step).max()
        accuracy = jnp.where(first, 0.1, jnp.clip(length / 4, _INEXACT / 4, 0.1))
        new, memory, cost = evaluate(run.trial, run.memory, accuracy)
        defined = jnp.isfinite(new.values).all() & jnp.isfinite(new.jacobian).all()
        accepted = defined & (first | (length < 1e-7) & ~run.restoring | _is_better(run, new, length))

        weights = jnp.concatenate([jnp.ones(1), -run.multipliers])
        change = weights @ (new.jacobian - run.at.jacobian) * run.scale
        learns = accepted & ~first & ~run.restoring & (length > 1e-9)
        scale = jnp.where((run.trial == 0) & ~first, run.scale, box.scale(run.trial))
        fresh = jnp.eye(len(step)) * units_of(new, scale)[0]
        learnt = _paced(run, step) if lags else _learnt(run.hessian, step, change)
        hessian = first_match([learns, first | run.restoring], [learnt, fresh], run.hessian)
        moved = run._replace(
            x=run.trial,
            at=new,
            memory=memory,
            scale=scale,
            hessian=hessian,
            curvature=jnp.where(learns, jnp.maximum(dot(step, change), 0) / dot(step, step), run.curvature),
            radius=jnp.minimum(jnp.maximum(run.radius, 2 * length), _LARGEST_RADIUS),
            path=run.path.at[run.length].set(jnp.append(run.trial, new.values[0])),
            length=run.length + 1,
        )
        run, solved = _propose(select(accepted, moved, run._replace(radius=0.3 * length)), box)
        stuck, spent = ~(run.radius > _SMALLEST_RADIUS) | hopeless(run), run.steps >= max_steps
        endings = [first & ~defined, solved, run.restoring & stuck, stuck, spent]
        outcome = first_match(endings, [UNDEFINED, SOLVED, INFEASIBLE, STALLED, OUT_OF_STEPS], RUNNING)
        return run._replace(outcome=outcome.astype(int), steps=run.steps + 1, cost=run.cost + cost)

    unknown = run.at._replace(values=run.at.values * jnp.nan)
    radius, running = jnp.array(_FIRST_RADIUS), jnp.zeros((), int) + RUNNING
    start = run._replace(x=run.trial, at=unknown, radius=radius, outcome=running)
    return lax.while_loop(lambda run: run.outcome == RUNNING, advance, start)


def begin(x: Array, functions: int, memory: M, rows: int, cost: Array) -> Run[M]:
    """A run that has not started. Its path has room for ``rows`` points."""
    zeros, zero, none = jnp.zeros(functions), jnp.zeros(()), jnp.zeros((), int)
    at = Values(zeros, jnp.zeros((functions, x.size)), zeros, zeros)
    path = jnp.full((rows, x.size + 1), jnp.nan)
    scale, hessian, pulls = jnp.ones_like(x), jnp.eye(x.size), zeros[1:]
    return Run(x, at, memory, scale, hessian, zero, pulls, zero > 0, zero, x, none, none, path, none, cost)
