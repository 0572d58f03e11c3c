"""The joint design point of a cut set (Hohenbichler and Rackwitz, 1983): ``min |u|`` with every ``gᵢ <= 0``.

The search has the step bound and the merit test of ``bounded_sqp``, but an inequality for each failure mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.approximation.search import loop
from rbdo_jax.approximation.search.curvature import second_order_check, tangent_operator
from rbdo_jax.approximation.search.loop import FIRST_RADIUS, RUNNING, Found, Point
from rbdo_jax.approximation.search.options import Limits
from rbdo_jax.approximation.search.solvers.bounded_sqp import Merit, next_radius
from rbdo_jax.evaluation.standard_space import Mode, StandardModel
from rbdo_jax.results.status import Code
from rbdo_kernels.arrays.vectors import norm, scattered_directions
from rbdo_kernels.autodiff import derivatives
from rbdo_kernels.autodiff.derivatives import Push, Scalar, gradient, hessian_operator
from rbdo_kernels.solvers import bfgs
from rbdo_kernels.solvers.conjugate_gradient import Operator, solve_definite
from rbdo_kernels.solvers.nonnegative_qp import minimise_nonnegative, solve_on
from rbdo_kernels.tracing.pytree import Struct, select

_MAX_ATTEMPTS = 8  # more restarts find more, but cost more calls when there is no joint point
_STEPS_PER_ATTEMPT = 200  # so that one run which wanders does not use up max_iter


def padded(cuts: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """The members of each cut set as a row of one matrix."""
    width = max(map(len, cuts))
    return np.array([cut + cut[:1] * (width - len(cut)) for cut in cuts])


class CutSet(Struct):
    """Modes of a model, by index. Short sets repeat a member, which changes nothing."""

    model: StandardModel
    members: Array

    def values(self, u: Array) -> Array:
        if len(self.model.layout.modes) == 1:  # through the kernel that the search needs anyway
            return Mode(self.model, None)(u)[None][self.members]
        return jnp.asarray(self.model.modes(u))[self.members]

    def smooth_values(self, u: Array) -> Array:
        """``values``, to be differentiated."""
        if not self.model.is_sealed:
            return self.values(u)
        return jax.vmap(lambda index: Mode(self.model, index)(u))(self.members)

    def linearise(self, u: Array) -> Point:
        """The modes at ``u``, as a stack of points."""
        jacobian, values = derivatives.with_jacobian(lambda at: (self.smooth_values(at),) * 2, u)
        return jax.vmap(Point.at, in_axes=(None, 0, 0))(u, values, jacobian)

    def unknown(self, u: Array) -> Point:
        return jax.vmap(lambda _: Point.unknown(u))(self.members)

    def weighted(self, weights: Array) -> Scalar:
        return lambda u: weights @ self.smooth_values(u)


class _State(NamedTuple):
    base: Point
    inverse_hessian: bfgs.InverseHessian
    multipliers: Array
    radius: Array
    proposal: Array
    code: Array
    calls: Array


def _is_better(old: Point, new: Point, multipliers: Array) -> Array:
    before, after = old.distance, new.value / old.gradient_norm
    violations = jnp.maximum(before.max(), 0), jnp.maximum(after.max(), 0)
    merit = Merit(multipliers.sum(), *violations, multipliers @ (after - before))
    return merit.falls(old.u[0], new.u[0] - old.u[0])


def descend(cut: CutSet, start: Array, tol: Array, max_calls: Array) -> _State:
    """One run from ``start``, with no checks."""

    def step(state: _State) -> _State:
        old, first = state.base, state.calls == 0
        point = cut.linearise(state.proposal)
        usable, moved = point.usable.all(), state.proposal - old.u[0]
        better = usable & ~first & _is_better(old, point, state.multipliers)
        base = select(first | better, point, old)
        radius = next_radius(state.radius, norm(moved), first, better)
        growth = point.gradient_norm / old.gradient_norm
        change = moved + state.multipliers @ (growth[:, None] * point.normal - old.normal)
        inverse_hessian = state.inverse_hessian.updated(moved, change, better)

        u = base.u[0]
        to_origin, to_surfaces = inverse_hessian.times(u), jax.vmap(inverse_hessian.times)(base.normal)
        # Ask only for the share of the violations that a step of this length can remove.
        share = jnp.minimum(1, radius / jnp.maximum(base.distance.max(), 1e-300))
        distances = jnp.where(base.distance > 0, share * base.distance, base.distance)
        multipliers = minimise_nonnegative(base.normal @ to_surfaces.T, distances - base.normal @ to_origin)
        direction = -(to_origin + multipliers @ to_surfaces)
        length = jnp.minimum(norm(direction), radius)

        unbalanced = norm(u + multipliers @ base.normal)
        off_surface = jnp.where(multipliers > 0, jnp.abs(base.distance), base.distance).max()
        residual = (unbalanced + jnp.maximum(off_surface, 0)) / jnp.maximum(1, norm(u))
        residual = jnp.where(base.usable.all(), residual, jnp.inf)
        stuck = loop.is_negligible(length, u) | ~base.usable.all()
        is_finite = jnp.isfinite(point.value + point.gradient_norm).all()
        obstacle = jnp.where(is_finite, Code.STALLED, Code.NAN_LIMIT_STATE)
        code = loop.stop_code(residual, tol, stuck, obstacle, state.calls + 1 < max_calls)
        proposal = loop.bent(u + direction * (length / norm(direction)), length)
        return _State(base, inverse_hessian, multipliers, radius, proposal, code, state.calls + 1)

    unknown, radius = cut.unknown(start), jnp.array(FIRST_RADIUS, float)
    identity = bfgs.identity(start.size)
    begun = _State(unknown, identity, unknown.value, radius, start, jnp.array(RUNNING), jnp.array(0))
    return lax.while_loop(lambda state: state.code == RUNNING, step, begun)


def along_normals(normals: Array, active: Array) -> Operator:
    """The projection on the span of the active normals."""
    return lambda vector: solve_on(active, normals @ normals.T, normals @ vector) @ normals


def _search(cut: CutSet, start: Array, limits: Limits) -> tuple[Found, Array]:
    restarts = jnp.asarray(scattered_directions(_MAX_ATTEMPTS + 2, start.size)[2:])

    def attempt(state: tuple[Found, Array, Array, Array]) -> tuple[Found, Array, Array, Array]:
        found, _, start, attempts = state
        steps = jnp.minimum(limits.max_iter - found.n_calls, _STEPS_PER_ATTEMPT)
        run = descend(cut, start, limits.tol, steps)
        u, active, stationary = run.base.u[0], run.multipliers > 0, run.code == Code.CONVERGED
        lagrangian = cut.weighted(run.multipliers / run.base.gradient_norm)
        along = along_normals(run.base.normal, active)
        curvature = second_order_check(lagrangian, u, along, 1.0, 1.0, stationary)
        saddle = stationary & ~curvature.is_minimum
        calls = found.n_calls + run.calls + curvature.products
        exhausted = (calls >= limits.max_iter) | (attempts + 1 >= _MAX_ATTEMPTS)
        apart = (run.code == Code.STALLED) & (run.base.distance.max() > 0)
        failure = jnp.where(saddle, Code.NOT_A_MINIMUM, jnp.where(apart, Code.NO_DESIGN_POINT, run.code))
        code = jnp.where(curvature.is_minimum, Code.CONVERGED, jnp.where(exhausted, failure, RUNNING))
        off_saddle = u + 0.5 * norm(u) * curvature.escape
        start = jnp.where(saddle, off_saddle, (1 + attempts / 2) * restarts[attempts])
        return Found(run.base, code.astype(int), calls, calls), active, start, attempts + 1

    zero = jnp.array(0)
    begun = Found(cut.unknown(start), jnp.array(RUNNING), zero, zero)
    state = begun, jnp.zeros(len(cut.members), bool), start, zero
    return lax.while_loop(lambda state: state[0].code == RUNNING, attempt, state)[:2]


def joint_design_point(cut: CutSet, start: Array, limits: Limits) -> tuple[Array, Found]:
    """The point, differentiable in the model's leaves, and the record of the search."""
    found, active = _search(*lax.stop_gradient((cut, start, limits)))
    return differentiable_point(found.point.u[0], cut, active & (found.code == Code.CONVERGED)), found


def differentiable_point(u: Array, cut: CutSet, active: Array) -> Array:
    """Attach derivatives to a joint design point that was found without them."""

    def rule(u: Array, push: Push, cut: CutSet, active: Array) -> Array:
        # Differentiate g = 0 for the active modes, and u + Σ λ ∇g = 0.
        point = cut.linearise(u)
        gram, along = point.normal @ point.normal.T, along_normals(point.normal, active)
        weights = solve_on(active, gram, -point.normal @ u) / point.gradient_norm
        lagrangian = cut.weighted(weights)
        values_dot, force_dot = push(lambda c, _: (c.smooth_values(u), gradient(c.weighted(weights), u)))
        across = solve_on(active, gram, -values_dot / point.gradient_norm) @ point.normal
        turn = hessian_operator(lagrangian, u)(across) + force_dot
        return across - solve_definite(tangent_operator(lagrangian, u, along, 1.0, 1.0), turn - along(turn))

    return derivatives.with_derivative(u, rule, cut, active)
