"""Finding a point again, although two kernels or two versions of JAX round it differently."""

import bisect

import numpy as np

# The standard deviation of each element of a point, or 0 for one that is not random.
Deviations = np.ndarray | float

# Shares of a standard deviation. The shortest step of a finite difference is 1e-5.
_DRIFT, _END_OF_STEP, _WIDEST = 1e-8, 1e-10, 1e-6
# Shares of the number itself. The shortest step in one that has no standard deviation is 1e-6.
_ROUNDING, _DRIFT_OF_CONSTANT = 1e-12, 1e-9


class Points:
    """Every point that a solver was asked for, sorted by a projection so that neighbours are adjacent."""

    def __init__(self, size: int) -> None:
        self._all: dict[bytes, np.ndarray] = {}
        self._places: list[float] = []
        self._sorted: list[np.ndarray] = []
        self._weights: np.ndarray | None = None
        self._lowest, self._highest = np.full(size, np.inf), np.full(size, -np.inf)

    def add(self, points: np.ndarray) -> None:
        """Add the points of a journal, however close they are."""
        self._all |= {point.tobytes(): point for point in points + 0.0}
        self._widen(points)
        self._weights = None

    def nearest(self, points: np.ndarray, deviations: Deviations, drifted: bool) -> np.ndarray:
        """Each row, or the known point that stands for it.

        Rounding grows along a search, so the points that it visits may have ``drifted``. The steps of a
        difference start from the known point, and so must match closely.
        """
        points = points + 0.0  # a copy, without negative zeros
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        rows = [i for i in finite if points[i].tobytes() not in self._all]
        if not rows:
            return points
        new = points[rows]
        self._widen(new)
        reaches = self._reaches(abs(new), deviations, drifted)
        weights = self._sort(np.where(deviations, deviations, np.maximum(abs(self._lowest), self._highest)))
        radii = (reaches + 4e-16 * len(weights) * abs(new)) @ weights
        for row, point, reach, place, radius in zip(rows, new, reaches, new @ weights, radii, strict=True):
            first = bisect.bisect_left(self._places, place - radius)
            last = bisect.bisect_right(self._places, place + radius, first)
            if last > first:
                gaps = abs(np.array(self._sorted[first:last]) - point)
                distances = np.where((gaps <= reach).all(axis=1), gaps @ weights, np.inf)
                if np.isfinite(distances.min()):
                    points[row] = self._sorted[first + int(distances.argmin())]
                    continue
            index = bisect.bisect(self._places, place, first, last)
            self._places.insert(index, float(place))
            self._sorted.insert(index, point)
            self._all[point.tobytes()] = point
        return points

    def _widen(self, points: np.ndarray) -> None:
        self._lowest = np.minimum(self._lowest, points.min(axis=0, initial=np.inf))
        self._highest = np.maximum(self._highest, points.max(axis=0, initial=-np.inf))

    def _reaches(self, sizes: np.ndarray, deviations: Deviations, drifted: bool) -> np.ndarray:
        rounding = _ROUNDING * sizes
        random = np.clip(rounding, (_DRIFT if drifted else _END_OF_STEP) * deviations, _WIDEST * deviations)
        # A number may be far larger than all its changes, as a date or a map coordinate is.
        drift = np.minimum(_DRIFT_OF_CONSTANT * sizes, 1e-4 * (self._highest - self._lowest))
        return np.where(deviations, random, np.maximum(rounding, drift * drifted))

    def _sort(self, scales: np.ndarray) -> np.ndarray:
        """The weights of the projection. They are uneven, so that the points of a grid do not coincide."""
        if self._weights is None:
            uneven = np.random.default_rng(0).uniform(1, 2, len(scales))
            self._weights = uneven / np.where(scales > 1e-100, scales, 1.0)
            known = np.reshape([*self._all.values()], (-1, len(scales)))
            places = known @ self._weights
            self._places, self._sorted = np.sort(places).tolist(), [*known[places.argsort()]]
        return self._weights
