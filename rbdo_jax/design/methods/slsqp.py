"""SciPy's SLSQP, scaled at its start, and an independent test of the Karush–Kuhn–Tucker conditions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbdo_jax.design.problem.variables import DesignSpace, Limits

# Constraints are scaled to a gradient norm of 1, so these two are relative changes of the design.
FEASIBLE, _ACTIVE = 1e-7, 1e-6
_BALANCED = 1e-4  # the share of the Lagrangian's terms that may be left over at an optimum
_REPELLING = 1e3  # far worse than any scaled function near its start
_WEAK = 0.1  # a variable with less effect than this on every scaled function may be scaled too small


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
        # Near a stationary point the gradient norm alone would blow a function up.
        units = np.maximum(units, 1e-6 * np.abs(self.values))
        return np.where(units > 0, units, 1.0)

    def margins(self, scale: np.ndarray) -> np.ndarray:
        """The constraints' values, as relative distances of the design from their boundaries."""
        return (self.values / self.units(scale))[1:]


Linearise = Callable[[np.ndarray], Linearisation]


def descend(
    linearise: Linearise, limits: Limits, start: np.ndarray, scale: np.ndarray, max_iter: int, noise: float
) -> tuple[list[np.ndarray], bool]:
    """One run of SLSQP within the ``limits``: its iterates, and whether it claims success.

    ``noise``, here and below, is the factor by which the tolerances are loosened for inexact functions.
    """
    from scipy.optimize import Bounds, minimize

    lower, upper = limits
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
    margins = {"fun": lambda step: scaled(step).values[1:], "jac": lambda step: scaled(step).jacobian[1:]}
    run = minimize(
        lambda step: scaled(step).values[0],
        np.zeros_like(start),
        jac=lambda step: scaled(step).jacobian[0],
        bounds=Bounds((lower - start) / scale, (upper - start) / scale),
        constraints={"type": "ineq", **margins},
        method="SLSQP",
        callback=lambda step: iterates.append(design(step)),
        options={"maxiter": max_iter, "ftol": 1e-10 * noise},
    )
    return [*iterates[:-1], design(run.x)], bool(run.success)


def escape(
    linearise: Linearise, space: DesignSpace, vector: np.ndarray, max_iter: int, noise: float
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
    iterates, _ = descend(linearise, (space.lower, space.upper), vector, wider, max_iter, noise)
    end = linearise(iterates[-1])
    gained = end.values[0] < at.values[0] - noise * _ACTIVE * units[0]
    return iterates if gained and end.margins(space.scale(iterates[-1])).min() >= -_BALANCED else []


def is_stationary(at: Linearisation, space: DesignSpace, vector: np.ndarray, noise: float) -> bool:
    """Whether ``∇f = Σ λ ∇c`` in every variable, with ``λ ≥ 0`` for the active constraints and bounds."""
    from scipy.optimize import nnls

    scale = space.scale(vector)
    gradients = at.jacobian * scale / at.units(scale)[:, None]
    axes = np.eye(len(vector))
    at_lower, at_upper = vector - space.lower <= _ACTIVE * scale, space.upper - vector <= _ACTIVE * scale
    active = gradients[1:][at.margins(scale) <= noise * _ACTIVE]
    normals = np.vstack([active, axes[at_lower], -axes[at_upper], 0 * axes[:1]])
    multipliers = nnls(normals.T, gradients[0], maxiter=30 * len(normals))[0]
    terms = np.abs(gradients[0]) + multipliers @ np.abs(normals)
    return bool(np.all(np.abs(gradients[0] - multipliers @ normals) <= np.sqrt(noise) * _BALANCED * terms))
