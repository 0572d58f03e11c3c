"""The design variables as one flat vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbdo_jax.probability.checks import ModelError, finite, require, unknown_name


class Space:
    """Names, shapes, bounds and a start, checked against each other."""

    def __init__(self, bounds: Mapping[str, tuple[Any, Any]], start: Any) -> None:
        start = {} if start is None else start
        if not isinstance(start, Mapping):
            raise ModelError(f"start must be a dict with the names of the bounds, but is {start!r}.")
        for name in start.keys() - bounds.keys():
            raise ModelError(f"In start: {unknown_name(name, bounds, 'design variable')}")
        columns = {name: _read_variable(name, *bounds[name], start.get(name)) for name in bounds}
        self.shapes = {name: column[0].shape for name, column in columns.items()}
        self.lower, self.upper, self.start = (
            np.concatenate([column[i].ravel() for column in columns.values()]) for i in range(3)
        )

    def design(self, vector: np.ndarray) -> dict[str, Any]:
        """The design by name. Leading axes of ``vector`` are kept."""
        edges = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        parts = np.split(vector, edges[:-1], axis=-1)
        return {
            name: part.reshape(vector.shape[:-1] + shape)[()]
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def jacobian(self, by_name: Mapping[str, Any], rows: int) -> np.ndarray:
        """The derivatives of ``rows`` values as a matrix."""
        blocks = (
            np.reshape(by_name[name], (rows, int(np.prod(shape)))) for name, shape in self.shapes.items()
        )
        return np.concatenate(list(blocks), axis=1)

    def scale(self, vector: np.ndarray) -> np.ndarray:
        """A large but sensible change of each variable near ``vector``."""
        width = self.upper - self.lower
        floor = np.where(np.isfinite(width), 0.1 * width, np.maximum(1e-3 * np.abs(self.start), vector == 0))
        size = np.where(self._by_ratio(vector), np.abs(vector), np.maximum(np.abs(vector), floor))
        return np.where(width > 0, np.minimum(size, width), 1.0)

    def limits(self, vector: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed so that no variable of one sign changes by more than ``factor``."""
        if np.isinf(factor):
            return self.lower, self.upper
        by_ratio, (low, high) = self._by_ratio(vector), np.sort([vector / factor, vector * factor], axis=0)
        return (
            np.where(by_ratio, np.maximum(self.lower, low), self.lower),
            np.where(by_ratio, np.minimum(self.upper, high), self.upper),
        )

    def _by_ratio(self, vector: np.ndarray) -> np.ndarray:
        """Bounds of one sign may span many decades, and then only ratios mean anything."""
        return ((self.lower >= 0) | (self.upper <= 0)) & (vector != 0)

    def other_starts(self) -> list[np.ndarray]:
        """Designs across the bounds, for when the given start leads nowhere."""
        reach = 4 * self.scale(self.start)
        lower = np.where(np.isfinite(self.lower), self.lower, self.start - reach)
        upper = np.where(np.isfinite(self.upper), self.upper, self.start + reach)
        shares = [0.5, 0.9, 0.1, *np.random.RandomState(0).random((2, len(lower)))]
        starts = [lower + share * (upper - lower) for share in shares]
        return [start for start in starts if not np.array_equal(start, self.start)]


def _read_variable(name: str, lower: Any, upper: Any, start: Any) -> tuple[np.ndarray, ...]:
    if start is None:
        if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
            raise ModelError(f"{name!r} has an infinite bound, so it needs a value in start.")
        start = (lower + upper) / 2
    start = finite(start, f"The start of {name!r}")
    try:
        lower, upper, start = np.broadcast_arrays(lower, upper, start)
    except ValueError:
        raise ModelError(
            f"The start of {name!r} has shape {start.shape}, which does not fit its bounds."
        ) from None
    require(start, (start >= lower) & (start <= upper), f"The start of {name!r} must lie within its bounds")
    return lower, upper, start
