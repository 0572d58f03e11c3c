"""A solver's arguments and results as flat vectors."""

import math
import reprlib
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rbdo_jax.checks import ModelError, as_real, unknown_name
from rbdo_jax.model.failure_modes import Modes, mode_count
from rbdo_kernels.arrays.flat_vector import split


class Signature(NamedTuple):
    """The structure of ``(x,)`` or ``(x, design)``."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, arguments: tuple[Any, ...]) -> tuple["Signature", list[Any]]:
        """With the leaves. The inputs keep their order."""
        if not isinstance(arguments[0], Mapping):
            raise ModelError(f"An external function takes a dict of inputs, but got {arguments[0]!r}.")
        leaves, structure = jax.tree.flatten((OrderedDict(arguments[0]), *arguments[1:]))
        return cls(structure, tuple(map(np.shape, leaves))), leaves

    @property
    def places(self) -> list[np.ndarray]:
        """The positions of each leaf's elements."""
        positions = np.arange(sum(map(math.prod, self.shapes)))
        return [part.ravel() for part in split(positions, self.shapes)]

    def arguments(self, point: np.ndarray) -> tuple[Any, ...]:
        """Plain floats and NumPy arrays. Leading axes of ``point`` are kept."""
        leaves = [part.copy() if part.ndim else float(part) for part in split(point, self.shapes)]
        x, *design = self.structure.unflatten(leaves)
        return dict(x), *design

    def labels(self) -> list[str]:
        """A name for each element."""
        paths = jax.tree_util.tree_leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [
            f"{'xd'[path[0].idx]}{jax.tree_util.keystr(path[1:])}{list(index) or ''}"
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def read_gradient(self, output: Any, modes: Modes) -> np.ndarray:
        """Modes × elements, with NaN where the user gave none and infinity where they gave NaN."""
        if isinstance(modes, tuple):
            if not isinstance(output, Mapping) or output.keys() != set(modes):
                raise ModelError(f"The gradient must be a dict by mode, with the keys {list(modes)}.")
            return np.vstack([self.read_gradient(output[name], None) for name in modes])
        parts = output if isinstance(output, tuple) else (output,)
        places = self.structure.unflatten(self.places)
        rows = np.full((mode_count(modes), sum(map(len, self.places))), np.nan)
        for given, known in zip(parts, places, strict=False):
            if not (isinstance(given, Mapping) and isinstance(known, Mapping)):
                raise ModelError(
                    "The gradient must be a dict by input name, or a pair of dicts for the inputs and the "
                    f"design, but is {reprlib.repr(output)}."
                )
            for name, value in given.items():
                if name not in known:
                    raise ModelError(f"In the gradient: {unknown_name(name, known, 'input')}")
                value = as_real(value, f"The gradient in {name!r}")
                if value.size != rows[:, known[name]].size:
                    raise ModelError(f"The gradient in {name!r} has the wrong shape, {value.shape}.")
                rows[:, known[name]] = np.where(np.isnan(value), np.inf, value).reshape(len(rows), -1)
        return rows


def read_output(output: Any, expected: Modes) -> tuple[Modes, np.ndarray]:
    """The modes and their values. A dict is put in the ``expected`` order if it has those keys."""
    named = isinstance(output, Mapping)
    names = expected if named and isinstance(expected, tuple) and output.keys() == set(expected) else None
    names = tuple(names or output) if named else None
    try:
        values = np.asarray(output if names is None else [np.asarray(output[n]).reshape(()) for n in names])
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise ModelError(
            f"it returned {reprlib.repr(output)}, not a margin that is at most 0 at failure: one number, a "
            "dict of numbers by mode, or a 1-D array"
        )
    return names or (len(values) if values.ndim else None), values.astype(np.float64).reshape(-1)
