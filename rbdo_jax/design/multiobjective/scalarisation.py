"""The compiled steps that find one point of a front, and that check it.

Along a ray in objective space, the design moves to the least ``t`` for which its objectives are at most
``reference + t * direction`` (Pascoletti and Serafini, 1984), which reaches non-convex parts of a front too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Real
from rbdo_jax.design.constraints.active_branches import critical_branches
from rbdo_jax.design.constraints.first_order_check import ModeCheck, check_modes
from rbdo_jax.design.constraints.pma_constraints import TrackedMptps, evaluate
from rbdo_jax.design.problem.problem import AtDesign
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_kernels.arrays.vectors import norm
from rbdo_kernels.backend.dispatch import interpreted, latency_jit
from rbdo_kernels.solvers import sqp
from rbdo_kernels.tracing.pytree import select

_MAX_STEPS, _MAX_ROUNDS = 60, 8  # SQP steps in one run; and runs, each with newly critical branches
# A little of every objective is added to t, or a design could end where one of them can still fall for free.
_AUGMENT = 1e-4
# The modes are held this far inside, as a relative change of the design, so that rounding leaves them safe.
_INSIDE = 1e-8


class Ray(NamedTuple):
    """``direction`` is in ``units`` of the objectives. An infinite ``reference`` frees its objective."""

    reference: np.ndarray
    direction: np.ndarray
    units: np.ndarray

    def excess(self, objectives: Array) -> Array:
        return (objectives - self.reference) / self.units / self.direction


class _Scalarised(TracedProblem):
    """The problem with ``t`` as its last variable."""

    ray: Ray

    def at(self, vector: Array) -> AtDesign:
        at, t = TracedProblem.at(self, vector[:-1]), vector[-1]
        room = jnp.where(jnp.isinf(self.ray.reference), 1.0, t - self.ray.excess(at.objective))
        return at._replace(
            objective=t + _AUGMENT * jnp.sum(at.objective / self.ray.units),
            constraints=jnp.append(room, at.constraints),
        )


class Task(NamedTuple):
    """A search along a ray. Each mode has two slots for MPTPs, of which the second may not be ``live``."""

    ray: Ray
    start: np.ndarray
    directions: np.ndarray
    live: np.ndarray


class Candidate(NamedTuple):
    """Where a search ended. Its arrays are those of JAX in ``reach``, and of NumPy in the archive."""

    vector: Any
    objectives: Any
    directions: Any
    live: Any
    multipliers: Real
    violation: Any  # as a relative change of the design; NaN if the problem is undefined there
    n_calls: Array | int
    task: Task | None = None  # the search that ended here; a swarm's designs have none


@latency_jit
def reach(traced: TracedProblem, ray: Ray, start: Array, directions: Array, live: Array) -> Candidate:
    """Move a design along a ray as far as the constraints allow."""
    scalarised, space = _Scalarised(traced.programs, traced.space, ray), traced.space
    tracked, cost, count = TrackedMptps.along(directions, live), jnp.zeros((), int), len(live) // 2
    if is_branched := traced.has_branches:
        critical, calls = critical_branches(traced, start)
        tracked, cost = TrackedMptps.of_branches(critical), calls[:, 0].sum()
        # A second MPTP that a check found belongs to no branch.
        tracked, _ = tracked.renewed(1.0 * tracked.live, critical, directions[count:], live[count:])
    slots = len(tracked.live)
    box = sqp.Box(
        jnp.append(space.lower, -jnp.inf),
        jnp.append(space.upper, jnp.inf),
        lambda v: jnp.append(jnp.maximum(space.scale(v[:-1]), _least_scale(traced)), 1 + jnp.abs(v[-1])),
        jnp.append(space.reach, 1.0),
    )

    def held_inside(x: Array, mptps: TrackedMptps, tol: Array) -> tuple[sqp.Values, TrackedMptps, Array]:
        at, mptps, calls = evaluate(scalarised, False, x, mptps, tol)
        inside = _INSIDE * norm(at.jacobian[-slots:] * box.scale(x))
        return at._replace(values=at.values.at[-slots:].add(-inside)), mptps, calls

    first = jnp.append(start, ray.excess(traced.at(start).objective).max())
    others = 1 + len(ray.reference)
    functions = others + traced.skeleton.constraints.size + slots
    run = sqp.begin(first, functions, tracked, 1, cost)

    def one_round(state: tuple[sqp.Run, Array, Array]) -> tuple[sqp.Run, Array, Array]:
        run = sqp.minimise(held_inside, box, state[0], (state[2] + 1) * _MAX_STEPS, False, _is_lost)
        if not is_branched:
            return run, jnp.array(False), state[2] + 1
        critical, calls = critical_branches(traced, run.trial[:-1])
        again = (run.outcome == sqp.SOLVED) & run.memory.overlooks(critical).any() & (state[2] < _MAX_ROUNDS)
        multipliers, short = run.multipliers[-slots:], jnp.zeros(count, bool)
        renewed, _ = run.memory.renewed(multipliers, critical, directions[count:], short)
        run = run._replace(memory=select(again, renewed, run.memory), cost=run.cost + calls[:, 0].sum())
        return run, again, state[2] + 1

    begun = run, jnp.array(True), jnp.zeros((), int)
    run = (lax.while_loop(lambda state: state[1], one_round, begun) if is_branched else one_round(begun))[0]
    solved = run.outcome == sqp.SOLVED
    vector = jnp.where(solved, run.trial, run.x)[:-1]
    violation = norm(jnp.minimum(run.at.values / sqp.units_of(run.at, run.scale), 0)[others:])
    violation = jnp.where(solved, 0.0, jnp.where(run.outcome == sqp.UNDEFINED, jnp.nan, violation))
    multipliers, ends = run.multipliers[-slots:], run.memory.directions
    if is_branched:
        governing = multipliers.reshape(-1, count).argmax(axis=0) * count + jnp.arange(count)
        multipliers = jnp.append(multipliers[governing], jnp.zeros(count))
        ends = directions.at[:count].set(ends[governing])
    return Candidate(vector, traced.at(vector).objective, ends, live, multipliers, violation, run.cost)


def _is_lost(run: sqp.Run) -> Array:
    """Another start is cheaper than a long struggle towards the constraints."""
    return run.restoring & ((run.radius < 0.01) | (run.steps >= _MAX_STEPS // 4))


def _least_scale(traced: TracedProblem) -> Array:
    """A variable that starts just off a bound of 0 must still be able to leave it."""
    space = traced.space
    return jnp.where(space.lower * space.upper > 0, 0.0, 0.1 * space.reach)


class DesignCheck(NamedTuple):
    modes: ModeCheck
    targets: Array
    constraints: Array
    gradient_norms: Array  # of those, over a large but sensible change of the design
    valid: Array


@latency_jit
def check(traced: TracedProblem, vector: Array, directions: Array) -> DesignCheck:
    """Search each mode's whole sphere, starting from one direction for each, and find its index."""
    jacobian, at = traced.jacobian(lambda at: at.constraints, vector)
    modes = check_modes(at, directions)
    scale = jnp.maximum(traced.space.scale(vector), _least_scale(traced))
    return DesignCheck(modes, at.targets, at.constraints, norm(jacobian * scale), at.model.valid)


@interpreted
def objectives_of(traced: TracedProblem, vectors: Array) -> Array:
    """The objectives of many designs, which cost no call of the limit state."""
    return jax.vmap(functools.partial(TracedProblem.at, traced))(vectors).objective
