"""Counting the failures among a range of samples, in constant memory."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.core.modes import ModeValues, system_fails
from rbdo_jax.core.standard import StandardModel
from rbdo_jax.sampling.scores import padded, sampled_modes
from rbdo_kernels.dispatch import threaded_map, throughput_jit

_BLOCKS_PER_TASK = 256
# One accumulator holds both counts, which keeps the loop one kernel: failures below this, unknowns above.
_UNKNOWN = 2**32
_MAX_BLOCKS = 2**30


def block_size(model: StandardModel) -> int:
    """Samples evaluated together: enough to fill the machine, few enough to stay in its cache."""
    most, budget = (2**12, 2**17) if jax.default_backend() == "cpu" else (2**20, 2**24)
    return min(most, 1 << max(0, (budget // model.largest_array()).bit_length() - 1))


def count_range(model: StandardModel, key: Array, start: Array, stop: Array) -> Array:
    """How many of the samples ``start <= i < stop`` fail, and for how many NaN hides whether they do."""
    size, system = block_size(model), model.layout.system

    def classify(values: ModeValues) -> Array:
        surely = system_fails(system, jax.tree.map(lambda g: g <= 0, values))
        possibly = system_fails(system, jax.tree.map(lambda g: ~(g > 0), values))
        return jnp.where(surely, 1, jnp.where(possibly, _UNKNOWN, 0))

    def add_block(block: Array, tally: Array) -> Array:
        samples = start + block * size + jnp.arange(size)
        outcomes = jax.vmap(classify, in_axes=-1)(sampled_modes(model, key, padded(model, samples, stop)))
        return tally + jnp.where(samples < stop, outcomes, 0)

    tally = lax.fori_loop(0, (stop - start + size - 1) // size, add_block, jnp.zeros(size, jnp.int64))
    return jnp.stack([jnp.sum(tally % _UNKNOWN), jnp.sum(tally // _UNKNOWN)])


def most_samples(model: StandardModel) -> int:
    """The longest range whose counts cannot overflow."""
    return _MAX_BLOCKS * block_size(model)


_count_range = throughput_jit(count_range)


def count_range_on_threads(model: StandardModel, key: Array, start: Any, stop: Any) -> np.ndarray:
    """``count_range`` from ordinary code, on all cores."""
    start, stop, step = int(start), int(stop), _BLOCKS_PER_TASK * block_size(model)

    def tasks() -> Iterator[tuple[np.int64, np.int64]]:
        return ((np.int64(first), np.int64(min(first + step, stop))) for first in range(start, stop, step))

    counts = threaded_map(lambda task: _count_range(model, key, *task), tasks())
    return functools.reduce(np.add, map(np.asarray, counts))
