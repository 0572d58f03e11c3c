"""The outer loop of the methods that run on the host: runs of SLSQP, with a review after each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbdo_jax.design.constraints.evaluator import Constraints, Evaluator
from rbdo_jax.design.methods.slsqp import FEASIBLE, Linearisation, descend, escape, is_stationary
from rbdo_jax.results.status import Code
from rbdo_jax.runtime import progress

_MAX_ROUNDS = 40  # runs of SLSQP; each cycle of a decoupled method takes one
_CAUTIOUS_FACTOR = 5.0  # the most by which one cautious run may multiply or divide a variable
_UNMOVED = 1e-6  # a relative change of the design


class Outcome(NamedTuple):
    code: Code
    iterates: list[np.ndarray]
    violation: float
    constraints: Sequence[Constraints]


class NonlinearProgram:
    """The objective and all constraints. With ``maximise``, the last constraint is the objective instead."""

    def __init__(
        self, evaluator: Evaluator, constraints: Sequence[Constraints], maximise: bool = False
    ) -> None:
        self.evaluator, self.constraints, self.maximise = evaluator, constraints, maximise
        self.failure, self._tried = Code.OPTIMIZER_FAILED, 0
        self._last: tuple[np.ndarray, Linearisation] | None = None

    def linearise(self, vector: np.ndarray) -> Linearisation:
        if self._last and np.array_equal(self._last[0], vector):
            return self._last[1]
        parts, jacobian = self.evaluator.deterministic(vector)
        measures = [found for own in self.constraints for found in own.measures(vector)]
        values = np.array([parts.objective, *parts.constraints, *(found.value for found in measures)])
        jacobian = np.vstack([jacobian, *(found.gradient for found in measures)])
        if self.maximise:
            values[0], jacobian[0], values[-1], jacobian[-1] = -values[-1], -jacobian[-1], 1.0, 0.0
        if failed := [found.code for found in measures if found.code != Code.CONVERGED]:
            self.failure, values[-1] = failed[0], np.nan
        self._last, self._tried = (vector, Linearisation(values, jacobian)), self._tried + 1
        label = f"beta {-values[0]:.4g}" if self.maximise else f"objective {values[0]:.6g}"
        progress.show("designs", self._tried, note=lambda: label)
        return self._last[1]

    def review(self, vector: np.ndarray) -> bool:
        unsatisfied = [own for own in self.constraints if not own.review(vector)]
        if unsatisfied:
            self.failure, self._last = unsatisfied[0].trouble, None
        return not unsatisfied

    def solve(self, start: np.ndarray, max_iter: int, cautious: bool) -> Outcome:
        """Optimise from one start, scaling afresh for each run of SLSQP. ``cautious`` limits their moves."""
        space, constraints = self.evaluator.space, self.constraints
        noise = max(own.noise for own in constraints)
        iterates, violation, idle = [start], np.inf, 0
        for own in constraints:
            own.begin(start)

        def ended(code: Code) -> Outcome:
            return Outcome(code, iterates, violation, constraints)

        for _ in range(_MAX_ROUNDS):
            before = iterates[-1]
            if not self.linearise(before).finite:
                return ended(self.failure)
            budget = max_iter + 1 - len(iterates)
            limits = space.limits(before, _CAUTIOUS_FACTOR) if cautious else (space.lower, space.upper)
            steps, claimed = descend(self.linearise, limits, before, space.scale(before), budget, noise)
            vector, scale = steps[-1], space.scale(steps[-1])
            if not self.linearise(vector).finite:
                return ended(self.failure)
            iterates += steps
            accurate, at = self.review(vector), self.linearise(vector)
            violation = max(0.0, -at.margins(scale).min())
            feasible = violation <= noise * FEASIBLE
            # A freshly scaled run that cannot move confirms an optimum at which all gradients vanish.
            unmoved = np.abs((vector - before) / scale).max() <= noise * _UNMOVED
            if accurate and feasible:
                if is_stationary(at, space, vector, noise):
                    return ended(Code.CONVERGED)
                if unmoved and (onwards := escape(self.linearise, space, vector, max_iter, noise)):
                    iterates, unmoved = iterates + onwards, False
                if unmoved and (claimed or noise > 1):
                    return ended(Code.CONVERGED)
            if len(iterates) > max_iter:
                return ended(Code.MAX_ITER)
            idle = idle + 1 if unmoved else 0
            if idle >= (1 if accurate else 3):
                break
        if not accurate and self.failure == Code.OSCILLATING and not idle:
            return ended(Code.OSCILLATING)
        return ended(Code.INFEASIBLE if not feasible else Code.OPTIMIZER_FAILED if accurate else self.failure)
