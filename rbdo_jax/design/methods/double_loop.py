"""The double-loop methods PMA and RIA, which run a search for every mode at every design (Kogiso, 2009).

Each search starts from its last answer, and so tracks one local minimum. After each outer run the whole
sphere is searched again, and a violated MPTP that is new gets a constraint of its own, as does each critical
branch. Unlike the compiled loop's slots, this list can grow, so any number of MPTPs of a mode can be active.
"""

from dataclasses import dataclass

import numpy as np

from rbdo_jax.design.constraints.active_branches import SHORTFALL
from rbdo_jax.design.constraints.evaluator import OUT_OF_REACH, Constraints, Evaluator, Measure
from rbdo_jax.design.methods.slsqp import FEASIBLE
from rbdo_jax.results.status import Code

_SAME_DIRECTION = 0.9999  # the cosine of 0.8°, within which two points count as one


def direction_of(u: np.ndarray) -> np.ndarray:
    """A unit vector, or zero."""
    return u / max(float(np.linalg.norm(u)), 1e-300)


@dataclass
class Tracked:
    """An MPTP or a design point, of a mode or of one branch of it. ``u`` is ``None`` until it is found."""

    mode: int
    u: np.ndarray | None = None
    branch: int | None = None


class PerformanceMeasure(Constraints):
    """PMA, equation 23: ``min g(u)`` on ``|u| = β`` is at least 0. The other methods share its tracking."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.points = evaluator, [*map(Tracked, range(len(evaluator.layout.modes)))]
        self._latest: list[Measure] = []

    def measure(self, vector: np.ndarray, point: Tracked) -> Measure:
        return self.evaluator.performance(vector, point.mode, point.u, point.branch)

    def begin(self, vector: np.ndarray) -> None:
        """Start with the branches that are critical there, in place of their mode as a whole."""
        branches = self._new_branches(vector, np.inf)
        self.points = [p for p in self.points if all(p.mode != b.mode for b in branches)] + branches

    def _new_branches(self, vector: np.ndarray, needed: float) -> list[Tracked]:
        """The untracked critical branches, of each mode in which one of those is below the margin needed."""
        known, found = [point.branch for point in self.points if point.branch is not None], []
        for mode, critical in enumerate(self.evaluator.critical(vector)):
            new = np.isfinite(critical.margin) & ~np.isin(critical.branch, known)
            if np.any(new & (critical.margin < needed)):
                points = self.evaluator.targets(vector)[0][mode] * critical.direction[new]
                found += [Tracked(mode, *own) for own in zip(points, critical.branch[new], strict=True)]
        return found

    def measures(self, vector: np.ndarray) -> list[Measure]:
        self._latest = [self.measure(vector, point) for point in self.points]
        if all(found.code == Code.CONVERGED for found in self._latest):
            for point, found in zip(self.points, self._latest, strict=True):
                point.u = found.u
        return self._latest

    def of_mode(self, mode: int) -> list[Measure]:
        return [found for point, found in zip(self.points, self._latest, strict=False) if point.mode == mode]

    def governing(self, mode: int) -> np.ndarray:
        """The point at which a mode is nearest to failing."""
        converged = [found for found in self.of_mode(mode) if found.code == Code.CONVERGED]
        return min(converged, key=lambda found: found.value).u if converged else self.evaluator.origin

    def is_missed(self, mptp: Measure, known: list[Measure], unit: float) -> bool:
        """Whether inverse FORM found a violated MPTP that the current constraints miss."""
        return mptp.value < min(0, *(own.value for own in known)) - FEASIBLE * unit

    def review(self, vector: np.ndarray) -> bool:
        if branches := self._new_branches(vector, -SHORTFALL):
            self.points += branches
            return False
        scale, accurate = self.evaluator.space.scale(vector), True
        for mode in range(len(self.evaluator.layout.modes)):
            mptp = self.evaluator.performance(vector, mode, None, None)
            if mptp.code != Code.CONVERGED:
                self.trouble, accurate = mptp.code, False
            elif self.is_missed(mptp, self.of_mode(mode), float(np.linalg.norm(mptp.gradient * scale))):
                self.points.append(Tracked(mode, mptp.u))
                accurate = False
        return accurate


class ReliabilityIndex(PerformanceMeasure):
    """RIA, equations 19 and 20: each mode's first-order reliability index is at least its target."""

    def measure(self, vector: np.ndarray, point: Tracked) -> Measure:
        evaluator, mode = self.evaluator, point.mode
        found = evaluator.index(vector, mode, evaluator.origin if point.u is None else point.u, point.branch)
        if found.code == Code.NO_DESIGN_POINT:
            # There is no index to follow, but the performance measure still says which way to go.
            mptp = evaluator.performance(vector, mode, None, point.branch)
            return mptp if mptp.value <= 0 else mptp._replace(value=OUT_OF_REACH, gradient=0 * mptp.gradient)
        targets, jacobian = evaluator.targets(vector)
        return found._replace(value=found.value - targets[mode], gradient=found.gradient - jacobian[mode])

    def is_missed(self, mptp: Measure, known: list[Measure], unit: float) -> bool:
        is_known = any(direction_of(own.u) @ direction_of(mptp.u) > _SAME_DIRECTION for own in known)
        return mptp.value < -10 * FEASIBLE * unit and min(own.value for own in known) > -1e-4 and not is_known
