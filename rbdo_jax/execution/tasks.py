"""Long work as tasks, which cores, devices or hosts share and a checkpoint records."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rbdo_jax.checks import ModelError
from rbdo_jax.execution.checkpoint import current_checkpoint
from rbdo_kernels.backend.dispatch import Kernel, is_ordinary_code
from rbdo_kernels.backend.sharding import Devices, HostsDisagree, on_each, sharded_map
from rbdo_kernels.backend.threads import threaded_map


class Work(NamedTuple):
    """The items ``start <= i < stop``. A task takes ``step`` of them, or fewer whole blocks."""

    start: Any
    stop: Any
    block: int
    step: int
    devices: Devices | None
    is_short: bool = False  # whether to interpret the kernel

    def share(self) -> Any:
        """The items for each device, if all had one task."""
        return -(-(self.stop - self.start) // (self.block * len(self.devices or [None]))) * self.block


def run_tasks(
    kernel: Kernel[Any],
    shared: tuple[Any, ...],
    tasks: Iterable[Any],
    devices: Devices | None,
    is_short: bool = False,
    **threads: Any,
) -> Iterator[Any]:
    """``kernel(*shared, *task)`` for each task, in order, as NumPy values. From ordinary code only."""
    if not devices:
        yield from threaded_map(
            lambda task: jax.tree.map(np.asarray, kernel.run(is_short, *shared, *task)), tasks, **threads
        )
        return
    try:
        yield from sharded_map(kernel, shared, tasks, devices)
    except HostsDisagree:
        raise ModelError(
            "The hosts are running different studies. Each needs the same model, designs, key and options, "
            "and must see the same checkpoint file."
        ) from None


Watcher = Callable[[int, Any], None]


def add_up(
    kernel: Kernel[Any], shared: tuple[Any, ...], work: Work, drawn: Any = None, watch: Watcher | None = None
) -> Any:
    """The sum of ``kernel(*shared, first, last)`` over ranges that cover the work.

    ``drawn`` is for the checkpoint. In ordinary code, ``watch`` sees each item reached and the sum so far.
    """
    if not is_ordinary_code():
        return _in_trace(kernel, shared, work)
    work = work._replace(start=int(work.start), stop=int(work.stop))
    step = max(min(work.step, work.share()), 1)
    checkpoint, done, total = current_checkpoint(), work.start, None
    if checkpoint:
        done, total = checkpoint.begin_stage(kernel, shared, drawn, work.start, work.stop)
    # An empty range still runs once, to give zeros of the right form.
    firsts = range(done, max(work.stop, done + (total is None)), step)
    tasks = ((np.int64(first), np.int64(min(first + step, work.stop))) for first in firsts)
    for part in run_tasks(kernel, shared, tasks, work.devices, work.is_short, compiled=work.start > 0):
        done = min(done + step, work.stop)
        total = part if total is None else jax.tree.map(np.add, total, part)
        if checkpoint:
            checkpoint.record_stage(done, total)
        if watch:
            watch(done, total)
    return total


def _in_trace(kernel: Kernel[Any], shared: tuple[Any, ...], work: Work) -> Any:
    start, stop = (jnp.asarray(end).astype(jnp.int64) for end in (work.start, work.stop))
    if not work.devices:
        return kernel(*shared, start, stop)
    share = work._replace(start=start, stop=stop).share()
    ends = jnp.minimum(start + share * jnp.arange(len(work.devices) + 1), stop)
    each = on_each(kernel, shared, (ends[:-1], ends[1:]), work.devices)
    return jax.tree.map(lambda sums: sums.sum(axis=0), each)
