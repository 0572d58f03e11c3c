"""The decoupled methods, which alternate a deterministic optimisation with an update of the failure points.

The papers hold a point fixed as a shift, or a safety factor, from the means. Here it is held in standard
normal space, which is the same for normal inputs with a fixed std, and is also right for any distribution,
correlation, and std that depends on the design.
"""

import numpy as np

from rbdo_jax.design.constraints.evaluator import Evaluator, Measure
from rbdo_jax.design.methods.double_loop import FirstOrderConstraints, direction_of
from rbdo_jax.results.status import Code

# The angle within which a point counts as unchanged. The error in g is its square.
_SETTLED = 1e-4


class _Decoupled(FirstOrderConstraints):
    """``points`` holds directions, which only a review changes."""

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self._downhill: list[np.ndarray] = []

    def updated(self, vector: np.ndarray, branch: int, sign: float) -> tuple[np.ndarray, float]:
        """The next direction of a branch, and how far the present one is from right."""
        raise NotImplementedError

    def rows(self, vector: np.ndarray) -> list[Measure]:
        rows, targets = [], self.evaluator.targets(vector)[0]
        for branch, mode in enumerate(self.modes):
            point = self.points[branch]
            if point is None:
                point = self.evaluator.frozen(vector, mode, self.evaluator.origin).u
                point = point if point.any() else np.ones_like(point)
            self.points[branch] = point = direction_of(point)
            rows.append(self.evaluator.frozen(vector, mode, point, self.held[branch]))
        self._downhill = [row.u for row in rows]
        self._rows = [
            row._replace(u=targets[mode] * point)
            for row, mode, point in zip(rows, self.modes, self.points, strict=True)
        ]
        return self._rows

    def review(self, vector: np.ndarray) -> bool:
        signs, scale, settled = (
            np.sign(self.evaluator.targets(vector)[0]),
            self.evaluator.space.scale(vector),
            True,
        )
        for branch, (mode, row) in enumerate(zip(self.modes, self._rows, strict=True)):
            direction, error = self.updated(vector, branch, signs[mode])
            # A mode that is far from failing need not be as exact.
            if error > _SETTLED + 0.1 * max(row.value, 0) / (np.linalg.norm(row.gradient * scale) + 1e-300):
                self.points[branch], settled = direction, False
        if not settled:
            self.trouble = Code.OSCILLATING
            return False
        known, self.trouble = len(self.points), Code.OPTIMIZER_FAILED
        truthful = super().review(vector)
        for branch in range(known, len(self.points)):
            self.points[branch] = signs[self.modes[branch]] * self.points[branch]
        return truthful


class Sora(_Decoupled):
    """Sequential optimisation and reliability assessment (Du and Chen, 2004): an inverse FORM each cycle."""

    def updated(self, vector: np.ndarray, branch: int, sign: float) -> tuple[np.ndarray, float]:
        old = np.asarray(self.points[branch])
        found = self.evaluator.performance(
            vector, self.modes[branch], self._rows[branch].u, self.held[branch]
        )
        new = sign * direction_of(found.u) if found.code == Code.CONVERGED and sign else old
        return new, float(np.linalg.norm(new - old))


class SafetyFactor(_Decoupled):
    """The safety-factor approach (Wu, Shin, Sues and Cesare, 2001): one step of the search each cycle.

    The step is HL-RF on g plus the shift that gives it the target index. It uses the optimiser's last
    gradient, and so costs no call. A step that turns back is halved, as in the zigzag correction.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self._last: dict[int, tuple[np.ndarray, float]] = {}

    def updated(self, vector: np.ndarray, branch: int, sign: float) -> tuple[np.ndarray, float]:
        old = np.asarray(self.points[branch])
        step = self._downhill[branch] - old if self._downhill[branch].any() else 0 * old
        before, share = self._last.get(branch, (step, 1.0))
        share = share / 2 if step @ before < -0.3 * before @ before else min(1.2 * share, 1.0)
        self._last[branch] = step, share
        return old + share * step, float(np.linalg.norm(step))
