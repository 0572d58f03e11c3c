"""Weighted samples from one polyhedron ``rows·u >= levels``, however improbable.

The variables are separated and drawn in turn from truncated normals (Genz, 1992). A row that depends on
earlier ones bounds the last variable that it involves (Genz and Kwong, 2000), so the rows may be
singular. Shifting each draw by minimax tilting (Botev, 2017) keeps the weights even in the far tail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from rbdo_kernels.special.normal import hazard, ndtr

_DEPENDENT = 1e-7  # a row with less than this outside the span of earlier ones depends on them
_TILT_STEPS = 40  # Newton steps; too few would cost only precision


class Plan(NamedTuple):
    """``rows = coefficients @ basis``. Row ``j`` bounds variable ``bounded[j]``, or none if that is -1."""

    basis: Array
    coefficients: Array
    levels: Array
    bounded: Array
    tilt: Array
    possible: Array


def plan(rows: Array, levels: Array) -> Plan:
    """Order the variables, the tightest first. A row with the level ``-inf`` is ignored."""
    rows = jnp.where(jnp.isfinite(levels)[:, None], rows, 0.0)
    constant = jnp.linalg.norm(rows, axis=1) <= _DEPENDENT

    def pivot(state: tuple[Array, ...], variable: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        residual, remaining, done, bounded = state
        spread = jnp.linalg.norm(residual, axis=1)
        tightness = jnp.where(done, -jnp.inf, remaining / spread)
        # A change of order moves the sampling error; the bias keeps that away from symmetric systems.
        row = jnp.argmax(tightness - jnp.linspace(0, 0.037, len(rows)))
        axis = jnp.where(done.all(), 0.0, residual[row] / spread[row])
        column = jnp.where(done, 0.0, residual @ axis)
        residual -= column[:, None] * axis
        ends_here = ~done & (jnp.linalg.norm(residual, axis=1) <= _DEPENDENT)
        remaining -= column * hazard(jnp.clip(tightness[row], -30, 1e3))
        state = residual, remaining, done | ends_here, jnp.where(ends_here, variable, bounded)
        return state, (axis, column)

    start: tuple[Array, ...] = rows, levels, constant, jnp.full(len(rows), -1)
    (*_, bounded), (basis, columns) = lax.scan(pivot, start, jnp.arange(min(rows.shape)))
    tilt = _tilt(columns.T, levels, bounded)
    return Plan(basis, columns.T, levels, bounded, tilt, jnp.all(~constant | (levels <= 0)))


def _tilt(coefficients: Array, levels: Array, bounded: Array) -> Array:
    """Botev's saddle point, by Newton's method in each row's standardised threshold ``t``."""
    own = jnp.where(bounded[:, None] == jnp.arange(coefficients.shape[1]), coefficients, 0.0)
    counts = bounded >= 0
    spread = jnp.where(counts, jnp.abs(own).sum(axis=1), 1.0)
    gram, levels = coefficients @ coefficients.T, jnp.where(counts, levels, 0.0)

    def newton(t: Array, _: None) -> tuple[Array, Array]:
        rate = hazard(t)
        derivative = jnp.clip(rate * (rate - t), 0.0, 1 - 1e-9)
        residual = jnp.where(counts, gram @ (rate / spread) - levels - spread * (rate - t), 0.0)
        move = jnp.linalg.solve(gram * (derivative / spread) + jnp.diag(spread * (1 - derivative)), residual)
        limit = 2 + jnp.abs(t)
        return t - jnp.clip(move, -limit, limit), jnp.abs(residual).max()

    t, residuals = lax.scan(newton, jnp.zeros(len(levels)), length=_TILT_STEPS)
    tilt = (coefficients - own).T @ (hazard(t) / spread)
    # Every tilt leaves the estimate unbiased, so a failure here costs only precision.
    return jnp.where(residuals[-1] < 1e-3, tilt, 0.0)


def sample(plan: Plan, points: Array) -> tuple[Array, Array]:
    """Samples in the span of the rows, as columns, and weights whose mean is the probability."""

    def one_row(index: Array, values: Array) -> tuple[Array, Array]:
        row = jnp.argmax(plan.bounded == index)
        low = (plan.levels[row] - plan.coefficients[row] @ values) / plan.coefficients[row, index]
        return low, jnp.full_like(low, jnp.inf)

    def any_rows(index: Array, values: Array) -> tuple[Array, Array]:
        column = jnp.where(plan.bounded == index, plan.coefficients[:, index], 0.0)[:, None]
        bound = (plan.levels[:, None] - plan.coefficients @ values) * (1 / column)
        low = jnp.where(column > 0, bound, -jnp.inf).max(axis=0)
        return low, jnp.where(column < 0, bound, jnp.inf).min(axis=0)

    def draw(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, weight = state
        tilt, uniform = plan.tilt[index], points[index]
        low, high = lax.cond(jnp.sum(plan.bounded == index) == 1, one_row, any_rows, index, values)
        low, high = low - tilt, high - tilt
        # Work in the lower tail, where the cdf keeps its digits.
        flip = low > -high
        near, far = ndtr(jnp.where(flip, -low, high)), ndtr(jnp.where(flip, -high, low))
        mass = jnp.maximum(near - far, 0.0)
        drawn = ndtri(jnp.clip(far + jnp.where(flip, 1 - uniform, uniform) * mass, 1e-300, 1 - 1e-16))
        value = tilt + jnp.where(flip, -drawn, drawn)
        return values.at[index].set(value), weight * mass * jnp.exp(tilt * (tilt / 2 - value))

    start = jnp.zeros_like(points), jnp.full(points.shape[1], plan.possible, float)
    values, weight = lax.fori_loop(0, plan.bounded.max() + 1, draw, start)
    return plan.basis.T @ values, weight
