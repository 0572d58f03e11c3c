"""The design variables as one flat vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbdo_jax.checks import ModelError, finite, namespace, require, unknown_name
from rbdo_kernels.arrays.flat_vector import split
from rbdo_kernels.tracing.pytree import Struct, is_traced, static

# Bounds of one sign that span more than this factor are stretched by their logarithm.
_WIDE = 100.0


class DesignSpace(Struct):
    """Bounds and a start, and the name and shape of each variable."""

    lower: Any
    upper: Any
    start: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @property
    def is_valid(self) -> Any:
        """Whether the checks held that had to wait for traced values."""
        return ((self.lower <= self.start) & (self.start <= self.upper)).all()

    def design(self, vector: Any) -> dict[str, Any]:
        """The design by name. Leading axes of ``vector`` are kept."""
        shapes = dict(self.shapes)
        return {name: part[()] for name, part in zip(shapes, split(vector, shapes.values()), strict=True)}

    def flatten(self, design: Mapping[str, Any]) -> np.ndarray:
        """The inverse of ``design``."""
        return np.concatenate([np.ravel(design[name]) for name, _ in self.shapes])

    def scale(self, vector: Any) -> Any:
        """A large but sensible change of each variable near ``vector``."""
        xp, width = namespace(self, vector), self.upper - self.lower
        floor = xp.where(xp.isfinite(width), 0.1 * width, xp.maximum(1e-3 * abs(self.start), vector == 0))
        size = xp.where(self._by_ratio(vector), abs(vector), xp.maximum(abs(vector), floor))
        return xp.where(width > 0, xp.minimum(size, width), 1.0)

    @property
    def reach(self) -> Any:
        """The largest change of each variable that could matter."""
        xp, width = namespace(self), self.upper - self.lower
        return xp.where(xp.isfinite(width), width, xp.maximum(abs(self.start), 1))

    def limits(self, vector: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed so that no variable of one sign changes by more than ``factor``."""
        if np.isinf(factor):
            return self.lower, self.upper
        by_ratio, (low, high) = self._by_ratio(vector), np.sort([vector / factor, vector * factor], axis=0)
        return (
            np.where(by_ratio, np.maximum(self.lower, low), self.lower),
            np.where(by_ratio, np.minimum(self.upper, high), self.upper),
        )

    def _by_ratio(self, vector: Any) -> Any:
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


def read_space(bounds: Mapping[str, tuple[Any, Any]], start: Any) -> DesignSpace:
    """Check a start against the bounds."""
    start = {} if start is None else start
    if not isinstance(start, Mapping):
        raise ModelError(f"start must be a dict with the names of the bounds, but is {start!r}.")
    for name in start.keys() - bounds.keys():
        raise ModelError(f"In start: {unknown_name(name, bounds, 'design variable')}")
    columns = {name: _read_variable(name, *bounds[name], start.get(name)) for name in bounds}
    lower, upper, vector = (
        namespace(parts).concatenate([part.ravel() for part in parts])
        for parts in zip(*columns.values(), strict=True)
    )
    return DesignSpace(
        lower, upper, vector, tuple((name, column[0].shape) for name, column in columns.items())
    )


def _read_variable(name: str, lower: Any, upper: Any, start: Any) -> tuple[Any, ...]:
    if start is None:
        start = (lower + upper) / 2 if is_traced((lower, upper)) else _midway(name, lower, upper)
    start = finite(start, f"The start of {name!r}")
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape, start.shape)
    except ValueError:
        raise ModelError(
            f"The start of {name!r} has shape {start.shape}, which does not fit its bounds."
        ) from None
    lower, upper, start = (namespace(part).broadcast_to(part, shape) for part in (lower, upper, start))
    inside = (start >= lower) & (start <= upper)
    return lower, upper, require(start, inside, f"The start of {name!r} must lie within its bounds")


def _midway(name: str, lower: Any, upper: Any) -> Any:
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        raise ModelError(f"{name!r} has an infinite bound, so it needs a value in start.")
    return (lower + upper) / 2


def _stretch(space: DesignSpace) -> tuple[Any, Any, Any]:
    xp = namespace(space)
    one_sign = space.lower * space.upper > 0
    growth = xp.log(xp.where(one_sign, space.upper / xp.where(one_sign, space.lower, 1.0), 1.0))
    wide = abs(growth) > np.log(_WIDE)
    return wide, xp.where(wide, growth, 1.0), space.upper - space.lower


def from_cube(space: DesignSpace, shares: Any) -> Any:
    """The design vectors at points of the cube."""
    xp, (wide, growth, width) = namespace(space, shares), _stretch(space)
    return space.lower + width * xp.where(wide, xp.expm1(growth * shares) / xp.expm1(growth), shares)


def to_cube(space: DesignSpace, vectors: np.ndarray) -> np.ndarray:
    """The inverse of ``from_cube``. A fixed variable is at 0."""
    wide, growth, width = _stretch(space)
    shares = (vectors - space.lower) / np.where(width > 0, width, 1.0)
    return np.where(wide, np.log1p(shares * np.expm1(growth)) / growth, shares)
