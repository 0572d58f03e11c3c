"""Reading the ``correlation`` argument of a model."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from rbdo_jax.checks import ModelError, as_real, namespace, require, unknown_name
from rbdo_jax.probability.dependence.nataf import Pairs

Shapes = Mapping[str, tuple[int, ...]]
_ROUNDING = 1e-12  # a computed matrix is symmetric, with a unit diagonal, only up to rounding


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """How messages name the elements of an input."""
    return [f"{name!r}{list(index) if shape else ''}" for index in np.ndindex(shape)]


def read_correlation(correlation: object, shapes: Shapes, others: list[str]) -> tuple[list[str], Pairs]:
    """The correlated inputs, in the model's order, and the stated pairs of their elements.

    ``shapes`` holds the inputs that may be correlated, and ``others`` names the rest.
    """
    sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    if not isinstance(correlation, Mapping):
        return list(shapes), _square(correlation, sum(sizes.values()), "The correlation matrix")
    _check_names(correlation, shapes, others)
    names = [name for name in shapes if any(name in key for key in correlation)]
    offsets = dict(zip(names, itertools.accumulate((sizes[n] for n in names), initial=0), strict=False))
    first, second, values = [], [], []
    for (a, b), value in correlation.items():
        what = f"The correlation of {a!r} and {b!r}"
        block = _within(value, sizes[a], what) if a == b else _between(value, sizes[a], sizes[b], what)
        first.append(block.first + offsets[a])
        second.append(block.second + offsets[b])
        values.append(block.value)
    return names, Pairs(np.concatenate(first), np.concatenate(second), namespace(values).concatenate(values))


def _check_names(correlation: Mapping[object, object], shapes: Shapes, others: list[str]) -> None:
    for key in correlation:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise ModelError(f"A key of correlation must be a pair of input names, but one is {key!r}.")
        for name in key:
            if name in others:
                raise ModelError(
                    f"{name!r} is a constant, is discrete or depends on others, so it cannot be correlated."
                )
            if name not in shapes:
                raise ModelError("In correlation: " + unknown_name(name, shapes, "input"))
        if key[0] != key[1] and key[::-1] in correlation:
            raise ModelError(f"The correlation of {key[0]!r} and {key[1]!r} is given twice; keep one.")


def _within(value: object, size: int, what: str) -> Pairs:
    if size == 1:
        raise ModelError(f"{what} is that of a scalar input with itself, which is always 1; leave it out.")
    value = as_real(value, what)
    return _square(value if value.shape else value * (1 - np.eye(size)) + np.eye(size), size, what)


def _between(value: object, rows: int, columns: int, what: str) -> Pairs:
    value = as_real(value, what)
    allowed = [(rows, columns), *([(), (rows * columns,)] if 1 in (rows, columns) else [])]
    if value.shape not in allowed:
        raise ModelError(f"{what} must have shape {(rows, columns)}, but has shape {value.shape}.")
    first, second = np.indices((rows, columns)).reshape(2, -1)
    return Pairs(first, second, value.ravel() * np.ones(rows * columns))


def _square(matrix: object, size: int, what: str) -> Pairs:
    matrix = as_real(matrix, what)
    if matrix.shape != (size, size):
        raise ModelError(
            f"{what} must have shape {(size, size)}, a row for each random element, but has shape "
            f"{matrix.shape}. Pairs can also be given by name: {{('a', 'b'): 0.3}}."
        )
    xp = namespace(matrix)
    matrix = require(matrix, xp.abs(matrix - matrix.T) <= _ROUNDING, f"{what} must equal its transpose")
    unit = (xp.abs(matrix - 1) <= _ROUNDING) | ~np.eye(size, dtype=bool)
    matrix = require(matrix, unit, f"{what} must be 1 on its diagonal")
    first, second = np.triu_indices(size, 1)
    # The trace carries the NaN of a traced diagonal that is not 1 into the pairs.
    return Pairs(first, second, (matrix + matrix.T)[first, second] / 2 + 0 * matrix.trace())
