"""A particle's SLSV constraints, and its return to their boundary (Kogiso et al., 2012, section 3.2).

Each mode is evaluated at ``u = β α``, and the direction of its gradient in ``u`` there is the next ``α``. The
value is lowered by what that turn would gain on a plane, or the archive would fill with the particles whose
``α`` lags most.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.design.problem.variables import from_cube
from rbdo_kernels.arrays.vectors import dot, norm
from rbdo_kernels.tracing.pytree import first_match, select

_MOST_MOVES, _BISECTIONS = 16, 12  # each costs a call of every mode; the last bracket is 1/4096 of a move
_LONGEST_MOVE = 0.5  # in the unit cube
# A turn of α beyond which a design that calls safe is evaluated again, as one less its cosine.
_SETTLED, _MOST_REPEATS = 1e-4, 3


class Particle(NamedTuple):
    """A point of the cube. ``margins`` are those of the constraints and then of the modes."""

    shares: Array
    directions: Array
    objectives: Array
    margins: Array
    gradients: Array
    in_doubt: Array

    @property
    def defined(self) -> Array:
        return jnp.isfinite(self.objectives).all(axis=-1) & ~jnp.isnan(self.margins).any(axis=-1)

    @property
    def feasible(self) -> Array:
        return self.defined & (self.margins >= 0).all(axis=-1)

    @property
    def shortfalls(self) -> Array:
        """How far each violated constraint is, in the cube."""
        return jnp.where(self.margins < 0, -self.margins / (norm(self.gradients) + 1e-300), 0.0)

    @property
    def violation(self) -> Array:
        return jnp.where(self.defined, jnp.nan_to_num(norm(self.shortfalls), nan=1e300), jnp.inf)


def evaluate_particle(traced: TracedProblem, shares: Array, directions: Array) -> Particle:
    """A particle at a point of the cube, from one limit-state call for each mode."""
    # The map from the cube acts on each variable alone, so one tangent gives all of its derivatives.
    vector, stretch = jax.jvp(lambda x: from_cube(traced.space, x), (shares,), (jnp.ones_like(shares),))
    jacobian, at = traced.jacobian(lambda at: at.constraints, vector)
    defined = jnp.where(at.model.valid, 1.0, jnp.nan)

    def one_mode(mode: Array) -> tuple[Array, ...]:
        found = traced.gradients_on_sphere(vector, mode, directions[mode])
        value, (gradient, in_u) = jax.tree.map(lambda leaf: leaf * defined, found)
        point = Point.at(directions[mode], value, in_u)
        turn = jnp.where(point.usable, 1 + dot(point.u, point.normal), 0.0)
        fall = jnp.where(point.usable, at.targets[mode] * point.gradient_norm * turn, 0.0)
        doubt = (turn > _SETTLED) & (value < 5 * jnp.abs(fall))
        return value - fall, gradient, jnp.where(point.usable, -point.normal, point.u), doubt

    values, gradients, turned, doubts = lax.map(one_mode, jnp.arange(len(directions)))
    margins, gradients = jnp.append(at.constraints, values), jnp.vstack([jacobian, gradients]) * stretch
    return Particle(shares, turned, at.objective, margins, gradients, doubts.any())


def _heading(particle: Particle) -> Array:
    """Equation 10, without the parts that a bound blocks."""
    units = particle.gradients / (norm(particle.gradients)[:, None] + 1e-300)
    heading = jnp.nan_to_num(jnp.sum(units, axis=0, where=particle.margins[:, None] < 0))
    blocked = ((particle.shares <= 0) & (heading < 0)) | ((particle.shares >= 1) & (heading > 0))
    heading = jnp.where(blocked, 0.0, heading)
    return heading / (norm(heading) + 1e-300)


def _distance_along(particle: Particle, heading: Array) -> Array:
    cosines = dot(particle.gradients, heading) / (norm(particle.gradients) + 1e-300)
    return jnp.max(particle.shortfalls / jnp.maximum(cosines, 0.05))


class _Repair(NamedTuple):
    last: Particle
    inside: Particle  # the latest that was feasible, once there is one
    outside: Array  # the latest shares that were not
    heading: Array
    length: Array
    calls: Array
    moves: Array
    bisections: Array
    proposal: Array
    done: Array


def placed(traced: TracedProblem, shares: Array, before: Particle) -> tuple[Particle, Array]:
    """The particle at ``shares``, or at the nearest boundary that its gradients lead to; and its calls."""

    def step(state: _Repair) -> _Repair:
        old, new = state.last, evaluate_particle(traced, state.proposal, state.last.directions)
        untried, bisecting, calls = state.moves == 0, state.inside.feasible, state.calls + 1
        again = untried & new.feasible & new.in_doubt & (state.calls < _MOST_REPEATS)
        inside = select(new.feasible & ~again, new, state.inside)
        outside = jnp.where(new.feasible, state.outside, new.shares)

        # Step 4: a heading is kept, with a longer move, while the same constraints are violated by less.
        violated = new.margins < 0
        better = (violated == (old.margins < 0)) & (~violated | (new.margins > old.margins))
        improved = ~untried & better.all()
        heading = jnp.where(improved, state.heading, _heading(new))
        # A fresh move goes twice as far as the planes ask, so that it cannot zigzag for long in a wedge.
        length = jnp.where(improved, 2 * state.length, 2 * _distance_along(new, heading) + 1e-6)
        length = jnp.minimum(length, _LONGEST_MOVE)
        onwards = jnp.clip(new.shares + length * heading, 0, 1)

        moves, bisections = state.moves + ~(inside.feasible | again), state.bisections + bisecting
        lost = ~inside.feasible & ~again & ((moves > _MOST_MOVES) | ~new.defined | (norm(heading) == 0))
        done = lost | (inside.feasible & (untried | (bisections >= _BISECTIONS)))
        proposal = first_match([again, inside.feasible], [new.shares, (inside.shares + outside) / 2], onwards)
        return _Repair(new, inside, outside, heading, length, calls, moves, bisections, proposal, done)

    none, unknown = jnp.zeros((), int), before._replace(margins=before.margins * jnp.nan)
    start = _Repair(unknown, unknown, shares, 0 * shares, jnp.zeros(()), none, none, none, shares, none > 0)
    end = lax.while_loop(lambda state: ~state.done, step, start)
    return select(end.inside.feasible, end.inside, end.last), end.calls
