"""Screening: linearising all branches of a mode at once, to learn which could have the nearest design point.

Each gets its tangent plane at the origin, with ``β = g / |∇g|``. All then take HL-RF steps ``u ← -β ∇g /
|∇g|`` together (Rackwitz and Fiessler, 1978), or advanced mean-value steps for a target β, until their order
is clear. The steps are needed because a plane at the origin can make a skewed or curved branch look far too
safe.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.search.loop import FIRST_RADIUS
from rbdo_jax.evaluation.branches import Branches
from rbdo_kernels.arrays.vectors import dot, norm, scattered_directions
from rbdo_kernels.autodiff.derivatives import value_and_gradient
from rbdo_kernels.branches.cases import LEAST
from rbdo_kernels.tracing.pytree import select

MOST_PLANES = 1024  # each holds two vectors in u
# A costly model moves only as many branches in a round as this many operations allow.
_FEWEST_MOVED, _WORK_PER_ROUND = 32, 2**25
# Relaxed steps on a strongly curved branch need tens of rounds. Plane branches need one.
_MOST_ROUNDS, _LEAST_RELAXATION = 60, 0.01
# Random directions that rank more branches than there is room for. They give each β to about 4%.
_SKETCH, _SKETCHED_AT_ONCE = 256, 16
# With this many branches for each input, finite differences of all beat a gradient of each.
_VALUES_ARE_CHEAPER = 8
_STEP, _STEP_BACK = 1e-4, 0.7
# Steps stop a little beyond the nearest failure, since a model may be undefined far out. Φ(-38) underflows.
_BEYOND, FARTHEST = 2.0, 38.0
# Changes of β that count as settled: for a branch that could lead, and for one that only adds to Pf.
_SETTLED, _ROUGHLY_SETTLED = 1e-4, 1e-2
# The share of its β by which a plane at the origin is taken to be off, until steps have shown more.
_FIRST_DOUBT = 0.25
_UP_TO_A_CORNER = 2.0


class Screening(NamedTuple):
    """Branches, the most dangerous first. A level is a β, or for a target β a performance measure."""

    branch: Array
    level: Array  # infinite for a place that is not filled
    normal: Array
    distance: Array  # of the plane from the origin
    # Whether the mode fails wherever this branch does nearby. If not, it can matter only in a corner.
    suffices: Array
    n_calls: Array
    n_grads: Array


class Aim(NamedTuple):
    """What is sought: the design point of ``side * g``, or with a ``radius`` its MPTP on that sphere."""

    side: Array
    radius: Array | None = None
    max_calls: Array | float = math.inf  # no step begins after so many

    def level(self, beta: Array, gradient_norm: Array) -> Array:
        return beta if self.radius is None else gradient_norm * (beta - self.radius)


class _Planes(NamedTuple):
    """Each is the tangent plane of ``side`` times its branch at ``u``. Only two fields are large."""

    u: Array
    normal: Array
    value: Array
    gradient_norm: Array
    beta: Array
    level: Array
    change: Array  # of β, in the last step; NaN before the first
    failed_steps: Array
    relaxation: Array  # the share of the turn towards the normal that the next step takes

    @classmethod
    def through(cls, aim: Aim, u: Array, values: Array, gradients: Array) -> "_Planes":
        """With the β that they would have if ``u`` were the origin."""
        gradient_norm, value = norm(gradients), aim.side * values
        normal, unknown = (
            gradients * jnp.where(gradient_norm > 0, aim.side / gradient_norm, 0.0)[:, None],
            value * jnp.nan,
        )
        none = jnp.zeros_like(value)
        return cls(u, normal, value, gradient_norm, value / gradient_norm, unknown, unknown, none, none + 1)

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.value) & (self.gradient_norm > 0) & (self.gradient_norm < jnp.inf)

    def levelled(self, aim: Aim, wanted: Array) -> "_Planes":
        flat = jnp.where(self.value <= 0, 0.0, jnp.inf) if aim.radius is None else self.value
        level = jnp.where(self.usable, aim.level(self.beta, self.gradient_norm), flat)
        return self._replace(level=jnp.where(wanted & ~jnp.isnan(level), level, jnp.inf))

    def is_above(self, mode: Array) -> Array:
        """Whether the mode, which has these values at ``u``, is at least as low."""
        return mode <= self.value + 1e-6 * self.gradient_norm


def _distinct(branches: Branches, probes: Array) -> Array:
    """Which branches are there, and are no copy of another."""
    (first, guards), (second, _) = map(branches.values, probes)
    smooth = branches.is_smooth(branches.numbers)
    marks = first + 0.618 * second + jnp.maximum(guards, -1e3) / 1e3 * (jnp.abs(first) + (first == 0))
    marks = jnp.where(branches.numbers < 0, jnp.nan, jnp.where(smooth, marks, 1.618 * marks + 1))
    order = jnp.argsort(marks)
    repeats = jnp.append(False, marks[order][1:] == marks[order][:-1])
    return ~repeats[jnp.argsort(order)] & (branches.numbers >= 0)


def _differences(branches: Branches, at: Array, values: Array, directions: Array) -> Array:
    return (jax.vmap(lambda move: branches.values(at + _STEP * move)[0])(directions) - values) / _STEP


def _preselected(branches: Branches, aim: Aim, at: Array, values: Array, wanted: Array) -> tuple[Array, int]:
    """The places of the ``MOST_PLANES`` that look most dangerous, and the calls."""
    count = min(-(-at.size // _SKETCHED_AT_ONCE) * _SKETCHED_AT_ONCE, _SKETCH)
    if at.size <= _SKETCH:
        directions = jnp.eye(count, at.size)
    else:
        directions = jnp.asarray(scattered_directions(count, at.size) * (at.size / count) ** 0.5)

    def add(total: Array, some: Array) -> tuple[Array, None]:
        return total + jnp.sum(_differences(branches, at, values, some) ** 2, axis=0), None

    squares = lax.scan(add, jnp.zeros_like(values), directions.reshape(-1, _SKETCHED_AT_ONCE, at.size))[0]
    gradient_norm = jnp.sqrt(squares) + 1e-300
    level = aim.level(aim.side * values / gradient_norm, gradient_norm)
    return jnp.argsort(jnp.where(wanted & ~jnp.isnan(level), level, jnp.inf))[:MOST_PLANES], count


def _tangents(branches: Branches, numbers: Array, u: Array) -> tuple[Array, Array]:
    """The values and gradients, at one point for all or at one for each."""

    def one(number: Array, at: Array) -> tuple[Array, Array]:
        return value_and_gradient(branches.branch(number), at)

    return jax.vmap(one, (0, 0 if u.ndim > 1 else None))(numbers, u)


def calls_beside_rounds(branches: Branches) -> int:
    """The most by which ``screen`` can exceed the ``max_calls`` of its aim."""
    count = len(branches.numbers)
    return 4 + _FEWEST_MOVED + 2 * min(count, MOST_PLANES) + _SKETCH * (count > MOST_PLANES)


def screen(branches: Branches, aim: Aim, window: float = 0.0) -> Screening:
    """With a ``window``, all that are within so much of the least β are settled, if only roughly."""
    dimension = branches.g.model.layout.dimension
    scattered = jnp.asarray(scattered_directions(3, dimension))
    # A hair from the origin, the square of an input has a gradient.
    at, numbers = 1e-7 * scattered[0], jnp.asarray(branches.numbers)
    wanted = _distinct(branches, scattered[1:] * jnp.array([[0.7], [1.1]]) * min(dimension, 16) ** 0.5)
    values, calls, grads, places = branches.values(at)[0], 3, 0, jnp.arange(len(numbers))
    if len(numbers) > MOST_PLANES:
        places, screening = _preselected(branches, aim, at, values, wanted)
        numbers, wanted, calls = numbers[places], wanted[places], calls + screening
    numbers = jnp.maximum(numbers, 0)
    if _VALUES_ARE_CHEAPER * dimension < len(numbers):
        gradients = _differences(branches, at, values, jnp.eye(dimension))[:, places].T
        values, calls = values[places], calls + dimension
    else:
        (values, gradients), grads = _tangents(branches, numbers, at), len(numbers)
    first = _Planes.through(aim, jnp.broadcast_to(at, gradients.shape), values, gradients).levelled(
        aim, wanted
    )

    smooth = branches.is_smooth(numbers)
    suffices = first.is_above(aim.side * branches.g(at)) & smooth & wanted
    # Where some branches must fail together, the mode's own β may be well beyond the nearest of theirs.
    slack = jnp.where(aim.side * branches.kind == LEAST, 0.0, _UP_TO_A_CORNER)
    field = _Field(branches, aim, numbers, wanted, smooth, suffices, window + slack)
    moved = min(max(_WORK_PER_ROUND // branches.work, _FEWEST_MOVED), len(numbers))
    planes, rounds = _refined(field, first, moved)

    order = jnp.argsort(planes.level)
    checked = order[:_FEWEST_MOVED]  # the rest stay as judged at the origin
    there = jax.tree.map(lambda leaf: leaf[checked], planes)
    suffices = suffices.at[checked].set(there.is_above(aim.side * jax.vmap(branches.g)(there.u)))
    suffices, all_grads = suffices & smooth & planes.usable & wanted, grads + rounds * moved
    ranked = numbers[order], planes.level[order], planes.normal[order], planes.beta[order], suffices[order]
    return Screening(*ranked, calls + all_grads + 1 + len(checked), all_grads)


class _Field(NamedTuple):
    """The branches that have a plane."""

    branches: Branches
    aim: Aim
    numbers: Array
    wanted: Array
    smooth: Array
    suffices: Array
    window: Array

    def leader(self, planes: _Planes) -> Array:
        return jnp.argmin(jnp.where(self.suffices, planes.level, jnp.inf))

    def contenders(self, planes: _Planes) -> Array:
        """Those for which another step could change the outcome."""
        unit = planes.gradient_norm if self.aim.radius is not None else jnp.ones_like(planes.level)
        untried, best, size = jnp.isnan(planes.change), self.leader(planes), 1 + jnp.abs(planes.beta)
        seen = jnp.max(planes.change / size, where=~untried & self.smooth & self.wanted, initial=0)
        guess = jnp.where(untried.all(), _FIRST_DOUBT, jnp.fmin(seen, _FIRST_DOUBT)) * size
        doubt = 2 * jnp.where(untried, guess, jnp.where(self.smooth, planes.change, 0.0))
        is_near = planes.level - (self.window + doubt) * unit < planes.level[best] + doubt[best] * unit[best]
        is_near &= self.wanted
        leads_alone = (is_near.sum() < 2) & (self.window == 0)
        is_close = planes.level - doubt * unit < planes.level[best] + doubt[best] * unit[best]
        return is_near & ~leads_alone & (doubt > jnp.where(is_close, _SETTLED, _ROUGHLY_SETTLED))


def _refined(field: _Field, planes: _Planes, moved: int) -> tuple[_Planes, Array]:
    def step(state: tuple[_Planes, Array]) -> tuple[_Planes, Array]:
        planes, rounds = state
        # One branch that is still jumping about must not hold the others back.
        nearest = jnp.min(
            planes.level + 2 * jnp.nan_to_num(planes.change), where=field.suffices, initial=jnp.inf
        )
        farthest = jnp.minimum(nearest + field.window + _BEYOND, FARTHEST)
        if moved == len(field.numbers):
            return _stepped(field, slice(None), planes, farthest), rounds + 1
        chosen = jnp.lexsort((planes.level, ~field.contenders(planes)))[:moved]
        new = _stepped(field, chosen, jax.tree.map(lambda leaf: leaf[chosen], planes), farthest)
        return jax.tree.map(lambda leaf, part: leaf.at[chosen].set(part), planes, new), rounds + 1

    def goes_on(state: tuple[_Planes, Array]) -> Array:
        allowed = (state[1] < _MOST_ROUNDS) & (state[1] * moved < field.aim.max_calls)
        return (state[1] == 0) | (allowed & field.contenders(state[0]).any())

    return lax.while_loop(goes_on, step, (planes, jnp.zeros((), int)))


def _unit(vectors: Array) -> Array:
    return vectors / jnp.maximum(norm(vectors), 1e-300)[:, None]


def _relaxed(old: _Planes) -> Array:
    share = old.relaxation[:, None]
    return _unit(share * old.normal - (1 - share) * _unit(old.u))


def _relaxation(old: _Planes, heading: Array, new: _Planes) -> Array:
    """Aitken's secant factor. Full steps zigzag on a convex branch, as bounded inputs make it."""
    step = heading + _unit(old.u)
    gain = dot(new.normal - old.normal, step) / (dot(step, step) + 1e-300)
    # It grows slowly, since a long step that suits a flat direction overshoots in a curved one.
    return jnp.clip(1 / (1 - jnp.fmin(gain, 0)), _LEAST_RELAXATION, 1.3 * old.relaxation)


def _stepped(field: _Field, chosen: Array | slice, old: _Planes, farthest: Array) -> _Planes:
    aim, reach = field.aim, field.aim.radius
    if reach is None:
        reach = jnp.clip(
            old.beta, 0, jnp.fmin(farthest, jnp.where(jnp.isnan(old.change), FIRST_RADIUS, jnp.inf))
        )
    reach = jnp.where(old.usable, reach, 0.0) * _STEP_BACK**old.failed_steps
    heading = lax.cond((old.relaxation == 1).all(), lambda: old.normal, lambda: _relaxed(old))
    u = -reach[:, None] * heading
    new = _Planes.through(aim, u, *_tangents(field.branches, field.numbers[chosen], u))
    cosine = dot(new.normal, heading)
    beta = new.beta + reach * cosine
    change = jnp.abs(beta - old.beta) + 1 - cosine
    if aim.radius is None:  # a plane that was taken short of the surface is no more than a guess
        change = jnp.maximum(change, (beta - reach) / 4)
    turns = ~jnp.isnan(old.change) & (1 - cosine > 1e-9)
    relaxation = lax.cond(
        turns.any(), lambda: jnp.where(turns, _relaxation(old, heading, new), 1.0), lambda: new.relaxation
    )
    new = new._replace(beta=beta, change=change, failed_steps=old.failed_steps, relaxation=relaxation)
    new = new.levelled(aim, field.wanted[chosen])
    again = jnp.where(old.usable & (old.failed_steps < 3), 1.0, 0.0)
    refused = old._replace(change=again, failed_steps=old.failed_steps + 1)
    return lax.cond(new.usable.all(), lambda: new, lambda: jax.vmap(select)(new.usable, new, refused))
