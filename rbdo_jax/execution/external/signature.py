"""An external solver's arguments and results as flat vectors."""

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

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, arguments: tuple[object, ...]) -> tuple["Signature", list[jax.Array]]:
        """The signature and the leaves. The inputs keep their order."""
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

    def read_gradient(self, output: object, modes: Modes) -> np.ndarray:
        """Modes × elements, with NaN where the user gave none and infinity where they gave NaN."""
        if isinstance(modes, tuple):
            if not isinstance(output, Mapping) or output.keys() != set(modes):
                raise ModelError(f"The gradient must be a dict by mode, with the keys {list(modes)}.")
            return np.vstack([self.read_gradient(output[name], None) for name in modes])
        parts = output if isinstance(output, tuple) else (output,)
        places = self.structure.unflatten(self.places)
        jacobian = np.full((mode_count(modes), sum(map(len, self.places))), np.nan)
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
                if value.size != jacobian[:, known[name]].size:
                    raise ModelError(f"The gradient in {name!r} has the wrong shape, {value.shape}.")
                jacobian[:, known[name]] = np.where(np.isnan(value), np.inf, value).reshape(len(jacobian), -1)
        return jacobian


def read_output(output: object, expected: Modes) -> tuple[Modes, np.ndarray]:
    """The modes and their values. A dict is put in the ``expected`` order if it has those keys."""
    names = None
    try:
        if isinstance(output, Mapping):
            known = expected if isinstance(expected, tuple) else ()
            names = known if output.keys() == set(known) else tuple(output)
            values = np.asarray([np.asarray(output[name]).reshape(()) for name in names])
        else:
            values = np.asarray(output)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise ModelError(
            f"it returned {reprlib.repr(output)}, not a margin that is at most 0 at failure: one number, a "
            "dict of numbers by mode, or a 1-D array"
        )
    return names or (len(values) if values.ndim else None), values.astype(np.float64).reshape(-1)
