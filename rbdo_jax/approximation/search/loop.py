"""The loop that runs a solver. It owns the calls, the step limit, NaN, and the test of convergence."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import dot, norm, scattered_directions
from rbdo_kernels.autodiff.derivatives import Scalar, value_and_gradient
from rbdo_kernels.tracing.pytree import select

Seen = TypeVar("Seen")
# Every step is bent by this fraction. A symmetric problem would otherwise keep the search exactly on
# a ridge, such as the tie of a min, where no derivative reveals that both sides lead lower.
_JITTER = 1e-9
_SMALLEST_STEP = 1e-12  # relative to 1 + |u|; a shorter step is mostly rounding
_MAX_IDLE = 40  # steps in a row that meet NaN or barely move; 40 halvings shrink a step by 1e-12
# About the largest β of a real structure. A longer first step could jump over the failure region.
FIRST_RADIUS = 4.0
RUNNING = -1  # in place of a status code, while a search goes on


class Point(NamedTuple):
    """The limit state at ``u``. Its gradient is ``gradient_norm * normal``."""

    u: Array
    value: Array
    normal: Array
    gradient_norm: Array

    @classmethod
    def at(cls, u: Array, value: Array, gradient: Array) -> "Point":
        """Split a gradient of any magnitude without overflow."""
        largest = jnp.max(jnp.abs(gradient))
        scaled = gradient * (1 / jnp.where(largest > 0, largest, 1.0))
        length = norm(scaled)
        return cls(u, value, scaled * (1 / jnp.where(largest > 0, length, 1.0)), largest * length)

    @classmethod
    def of(cls, g: Scalar, u: Array) -> "Point":
        """One call of ``g``, with its gradient."""
        return cls.at(u, *value_and_gradient(g, u))

    @classmethod
    def unknown(cls, u: Array) -> "Point":
        """A placeholder, which is not usable."""
        return cls(u, jnp.zeros(()), jnp.zeros_like(u), jnp.zeros(()))

    @property
    def distance(self) -> Array:
        """How far the surface ``g = 0`` is, to first order, with the sign of ``g``."""
        return self.value / self.gradient_norm

    @property
    def beta(self) -> Array:
        """The signed distance from the origin to the tangent plane of the surface."""
        return self.distance - dot(self.u, self.normal)

    @property
    def foot(self) -> Array:
        """The design point of that plane, which is where HL-RF steps to."""
        return -self.beta * self.normal

    @property
    def usable(self) -> Array:
        """Whether the point tells which way to go."""
        return jnp.isfinite(self.value) & (self.gradient_norm > 0) & (self.gradient_norm < jnp.inf)


class Solver(Protocol):
    """A state and a step. A solver never calls the limit state: each step asks for one point."""

    def start(self, u: Array) -> object:
        """The state before the first point."""

    def step(self, state: Any, point: Point) -> tuple[object, Array]:
        """Take in a usable point and propose the next ``u``.

        The point is the last proposal, or lies on the way to it if the proposal was not usable.
        """


class Goal(Protocol):
    """The optimality conditions that a search is to meet."""

    def evaluate(self, u: Array) -> Point:
        """One call of the limit state, with its gradient."""

    def residual(self, point: Point) -> Array:
        """How far the point is from meeting the conditions, as a relative distance."""


class Found(NamedTuple):
    """Where a search ended, why, and at what cost."""

    point: Point
    code: Array
    n_calls: Array
    n_grads: Array
    branching: Any = None  # a Branching, from the layer above, if the mode has branches


class _Loop(NamedTuple):
    state: object
    proposal: Array
    last: Point
    idle: Array
    met_nan: Array
    code: Array
    calls: Array


def bent(proposal: Array, length: Array) -> Array:
    """The end of a step of the given length, moved off any ridge."""
    return proposal + length * (_JITTER * scattered_directions(1, proposal.size)[0])


def is_negligible(length: Array, u: Array) -> Array:
    """Whether a step from ``u`` is too short to matter, or is NaN."""
    return ~(length > _SMALLEST_STEP * (1 + norm(u)))


def stop_code(residual: Array, tol: Array, stuck: Array, obstacle: Array, has_calls_left: Array) -> Array:
    """Why a search ends after this step, or ``RUNNING``. ``obstacle`` is the code if it is ``stuck``."""
    # Rounding in the limit state can stop progress short of tol. The answer is stationary in u,
    # so its error is the square of the residual.
    met = (residual <= tol) | (stuck & (residual <= 0.1 * jnp.sqrt(tol)))
    otherwise = jnp.where(has_calls_left, RUNNING, Code.MAX_ITER)
    return jnp.where(met, Code.CONVERGED, jnp.where(stuck, obstacle, otherwise)).astype(int)


def iterate(
    goal: Goal,
    solver: Solver,
    begin: Point,
    tol: Array,
    max_calls: Array,
    observe: Callable[[Seen, Point], Seen],
    seen: Seen,
) -> tuple[Found, Seen]:
    """Step from ``begin`` until the goal is met, folding every point into ``seen`` with ``observe``."""

    def step(carry: tuple[_Loop, Seen]) -> tuple[_Loop, Seen]:
        loop, seen = carry
        point = goal.evaluate(loop.proposal)
        first = loop.calls == 0
        state, proposal = solver.step(loop.state, point)
        state = select(point.usable, state, loop.state)
        last = select(point.usable | first, point, loop.last)
        proposal = jnp.where(point.usable, proposal, 0.5 * (last.u + point.u))

        length = norm(proposal - last.u)
        residual = jnp.where(last.usable, goal.residual(last), jnp.inf)
        crawls = (length < 1e-4 * (1 + norm(last.u))) & (length < 1e-3 * residual)
        idle = jnp.where(point.usable & ~crawls, 0, loop.idle + 1)
        stuck = is_negligible(length, last.u) | (idle >= _MAX_IDLE)
        flat = jnp.isfinite(point.value) & (point.gradient_norm == 0)
        met_nan = loop.met_nan | ~(point.usable | flat)
        obstacle = jnp.where(met_nan, Code.NAN_LIMIT_STATE, jnp.where(flat, Code.FLAT, Code.STALLED))
        code = stop_code(residual, tol, stuck, obstacle, loop.calls + 1 < max_calls)
        loop = _Loop(state, bent(proposal, length), last, idle, met_nan, code, loop.calls + 1)
        return loop, observe(seen, point)

    there = begin.usable & (goal.residual(begin) <= tol)
    code = jnp.where(there, Code.CONVERGED, jnp.where(max_calls < 1, Code.MAX_ITER, RUNNING)).astype(int)
    start = _Loop(solver.start(begin.u), begin.u, begin, jnp.array(0), jnp.array(False), code, jnp.array(0))
    end, seen = lax.while_loop(lambda carry: carry[0].code == RUNNING, step, (start, seen))
    return Found(end.last, end.code, end.calls, end.calls), seen
