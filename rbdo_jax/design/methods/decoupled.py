"""The decoupled methods, which alternate a deterministic optimisation with an update of the MPTPs.

Each cycle constrains ``g(β α) ≥ 0`` with ``α`` fixed. The papers fix a shift, or a safety factor, from the
means. Fixing ``α`` in standard normal space is the same for normal inputs with a fixed std, and is also right
for any distribution, correlation, and std that depends on the design.
"""

import numpy as np

from rbdo_jax.design.constraints.evaluator import Evaluator, Measure
from rbdo_jax.design.methods.double_loop import PerformanceMeasure, direction_of
from rbdo_jax.results.status import Code

# The angle within which a point counts as unchanged. The error in g is its square.
_SETTLED = 1e-4


class _Decoupled(PerformanceMeasure):
    """The ``u`` of each tracked point is its direction ``α``, which only a review changes."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self._downhill: list[np.ndarray] = []
        self._steps: dict[int, tuple[np.ndarray, float]] = {}

    def updated(self, vector: np.ndarray, number: int, sign: float) -> tuple[np.ndarray, float]:
        """The next direction of a tracked point, and the error of the present one."""
        raise NotImplementedError

    def measures(self, vector: np.ndarray) -> list[Measure]:
        evaluator, self._latest, self._downhill = self.evaluator, [], []
        for point in self.points:
            if point.u is None:
                downhill = evaluator.frozen(vector, point.mode, evaluator.origin).u
                point.u = downhill if downhill.any() else np.ones_like(downhill)
            point.u = direction_of(point.u)
            found = evaluator.frozen(vector, point.mode, point.u, point.branch)
            self._downhill.append(found.u)
            self._latest.append(found._replace(u=evaluator.targets(vector)[0][point.mode] * point.u))
        return self._latest

    def review(self, vector: np.ndarray) -> bool:
        signs, scale = np.sign(self.evaluator.targets(vector)[0]), self.evaluator.space.scale(vector)
        known, self.trouble = len(self.points), Code.OPTIMIZER_FAILED
        for number, (point, found) in enumerate(zip(self.points, self._latest, strict=True)):
            direction, error = self.updated(vector, number, signs[point.mode])
            # A mode that is far from failing need not be as exact.
            margin = max(found.value, 0) / (np.linalg.norm(found.gradient * scale) + 1e-300)
            if error > _SETTLED + 0.1 * margin:
                point.u, self.trouble = direction, Code.OSCILLATING
        accurate = self.trouble != Code.OSCILLATING and super().review(vector)
        for point in self.points[known:]:
            point.u = signs[point.mode] * point.u
        return accurate


class Sora(_Decoupled):
    """Sequential optimisation and reliability assessment (Du and Chen, 2004): an inverse FORM each cycle."""

    def updated(self, vector: np.ndarray, number: int, sign: float) -> tuple[np.ndarray, float]:
        point, old = self.points[number], np.asarray(self.points[number].u)
        found = self.evaluator.performance(vector, point.mode, self._latest[number].u, point.branch)
        new = sign * direction_of(found.u) if found.code == Code.CONVERGED and sign else old
        return new, float(np.linalg.norm(new - old))


class SafetyFactor(_Decoupled):
    """The safety-factor approach (Wu, Shin, Sues and Cesare, 2001): one step of the search each cycle.

    The step is HL-RF on g plus the shift that gives it the target index. It uses the optimiser's last
    gradient, and so costs no call. A step that turns back is halved, as in the zigzag correction.
    """

    def updated(self, vector: np.ndarray, number: int, sign: float) -> tuple[np.ndarray, float]:
        old = np.asarray(self.points[number].u)
        step = self._downhill[number] - old if self._downhill[number].any() else 0 * old
        before, share = self._steps.get(number, (step, 1.0))
        share = share / 2 if step @ before < -0.3 * before @ before else min(1.2 * share, 1.0)
        self._steps[number] = step, share
        return old + share * step, float(np.linalg.norm(step))
