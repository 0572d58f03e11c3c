"""The performance measure approach (Kogiso, 2009, equation 23).

The outer loop minimises the objective while each mode's least g on the sphere of its target stays at
least 0. The inner loop is inverse FORM, started from its previous answer. That follows one local
minimum, so after each outer run the whole sphere is searched again, and any lower minimum becomes a
constraint of its own.
"""

from typing import NamedTuple

import numpy as np

from rbdo_jax.core.status import Code
from rbdo_jax.design.evaluator import Evaluator
from rbdo_jax.design.slsqp import FEASIBLE, Linearisation, descend, escape, is_stationary

_MAX_ROUNDS = 30
_CAUTIOUS_FACTOR = 5.0
_UNMOVED = 1e-6


class Outcome(NamedTuple):
    """Where a method ended, with the point that governs each mode there."""

    code: Code
    iterates: list[np.ndarray]
    points: list[np.ndarray]
    violation: float


class _Branches:
    """The local minima that are being followed, as constraints on the design."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.modes = list(range(len(evaluator.layout.modes)))
        self.points: list[np.ndarray | None] = [None] * len(self.modes)
        self.failure = Code.OPTIMIZER_FAILED
        self._last: tuple[np.ndarray, Linearisation] | None = None

    def linearise(self, vector: np.ndarray) -> Linearisation:
        if self._last and np.array_equal(self._last[0], vector):
            return self._last[1]
        values, jacobian, _ = self.evaluator.deterministic(vector)
        found = [
            self.evaluator.performance(vector, *branch)
            for branch in zip(self.modes, self.points, strict=True)
        ]
        at = Linearisation(
            np.append(values, [f.value for f in found]), np.vstack([jacobian, *(f.gradient for f in found)])
        )
        if at.finite:
            self.points = [f.u for f in found]
        else:
            self.failure = next((f.code for f in found if f.code != Code.CONVERGED), Code.OPTIMIZER_FAILED)
        self._last = vector, at
        return at

    def explore(self, vector: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """Each mode's lowest point, and whether the followed minima were all that matter."""
        at, scale = self.linearise(vector), self.evaluator.space.scale(vector)
        values, units = at.values[-len(self.modes) :], at.units(scale)[-len(self.modes) :]
        followed, lowest, complete = np.array(self.modes), [], True
        for mode in range(len(self.evaluator.layout.modes)):
            best = int(np.argmin(np.where(followed == mode, values, np.inf)))
            found = self.evaluator.performance(vector, mode, None)
            if found.code != Code.CONVERGED:
                self.failure, complete = found.code, False
            elif found.value < min(values[best], 0) - FEASIBLE * units[best]:
                self.modes.append(mode)
                self.points.append(found.u)
                self._last, complete = None, False
            lowest.append(found.u if found.value < values[best] else np.asarray(self.points[best]))
        return lowest, complete


def solve(evaluator: Evaluator, start: np.ndarray, max_iter: int, cautious: bool) -> Outcome:
    """Optimise from one start, scaling afresh for each run of SLSQP. ``cautious`` limits each run's move."""
    space, branches = evaluator.space, _Branches(evaluator)
    iterates, points = [start], [np.zeros(evaluator.layout.dimension)] * len(branches.modes)
    code, violation, factor = Code.OPTIMIZER_FAILED, np.inf, _CAUTIOUS_FACTOR if cautious else np.inf
    if not branches.linearise(start).finite:
        return Outcome(branches.failure, iterates, points, violation)
    for _ in range(_MAX_ROUNDS):
        before = iterates[-1]
        steps, claimed = descend(
            branches.linearise, space, before, space.scale(before), max_iter + 1 - len(iterates), factor
        )
        vector, scale = steps[-1], space.scale(steps[-1])
        at = branches.linearise(vector)
        if not at.finite:
            return Outcome(branches.failure, iterates, points, violation)
        iterates += steps
        followed = len(branches.modes)
        points, complete = branches.explore(vector)
        violation = max(0.0, -branches.linearise(vector).margins(scale).min())
        # A freshly scaled run that cannot move confirms an optimum at which the forces vanish.
        unmoved = np.abs((vector - before) / scale).max() <= _UNMOVED and followed == len(branches.modes)
        if complete and violation <= FEASIBLE:
            if is_stationary(at, space, vector):
                return Outcome(Code.CONVERGED, iterates, points, 0.0)
            if unmoved and (onwards := escape(branches.linearise, space, vector, max_iter)):
                iterates, unmoved = iterates + onwards, False
            if unmoved and claimed:
                return Outcome(Code.CONVERGED, iterates, points, 0.0)
        if len(iterates) > max_iter:
            return Outcome(Code.MAX_ITER, iterates, points, violation)
        code = Code.OPTIMIZER_FAILED if complete else branches.failure
        if violation > FEASIBLE:
            code = Code.INFEASIBLE
        if unmoved:
            break
    return Outcome(code, iterates, points, violation)
