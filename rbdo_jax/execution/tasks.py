"""Long work as tasks, which cores, devices or hosts share and a checkpoint records."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rbdo_jax.aliases import Numeric
from rbdo_jax.checks import ModelError
from rbdo_jax.execution.checkpoint import current_checkpoint
from rbdo_kernels.backend.dispatch import Kernel
from rbdo_kernels.backend.sharding import Devices, HostsDisagree, on_each, sharded_map
from rbdo_kernels.backend.threads import threaded_map
from rbdo_kernels.tracing.context import is_eager_code

T = TypeVar("T")
Operands = tuple[object, ...]
# It is given the number of the item reached, and the sum so far.
Watcher = Callable[[int, T], None]


class Work(NamedTuple):
    """The items ``start <= i < stop``. A task takes ``step`` of them, or fewer whole blocks."""

    start: Numeric
    stop: Numeric
    block: int
    step: int
    devices: Devices | None
    is_short: bool = False  # whether to interpret the kernel

    def share(self) -> Numeric:
        """The number of items for each device, if each had one task."""
        return -(-(self.stop - self.start) // (self.block * len(self.devices or [None]))) * self.block

    def task_size(self) -> int:
        """``step``, or fewer items if a device would otherwise stay idle. For eager code only."""
        return max(min(self.step, int(self.share())), 1)


def run_tasks(
    kernel: Kernel[T],
    shared: Operands,
    tasks: Iterable[Operands],
    devices: Devices | None,
    is_short: bool = False,
    compiled: bool = False,
    workers: int | None = None,
) -> Iterator[T]:
    """``kernel(*shared, *task)`` for each task, in order, as NumPy values. For eager code only."""

    def run(task: Operands) -> T:
        return jax.tree.map(np.asarray, kernel.run(is_short, *shared, *task))

    try:
        if devices:
            yield from sharded_map(kernel, shared, tasks, devices)
        else:
            yield from threaded_map(run, tasks, compiled, workers)
    except HostsDisagree:
        raise ModelError(
            "The hosts are running different studies. Each needs the same model, designs, key and options, "
            "and must see the same checkpoint file."
        ) from None


def add_up(
    kernel: Kernel[T], shared: Operands, work: Work, drawn: object = None, watch: Watcher[T] | None = None
) -> T:
    """The sum of ``kernel(*shared, first, last)`` over ranges that cover the work.

    ``drawn`` holds the numbers that decide which points are drawn, by which a checkpoint knows the sum again.
    """
    if not is_eager_code():
        return _in_trace(kernel, shared, work)
    start, stop = int(work.start), int(work.stop)
    step, checkpoint = work._replace(start=start, stop=stop).task_size(), current_checkpoint()
    done, total = checkpoint.begin_stage(kernel, shared, drawn, start, stop) if checkpoint else (start, None)
    # An empty range still runs once, to give zeros of the right form.
    firsts = range(done, max(stop, done + (total is None)), step)
    tasks = ((np.int64(first), np.int64(min(first + step, stop))) for first in firsts)
    for part in run_tasks(kernel, shared, tasks, work.devices, work.is_short, compiled=start > 0):
        done = min(done + step, stop)
        total = part if total is None else jax.tree.map(np.add, total, part)
        if checkpoint:
            checkpoint.record_stage(done, total)
        if watch:
            watch(done, total)
    assert total is not None
    return total


def _in_trace(kernel: Kernel[T], shared: Operands, work: Work) -> T:
    start, stop = (jnp.asarray(end).astype(jnp.int64) for end in (work.start, work.stop))
    if not work.devices:
        return kernel(*shared, start, stop)
    share = work._replace(start=start, stop=stop).share()
    ends = jnp.minimum(start + share * jnp.arange(len(work.devices) + 1), stop)
    each = on_each(kernel, shared, (ends[:-1], ends[1:]), work.devices)
    return jax.tree.map(lambda sums: sums.sum(axis=0), each)
