"""The bounds as a unit cube, in which designs are drawn, mixed and compared."""

from typing import Any

import numpy as np

from rbdo_jax.checks import namespace
from rbdo_jax.design.problem.variables import Space

# Bounds of one sign that span more than this factor are stretched by their logarithm.
_WIDE = 100.0


def _stretch(space: Space) -> tuple[Any, Any, Any]:
    xp = namespace(space)
    one_sign = space.lower * space.upper > 0
    growth = xp.log(xp.where(one_sign, space.upper / xp.where(one_sign, space.lower, 1.0), 1.0))
    wide = abs(growth) > np.log(_WIDE)
    return wide, xp.where(wide, growth, 1.0), space.upper - space.lower


def from_cube(space: Space, shares: Any) -> Any:
    """The design vectors at points of the cube."""
    xp, (wide, growth, width) = namespace(space, shares), _stretch(space)
    return space.lower + width * xp.where(wide, xp.expm1(growth * shares) / xp.expm1(growth), shares)


def to_cube(space: Space, vectors: np.ndarray) -> np.ndarray:
    """The inverse of ``from_cube``. A fixed variable is at 0."""
    wide, growth, width = _stretch(space)
    shares = (vectors - space.lower) / np.where(width > 0, width, 1.0)
    return np.where(wide, np.log1p(shares * np.expm1(growth)) / growth, shares)
