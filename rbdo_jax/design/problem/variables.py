"""The design variables as one flat vector, and their bounds as a unit cube in which designs are drawn."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from jax import Array

from rbdo_jax.aliases import NamedDesign, Real
from rbdo_jax.checks import ModelError, finite, namespace, require, unknown_name
from rbdo_kernels.arrays.flat_vector import split
from rbdo_kernels.tracing.pytree import Struct, is_traced, static

# Bounds of one sign that span more than this factor are stretched by their logarithm.
_WIDE = 100.0
V = TypeVar("V", Array, np.ndarray)
Limits = tuple[np.ndarray, np.ndarray]  # lower and upper


class DesignSpace(Struct):
    """Bounds and a start, and the name and shape of each variable."""

    lower: Any  # these are NumPy arrays on the host, and JAX arrays in compiled code
    upper: Any
    start: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @property
    def is_valid(self) -> Array:
        """Whether the start is within the bounds. For traced values, only a run can check that."""
        return ((self.lower <= self.start) & (self.start <= self.upper)).all()

    def design(self, vector: Any) -> NamedDesign:
        """The design by name. Leading axes of ``vector`` are kept."""
        shapes = dict(self.shapes)
        return {name: part[()] for name, part in zip(shapes, split(vector, shapes.values()), strict=True)}

    def flatten(self, design: NamedDesign) -> np.ndarray:
        """The inverse of ``design``."""
        return np.concatenate([np.ravel(design[name]) for name, _ in self.shapes])

    def scale(self, vector: V) -> V:
        """A large but sensible change of each variable near ``vector``."""
        xp, width = namespace(self, vector), self.upper - self.lower
        floor = xp.where(xp.isfinite(width), 0.1 * width, xp.maximum(1e-3 * abs(self.start), vector == 0))
        size = xp.where(self._by_ratio(vector), abs(vector), xp.maximum(abs(vector), floor))
        return xp.where(width > 0, xp.minimum(size, width), 1.0)

    @property
    def reach(self) -> Array:
        """The largest change of each variable that could matter."""
        xp, width = namespace(self), self.upper - self.lower
        return xp.where(xp.isfinite(width), width, xp.maximum(abs(self.start), 1))

    def limits(self, vector: np.ndarray, factor: float) -> Limits:
        """The bounds, narrowed so that no variable of one sign changes by more than ``factor``."""
        by_ratio, (low, high) = self._by_ratio(vector), np.sort([vector / factor, vector * factor], axis=0)
        lower = np.where(by_ratio, np.maximum(self.lower, low), self.lower)
        upper = np.where(by_ratio, np.minimum(self.upper, high), self.upper)
        return lower, upper

    def _by_ratio(self, vector: V) -> V:
        """Bounds of one sign may span many decades, and then only ratios mean anything."""
        return ((self.lower >= 0) | (self.upper <= 0)) & (vector != 0)

    def made_finite(self, scales: float) -> "DesignSpace":
        """The space, with each infinite bound moved to that many times ``scale`` from the start."""
        reach = scales * self.scale(self.start)
        lower = np.where(np.isfinite(self.lower), self.lower, self.start - reach)
        upper = np.where(np.isfinite(self.upper), self.upper, self.start + reach)
        return self._replace(lower=lower, upper=upper)

    def other_starts(self) -> list[np.ndarray]:
        """Designs across the bounds, for when the given start leads nowhere."""
        box, drawn = self.made_finite(4), np.random.RandomState(0).random((2, self.start.size))
        starts = [box.lower + share * (box.upper - box.lower) for share in (0.5, 0.9, 0.1, *drawn)]
        return [start for start in starts if not np.array_equal(start, self.start)]


def read_space(bounds: Mapping[str, tuple[Real, Real]], start: object) -> DesignSpace:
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
    shapes = tuple((name, column[0].shape) for name, column in columns.items())
    return DesignSpace(lower, upper, vector, shapes)


def _read_variable(name: str, lower: Real, upper: Real, given: object) -> tuple[Real, Real, Real]:
    if given is None and not is_traced((lower, upper)) and not np.isfinite(np.append(lower, upper)).all():
        raise ModelError(f"{name!r} has an infinite bound, so it needs a value in start.")
    what = f"The start of {name!r}"
    start = finite((lower + upper) / 2 if given is None else given, what)
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape, start.shape)
    except ValueError:
        raise ModelError(f"{what} has shape {start.shape}, which does not fit its bounds.") from None
    lower, upper, start = (namespace(part).broadcast_to(part, shape) for part in (lower, upper, start))
    inside = (start >= lower) & (start <= upper)
    return lower, upper, require(start, inside, f"{what} must lie within its bounds")


def _stretch(space: DesignSpace) -> tuple[np.ndarray, ...]:
    xp = namespace(space)
    one_sign = space.lower * space.upper > 0
    growth = xp.log(xp.where(one_sign, space.upper / xp.where(one_sign, space.lower, 1.0), 1.0))
    wide = abs(growth) > np.log(_WIDE)
    return wide, xp.where(wide, growth, 1.0), space.upper - space.lower


def from_cube(space: DesignSpace, shares: V) -> V:
    """The design vectors at points of the unit cube."""
    xp, (wide, growth, width) = namespace(space, shares), _stretch(space)
    return space.lower + width * xp.where(wide, xp.expm1(growth * shares) / xp.expm1(growth), shares)


def to_cube(space: DesignSpace, vectors: np.ndarray) -> np.ndarray:
    """The inverse of ``from_cube``. A fixed variable is at 0."""
    wide, growth, width = _stretch(space)
    shares = (vectors - space.lower) / np.where(width > 0, width, 1.0)
    return np.where(wide, np.log1p(shares * np.expm1(growth)) / growth, shares)
