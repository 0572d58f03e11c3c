"""Weighted sums over a tensor grid, which is streamed from its index and never stored.

The longest few axes are laid out once as a table, in blocks. A step takes one block with one node of each
other axis, so no point needs a division of its own.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Real
from rbdo_jax.evaluation.devices import Machine
from rbdo_jax.evaluation.grid_transform import GridModel
from rbdo_jax.execution.tasks import Work, add_up
from rbdo_jax.runtime import progress
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.backend.dispatch import by_back_end, throughput_jit
from rbdo_kernels.backend.sharding import Devices, on_each
from rbdo_kernels.tracing.context import is_eager_code

_TABLE = 2**16  # the most points in the table: more make longer blocks, but fall out of the cache
_STEPS_PER_TASK = 1024  # more cost less to dispatch, but share less evenly among cores


class GridJob(NamedTuple):
    """What to sum. Moments are taken about ``centre``, and NaN counts as ``nan_value``."""

    grid: GridModel
    machine: Machine
    centre: Array
    thresholds: Real
    nan_value: Real


class GridSums(NamedTuple):
    """Each is a sum of weights times something."""

    moments: Array  # of g less its value at the centre: the first, the second
    nan: Array
    exceeding: Array
    failing: list[Array]  # for each axis, by node


# Sums by lane of a block; and failing weights by place in the table, and by node of each outer axis.
_Partial = tuple[tuple[Array, ...], Array, dict[int, Array]]


class _Order(NamedTuple):
    inner: list[int]
    outer: list[int]
    blocks: int
    width: int
    steps: int


def _order(grid: GridModel, devices: Devices | None) -> _Order:
    sizes = [len(axis.values) for axis in grid.axes]
    inner: list[int] = []
    table = 1
    for index in np.argsort(sizes, kind="stable")[::-1].tolist():
        if not inner or table * sizes[index] <= _TABLE:
            inner, table = [*inner, index], table * sizes[index]
    most, budget = by_back_end((2**13, 2**18), (_TABLE, 2**24), devices)
    blocks = -(-table // min(most, max(budget // grid.model.largest_array(), 1)))
    outer = [index for index in range(len(sizes)) if index not in inner]
    return _Order(inner, outer, blocks, -(-table // blocks), blocks * math.prod(sizes) // table)


def centre_value(grid: GridModel) -> Array:
    """g at the heaviest point, or 0. Moments about it lose no digits."""
    value = grid.margin([axis.values[jnp.argmax(axis.weights)] for axis in grid.axes])
    return lax.stop_gradient(jnp.where(jnp.isfinite(value), value, 0.0))


def _sum_steps(job: GridJob, start: Array | int, stop: Array | int, length: int | None = None) -> GridSums:
    """Reverse mode needs a loop of a known ``length``, which may pass ``stop``."""
    grid, machine, centre, thresholds, nan_value = job
    order, axes = _order(grid, machine.devices), grid.axes
    shape = [len(axes[index].values) for index in order.inner]
    places = jnp.arange(order.blocks * order.width).reshape(order.blocks, -1)
    digits = dict(zip(order.inner, jnp.unravel_index(places, shape), strict=True))
    values = {index: axes[index].values[digit] for index, digit in digits.items()}
    real = places < math.prod(shape)
    weights = math.prod(axes[index].weights[digit] for index, digit in digits.items()) * real

    @jax.checkpoint
    def add_step(step: Array, sums: _Partial) -> _Partial:
        lanes, by_place, by_node = sums
        rest, block = jnp.divmod(jnp.minimum(start + step, stop - 1), order.blocks)
        nodes, weight = {}, jnp.where(start + step < stop, 1.0, 0.0)
        for index in order.outer:
            rest, nodes[index] = jnp.divmod(rest, len(axes[index].values))
            weight *= axes[index].weights[nodes[index]]
        point = [axes[i].values[nodes[i]] if i in nodes else values[i][block] for i in range(len(axes))]
        mapped = [None if i in nodes else 0 for i in range(len(axes))]
        g, w = computed_once(jax.vmap(grid.margin, in_axes=(mapped,))(point)), weight * weights[block]
        nan = jnp.isnan(g)
        off, g = jnp.where(nan | (w == 0), 0.0, g - centre), jnp.where(nan, nan_value, g)
        failing = lax.stop_gradient(w * (g <= 0))
        lanes = jax.tree.map(
            jnp.add, lanes, (w * off, w * off**2, w * nan, w * (g > jnp.asarray(thresholds)[:, None]))
        )
        by_node = {index: by_node[index].at[node].add(failing.sum()) for index, node in nodes.items()}
        return lanes, lax.dynamic_update_index_in_dim(by_place, by_place[block] + failing, block, 0), by_node

    zeros = jnp.zeros(order.width)
    lanes = zeros, zeros, zeros, jnp.zeros((thresholds.size, order.width))
    nothing = lanes, jnp.zeros(places.shape), {i: jnp.zeros(len(axes[i].values)) for i in order.outer}
    steps = stop - start if length is None else length
    (first, second, nan, exceeding), by_place, by_node = lax.fori_loop(0, steps, add_step, nothing)
    table = by_place.ravel()[: math.prod(shape)].reshape(shape)
    for place, index in enumerate(order.inner):
        by_node[index] = table.sum(axis=tuple(other for other in range(len(shape)) if other != place))
    failing = [by_node[index] for index in range(len(axes))]
    return GridSums(jnp.stack([first.sum(), second.sum()]), nan.sum(), exceeding.sum(axis=1), failing)


_sum_task = throughput_jit(_sum_steps)


@jax.jit
def _sum_all(job: GridJob) -> GridSums:
    steps, devices = _order(job.grid, job.machine.devices).steps, job.machine.devices
    if not devices:
        return _sum_steps(job, 0, steps, length=steps)
    length = -(-steps // len(devices))
    ranges = length * np.arange(len(devices)), np.full(len(devices), steps)
    each = on_each(functools.partial(_sum_steps, length=length), (job,), ranges, devices)
    return jax.tree.map(lambda sums: sums.sum(axis=0), each)


def sum_grid(job: GridJob) -> GridSums:
    """The sums over the whole grid, on all cores or devices."""
    if not is_eager_code():
        return _sum_all(job)
    steps = _order(job.grid, job.machine.devices).steps
    work = Work(0, steps, 1, _STEPS_PER_TASK, job.machine.devices)
    return add_up(_sum_task, (job,), work, watch=lambda done, _: progress.show("blocks", done, steps))
