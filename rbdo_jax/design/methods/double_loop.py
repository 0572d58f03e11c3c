"""The double-loop methods, which solve a search for every mode at every design (Kogiso, 2009).

Each search starts from its last answer, and so follows one local minimum. After each outer run the whole
sphere is searched again, and any other point of it that fails gets a constraint of its own. So does each
branch of the limit state that is at risk.
"""

from typing import Any

import numpy as np

from rbdo_jax.design.constraints.active_branches import SHORTFALL
from rbdo_jax.design.constraints.evaluator import OUT_OF_REACH, Constraints, Evaluator, Measure
from rbdo_jax.design.methods.slsqp import FEASIBLE
from rbdo_jax.results.status import Code

_SAME_DIRECTION = 0.9999


def direction_of(u: np.ndarray) -> np.ndarray:
    """A unit vector, or zero."""
    return u / max(float(np.linalg.norm(u)), 1e-300)


class FirstOrderConstraints(Constraints):
    """The points that are followed, with the mode of each and the branch of it that is held, if any."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.modes = list(range(len(evaluator.layout.modes)))
        self.points: list[np.ndarray | None] = [None] * len(self.modes)
        self.held: list[Any] = [None] * len(self.modes)
        self._rows: list[Measure] = []

    def measure(self, vector: np.ndarray, mode: int, point: np.ndarray | None, branch: Any) -> Measure:
        raise NotImplementedError

    def begin(self, vector: np.ndarray) -> None:
        """Start with the branches that are at risk there, in place of their mode as a whole."""
        count = len(self.modes)
        self._hold(vector, np.inf)
        kept = [i for i, mode in enumerate(self.modes) if i >= count or mode not in self.modes[count:]]
        self.modes = [self.modes[i] for i in kept]
        self.points, self.held = [self.points[i] for i in kept], [self.held[i] for i in kept]

    def _hold(self, vector: np.ndarray, needed: float) -> bool:
        """If a branch that is not held has a margin below ``needed``, hold all that are at risk."""
        count = len(self.modes)
        for mode, critical in enumerate(self.evaluator.critical(vector)):
            new = np.isfinite(critical.margin) & ~np.isin(
                critical.branch, [b for b in self.held if b is not None]
            )
            if np.any(new & (critical.margin < needed)):
                self.modes += [mode] * new.sum()
                self.points += [*(self.evaluator.targets(vector)[0][mode] * critical.direction[new])]
                self.held += [*critical.branch[new]]
        return len(self.modes) > count

    def rows(self, vector: np.ndarray) -> list[Measure]:
        followed = zip(self.modes, self.points, self.held, strict=True)
        self._rows = [self.measure(vector, *one) for one in followed]
        if all(row.code == Code.CONVERGED for row in self._rows):
            self.points = [row.u for row in self._rows]
        return self._rows

    def own(self, mode: int) -> list[Measure]:
        """The latest rows of one mode."""
        return [row for owner, row in zip(self.modes, self._rows, strict=False) if owner == mode]

    def governing(self, mode: int) -> np.ndarray:
        """The point that matters most for a mode."""
        rows = [row for row in self.own(mode) if row.code == Code.CONVERGED]
        return min(rows, key=lambda row: row.value).u if rows else self.evaluator.origin

    def is_news(self, found: Measure, mode: int, unit: float) -> bool:
        """Whether the lowest point of a sphere shows a failure that the rows do not."""
        return found.value < min(0, *(row.value for row in self.own(mode))) - FEASIBLE * unit

    def review(self, vector: np.ndarray) -> bool:
        if self._hold(vector, -SHORTFALL):
            return False
        scale, truthful = self.evaluator.space.scale(vector), True
        for mode in range(len(self.evaluator.layout.modes)):
            found = self.evaluator.performance(vector, mode, None)
            if found.code != Code.CONVERGED:
                self.trouble, truthful = found.code, False
            elif self.is_news(found, mode, float(np.linalg.norm(found.gradient * scale))):
                self.modes.append(mode)
                self.points.append(found.u)
                self.held.append(None)
                truthful = False
        return truthful


class PerformanceMeasure(FirstOrderConstraints):
    """PMA, equation 23: each mode's least g on the sphere of its target stays at least 0."""

    def measure(self, vector: np.ndarray, mode: int, point: np.ndarray | None, branch: Any) -> Measure:
        return self.evaluator.performance(vector, mode, point, branch)


class ReliabilityIndex(FirstOrderConstraints):
    """RIA, equations 19 and 20: each mode's first-order index stays at its target or above."""

    def measure(self, vector: np.ndarray, mode: int, point: np.ndarray | None, branch: Any) -> Measure:
        evaluator = self.evaluator
        start = evaluator.origin if point is None else point
        row, (at, jacobian) = evaluator.index(vector, mode, start, branch), evaluator.targets(vector)
        if row.code == Code.NO_DESIGN_POINT:
            # There is no index to follow, but the least g on the sphere still says which way to go.
            row = evaluator.performance(vector, mode, None, branch)
            return row if row.value <= 0 else row._replace(value=OUT_OF_REACH, gradient=0 * row.gradient)
        return row._replace(value=row.value - at[mode], gradient=row.gradient - jacobian[mode])

    def is_news(self, found: Measure, mode: int, unit: float) -> bool:
        rows = self.own(mode)
        known = any(direction_of(row.u) @ direction_of(found.u) > _SAME_DIRECTION for row in rows)
        return found.value < -10 * FEASIBLE * unit and min(row.value for row in rows) > -1e-4 and not known
