"""Failure modes: reading them from a limit state's output, and combining them into a system."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.checks import ModelError, unknown_name

ModeName = str | int
# What a user may give as a system; the same once checked; and that with positions in place of names.
SystemSpec = Literal["series", "parallel"] | Collection[Collection[ModeName]]
NamedSystem = str | tuple[tuple[ModeName, ...], ...]
System = str | tuple[tuple[int, ...], ...]
# Named modes stay separate scalars, so that each fuses with its own inputs; numbered ones are a vector.
ModeValues = list[Array] | Array
# The form of a limit state's output: None for one number, a count for an array, or the keys of a dict.
Modes = None | int | tuple[ModeName, ...]
A = TypeVar("A", Array, np.ndarray)

_SHAPES = "It must return one number, a dict of numbers by mode, or a 1-D array of modes, for a single point"


class NamedRow(Mapping[ModeName, Array]):
    """Named modes from one vectorised formula, which compiles once and not once for each mode."""

    def __init__(self, names: Sequence[ModeName], row: Array) -> None:
        self.names, self.row = tuple(names), row

    def __getitem__(self, name: ModeName) -> Array:
        return self.row[{known: index for index, known in enumerate(self.names)}[name]]

    def __iter__(self) -> Iterator[ModeName]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def _is_collection(value: object) -> bool:
    return isinstance(value, list | tuple | set | frozenset) and len(value) > 0


def read_system(system: SystemSpec) -> NamedSystem:
    if isinstance(system, str):
        if system in ("series", "parallel"):
            return system
    elif _is_collection(system) and all(map(_is_collection, system)):
        return tuple(tuple(sorted(set(cut), key=str)) for cut in system)
    raise ModelError(
        'system must be "series", "parallel", or a list of cut sets such as [["a", "b"], ["c"]], '
        f"where all modes of any one set must fail; it is {system!r}."
    )


def read_modes(output: object) -> tuple[tuple[ModeName, ...], ModeValues]:
    """Names and values. A lone number is the mode ``"g"``; an array's modes are numbered from 0."""
    if isinstance(output, NamedRow):
        return output.names, output.row
    if isinstance(output, Mapping) and output:
        values = {name: _margin(value, f"Mode {name!r} of the limit state") for name, value in output.items()}
        for name, value in values.items():
            if value.size != 1:
                raise ModelError(f"Mode {name!r} of the limit state has shape {value.shape}. {_SHAPES}.")
        return tuple(values), [value.reshape(()) for value in values.values()]
    value = _margin(output, "The limit state")
    if value.ndim > 1 or value.size == 0:
        raise ModelError(
            f"The limit state returned shape {value.shape}. {_SHAPES}; the library does the batching."
        )
    return (tuple(range(value.size)), value) if value.ndim else (("g",), [value])


def _margin(value: object, what: str) -> Array:
    try:
        if value is None:
            raise TypeError
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ModelError(f"{what} returned {value!r}. {_SHAPES}.") from None
    if array.dtype == bool or jnp.iscomplexobj(array):
        raise ModelError(
            f"{what} returned a value of type {array.dtype}. Return a real margin, such as "
            "resistance - load, which is at most 0 at failure."
        )
    return array.astype(jnp.float64)


def mode_count(modes: Modes) -> int:
    """How many numbers one limit-state call returns."""
    return len(modes) if isinstance(modes, tuple) else modes or 1


def as_output(values: A, modes: Modes) -> A | dict[ModeName, A]:
    """The modes along the last axis, in the form in which a limit state returns them."""
    if isinstance(modes, tuple):
        return {name: values[..., index] for index, name in enumerate(modes)}
    return values if modes else values[..., 0]


def mode_index(name: object, names: Sequence[ModeName]) -> int:
    """The position of a mode among the names. A numbered mode may also be named by its number as text."""
    for index, known in enumerate(names):
        if name == known or str(name) == str(known):
            return index
    raise ModelError(unknown_name(name, names, "failure mode"))


def index_system(system: NamedSystem, names: Sequence[ModeName]) -> System:
    """The system with each mode's position in place of its name."""
    if isinstance(system, str):
        return system
    return tuple(tuple(mode_index(name, names) for name in cut) for cut in system)


def system_fails(system: System, failed: ModeValues) -> Array:
    """Whether the system fails, given which modes do."""
    if isinstance(system, str):
        if not isinstance(failed, list):
            return failed.any() if system == "series" else failed.all()
        return functools.reduce(jnp.logical_or if system == "series" else jnp.logical_and, failed)
    return system_fails("series", [system_fails("parallel", [failed[i] for i in cut]) for cut in system])


def system_margin(system: System, values: ModeValues) -> Array:
    """One value that is at most 0 where the system fails. It is NaN only if a NaN mode decides that."""

    def combined(system: System, values: ModeValues) -> Array:
        if not isinstance(system, str):
            return combined("series", [combined("parallel", [values[i] for i in cut]) for cut in system])
        if not isinstance(values, list):
            return values.min() if system == "series" else values.max()
        return functools.reduce(jnp.minimum if system == "series" else jnp.maximum, values)

    if len(values) == 1:
        return values[0]
    low = combined(system, jax.tree.map(lambda g: jnp.where(jnp.isnan(g), -jnp.inf, g), values))
    high = combined(system, jax.tree.map(lambda g: jnp.where(jnp.isnan(g), jnp.inf, g), values))
    return jnp.where(high <= 0, high, jnp.where(low > 0, low, jnp.nan))


def minimal_cut_sets(system: System, count: int) -> tuple[tuple[int, ...], ...]:
    """Any system of ``count`` numbered modes as cut sets, none of which contains another."""
    if isinstance(system, str):
        return tuple((i,) for i in range(count)) if system == "series" else (tuple(range(count)),)
    cuts = dict.fromkeys(map(frozenset, system))
    return tuple(tuple(sorted(cut)) for cut in cuts if not any(other < cut for other in cuts))
