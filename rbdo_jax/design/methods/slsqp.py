"""SciPy's SLSQP, scaled at its start, and a test of optimality that does not rely on its word."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbdo_jax.design.problem.variables import DesignSpace

# Constraints are scaled to unit gradient, so these are relative changes of the design.
FEASIBLE = 1e-7
_ACTIVE = 1e-6
_BALANCED = 1e-4
_REPELLING = 1e3
_WEAK = 0.1


class Linearisation(NamedTuple):
    """The objective followed by constraints that must be at least 0, and their Jacobian."""

    values: np.ndarray
    jacobian: np.ndarray

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.jacobian).all())

    def units(self, scale: np.ndarray) -> np.ndarray:
        """How much each function changes over a step of size ``scale``."""
        units = np.linalg.norm(self.jacobian * scale, axis=1)
        # Near a stationary point the slope alone would blow a function up.
        units = np.maximum(units, 1e-6 * np.abs(self.values))
        return np.where(units > 0, units, 1.0)

    def margins(self, scale: np.ndarray) -> np.ndarray:
        """The constraints' values, as relative distances of the design from their boundaries."""
        return (self.values / self.units(scale))[1:]


def descend(
    linearise: Callable[[np.ndarray], Linearisation],
    space: DesignSpace,
    start: np.ndarray,
    scale: np.ndarray,
    max_iter: int,
    factor: float,
    noise: float,
) -> tuple[list[np.ndarray], bool]:
    """One run of SLSQP: its iterates, and whether it claims success. ``factor`` limits its moves.

    ``noise``, here and below, is the factor by which the tolerances are loosened for inexact functions.
    """
    from scipy.optimize import Bounds, minimize

    lower, upper = space.limits(start, factor)
    first = linearise(start)
    units = first.units(scale)
    offset = np.append(first.values[0], np.zeros(len(units) - 1))

    def design(step: np.ndarray) -> np.ndarray:
        moved, rounding = np.clip(start + scale * step, lower, upper), 1e-12 * scale
        return np.where(moved - lower < rounding, lower, np.where(upper - moved < rounding, upper, moved))

    def scaled(step: np.ndarray) -> Linearisation:
        at = linearise(design(step))
        if at.finite:
            return Linearisation((at.values - offset) / units, at.jacobian * scale / units[:, None])
        # A design that cannot be analysed looks bad in every way, so the line search backs off.
        values = np.append(_REPELLING, np.full(len(units) - 1, -_REPELLING))
        return Linearisation(values, np.zeros_like(first.jacobian))

    iterates: list[np.ndarray] = []
    run = minimize(
        lambda step: scaled(step).values[0],
        np.zeros_like(start),
        jac=lambda step: scaled(step).jacobian[0],
        bounds=Bounds((lower - start) / scale, (upper - start) / scale),
        constraints={
            "type": "ineq",
            "fun": lambda s: scaled(s).values[1:],
            "jac": lambda s: scaled(s).jacobian[1:],
        },
        method="SLSQP",
        callback=lambda step: iterates.append(design(step)),
        options={"maxiter": max_iter, "ftol": 1e-10 * noise},
    )
    return [*iterates[:-1], design(run.x)], bool(run.success)


def escape(
    linearise: Callable[[np.ndarray], Linearisation],
    space: DesignSpace,
    vector: np.ndarray,
    max_iter: int,
    noise: float,
) -> list[np.ndarray]:
    """The iterates to a better design, if a variable stood still only because it was tiny; else none.

    Each variable is scaled so that it has a real effect on some function.
    """
    at, scale = linearise(vector), space.scale(vector)
    units = at.units(scale)
    effect = np.maximum(np.abs(at.jacobian * scale / units[:, None]).max(axis=0), 1e-16)
    if effect.min() > _WEAK:
        return []
    wider = np.maximum(scale, np.minimum(scale * _WEAK / effect, space.upper - space.lower))
    iterates, _ = descend(linearise, space, vector, wider, max_iter, np.inf, noise)
    end = linearise(iterates[-1])
    gained = end.values[0] < at.values[0] - noise * _ACTIVE * units[0]
    return iterates if gained and end.margins(space.scale(iterates[-1])).min() >= -_BALANCED else []


def is_stationary(at: Linearisation, space: DesignSpace, vector: np.ndarray, noise: float) -> bool:
    """Whether the active constraints and bounds balance the objective's pull on every variable."""
    from scipy.optimize import nnls

    scale = space.scale(vector)
    rows = at.jacobian * scale / at.units(scale)[:, None]
    axes = np.eye(len(vector))
    at_lower, at_upper = vector - space.lower <= _ACTIVE * scale, space.upper - vector <= _ACTIVE * scale
    pushes = np.vstack(
        [rows[1:][at.margins(scale) <= noise * _ACTIVE], axes[at_lower], -axes[at_upper], 0 * axes[:1]]
    )
    multipliers = nnls(pushes.T, rows[0], maxiter=30 * len(pushes))[0]
    forces = np.abs(rows[0]) + multipliers @ np.abs(pushes)
    return bool(np.all(np.abs(rows[0] - multipliers @ pushes) <= np.sqrt(noise) * _BALANCED * forces))
