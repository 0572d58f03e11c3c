"""XLA's slices, gathers and scatters in NumPy. Like XLA they clamp or drop what is out of bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from rbdo_kernels.aliases import Shape
from rbdo_kernels.interpreter.rule import Rule, operand_of, result_of

_COMBINE = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "min": np.minimum, "max": np.maximum}


def _window(starts: Sequence[np.ndarray], sizes: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    firsts = (min(max(int(at), 0), n - size) for at, size, n in zip(starts, sizes, shape, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def dynamic_slice(eqn: JaxprEqn) -> Rule:
    sizes = eqn.params["slice_sizes"]
    return lambda x, *starts: x[_window(starts, sizes, x.shape)]


def dynamic_update_slice(eqn: JaxprEqn) -> Rule:
    def run(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        copy = np.array(x)
        copy[_window(starts, update.shape, x.shape)] = update
        return copy

    return run


def pad(eqn: JaxprEqn) -> Rule | None:
    config, shape = eqn.params["padding_config"], result_of(eqn).shape
    if any(low < 0 or high < 0 for low, high, _ in config):
        return None
    inside = tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in zip(config, shape, strict=True))

    def run(x: np.ndarray, filler: np.ndarray) -> np.ndarray:
        padded = np.full(shape, filler, x.dtype)
        padded[inside] = x
        return padded

    return run


class _Windows:
    """The place in an operand of each element of a stack of windows, as gather and scatter describe it."""

    def __init__(self, shape: Shape, stack: Shape, axes: tuple[Shape, ...], batching: dict[int, int]) -> None:
        window_axes, dropped, indexed = axes

        def along(axis: int) -> np.ndarray:
            return np.arange(stack[axis]).reshape([-1 if i == axis else 1 for i in range(len(stack))])

        kept = [axis for axis in range(len(shape)) if axis not in dropped and axis not in batching]
        stack_axes = [axis for axis in range(len(stack)) if axis not in window_axes]
        sizes = {axis: stack[own] for axis, own in zip(kept, window_axes, strict=True)}
        self.offsets: dict[int, np.ndarray | int] = dict.fromkeys(range(len(shape)), 0)
        self.offsets |= {axis: along(own) for axis, own in zip(kept, window_axes, strict=True)}
        self.offsets |= {axis: along(stack_axes[own]) for axis, own in batching.items()}
        self.indexed, self.stack = indexed, tuple(stack)
        self.spread = [1 if axis in window_axes else n for axis, n in enumerate(stack)]
        self.last = np.array([shape[axis] - sizes.get(axis, 1) for axis in indexed], np.int64)

    def places(self, indices: np.ndarray) -> tuple[tuple[Any, ...], np.ndarray]:
        """An index for each axis of the operand, and which windows lie within it."""
        clamped = np.minimum(np.maximum(indices.astype(np.int64), 0), self.last)
        places = dict(self.offsets)
        for column, axis in enumerate(self.indexed):
            places[axis] = places[axis] + clamped[..., column].reshape(self.spread)
        return tuple(places.values()), (clamped == indices).all(axis=-1).reshape(self.spread)


def gather(eqn: JaxprEqn) -> Rule | None:
    numbers, out, shape = eqn.params["dimension_numbers"], result_of(eqn), operand_of(eqn).shape
    if 0 in shape or not shape:
        return None
    batching = dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    axes = numbers.offset_dims, numbers.collapsed_slice_dims, numbers.start_index_map
    windows = _Windows(shape, out.shape, axes, batching)
    fills = eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def run(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, within = windows.places(indices)
        taken = x[places]
        if fills and not within.all():
            taken = np.where(within, taken, np.asarray(eqn.params["fill_value"], out.dtype))
        return taken if taken.shape == out.shape else np.broadcast_to(taken, out.shape)

    return run


def scatter(eqn: JaxprEqn) -> Rule | None:
    numbers, shape = eqn.params["dimension_numbers"], operand_of(eqn).shape
    combine = _COMBINE.get(eqn.primitive.name[len("scatter-") :])
    if 0 in shape or not shape or (combine is None and eqn.params["update_jaxpr"] is not None):
        return None
    batching = dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))
    axes = numbers.update_window_dims, numbers.inserted_window_dims, numbers.scatter_dims_to_operand_dims
    windows = _Windows(shape, operand_of(eqn, 2).shape, axes, batching)
    drops = eqn.params["mode"] != lax.GatherScatterMode.CLIP

    def run(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        (places, within), copy = windows.places(indices), np.array(x)
        if drops and not within.all():
            within = np.broadcast_to(within, windows.stack)
            places = tuple(np.broadcast_to(place, windows.stack)[within] for place in places)
            updates = np.asarray(updates)[within]
        elif np.broadcast_shapes(*map(np.shape, places)) != windows.stack:
            places = tuple(np.broadcast_to(place, windows.stack) for place in places)
        if combine is None:
            copy[places] = updates
        else:
            combine.at(copy, places, updates)
        return copy

    return run
