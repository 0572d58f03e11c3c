"""A traced function of one row, run over a table in batches."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Design
from rbdo_jax.execution.checkpoint import Checkpoint
from rbdo_jax.execution.tasks import Work, run_tasks
from rbdo_jax.runtime import progress
from rbdo_kernels.backend import host
from rbdo_kernels.backend.dispatch import throughput_jit
from rbdo_kernels.backend.sharding import Devices, on_each
from rbdo_kernels.backend.threads import threaded_map
from rbdo_kernels.tracing.program import Program

# More batches in a task cost less dispatch. Fewer share the cores better, and report progress sooner.
_BATCHES_PER_TASK = 32
# A task's rows, in batches, and the number of those batches that are used.
_Task = tuple[Design, np.int64]


def _batched(program: Program, batch: int) -> Callable[[Design], object]:
    if batch > 1:
        return jax.vmap(program)
    return lambda table: jax.tree.map(lambda leaf: leaf[None], program(jax.tree.map(lambda c: c[0], table)))


def _padded(table: Design, start: int, stop: int, shape: tuple[int, ...]) -> Design:
    """Rows ``start:stop`` in the given shape, filled up with the last of them."""
    rows = np.minimum(start + np.arange(np.prod(shape)), stop - 1).reshape(shape)
    return jax.tree.map(lambda column: column[rows], table)


@functools.partial(jax.jit, static_argnames=("batch", "devices"))
def in_trace(program: Program, table: Design, *, batch: int, devices: Devices | None) -> object:
    """The results of all rows, under a transformation."""
    rows, shares = len(jax.tree.leaves(table)[0]), (len(devices),) if devices else ()
    shape = *shares, -(-rows // (batch * max(shares, default=1))), batch
    spare = np.prod(shape) - rows

    def as_batches(column: Array) -> Array:
        filled = jnp.pad(column, [(0, spare)] + [(0, 0)] * (column.ndim - 1), mode="edge")
        return filled.reshape(*shape, *column.shape[1:])

    def run(program: Program, batches: Design) -> object:
        return lax.map(_batched(program, batch), batches)

    batches = jax.tree.map(as_batches, table)
    results = on_each(run, (program,), (batches,), devices) if devices else run(program, batches)
    return jax.tree.map(lambda leaf: leaf.reshape(rows + spare, *leaf.shape[len(shape) :])[:rows], results)


@throughput_jit
def _run_task(program: Program, batches: Design, used: Array) -> object:
    capacity, batch = jax.tree.leaves(batches)[0].shape[:2]

    def run_batch(index: Array, results: object) -> object:
        computed = _batched(program, batch)(jax.tree.map(lambda column: column[index], batches))
        store = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(store, results, computed)

    empty = jax.tree.map(lambda s: jnp.zeros((capacity, batch, *s.shape), s.dtype), program.output_shapes())
    return lax.fori_loop(0, used, run_batch, empty)


@dataclass(eq=False)
class Rows:
    """The rows of a table, run from eager code."""

    program: Program
    table: Design
    rows: int
    batch: int
    devices: Devices | None
    workers: int | None
    is_short: bool
    is_external: bool

    def __post_init__(self) -> None:
        self.program = jax.device_put(self.program)
        self.capacity = _BATCHES_PER_TASK if (self.batch > 1 or self.is_short) and not self.is_external else 1

    def _parts(self, start: int, stop: int) -> Iterator[list[np.ndarray]]:
        """The results' leaves, for one task's rows after another."""
        batch, work = self.batch, Work(start, stop, self.batch, self.capacity * self.batch, self.devices)
        step = work.task_size()
        firsts = range(start, stop, step)

        def task(first: int) -> _Task:
            last = min(first + step, stop)
            used = np.int64(-(-(last - first) // batch))
            return _padded(self.table, first, last, (self.capacity, batch)), used

        tasks, shared = map(task, firsts), (self.program,)
        if self.is_external:
            parts = self._together(tasks)
        else:
            parts = run_tasks(_run_task, shared, tasks, self.devices, self.is_short, workers=self.workers)
        for first, part in zip(firsts, parts, strict=True):
            size = min(step, stop - first)
            yield [leaf.reshape(work.step, *leaf.shape[2:])[:size] for leaf in jax.tree.leaves(part)]

    def _together(self, tasks: Iterator[_Task]) -> Iterator[object]:
        """An external solver is slow, so no row runs alone: an empty task compiles the kernel first."""

        def run(task: _Task) -> object:
            if self.is_short:
                return host.call(_run_task.function, *jax.tree.flatten((self.program, *task)), {})
            return jax.tree.map(np.asarray, _run_task.step(self.program, *task))

        run((_padded(self.table, 0, 1, (1, 1)), np.int64(0)))
        return threaded_map(run, tasks, compiled=True, workers=self.workers)

    def probe(self) -> np.ndarray:
        """The real numbers of the first row, each leaf as its sum. Counts may change with the version."""
        leaves = next(self._parts(0, 1))
        return np.array([[np.abs(leaf).sum() for leaf in leaves if leaf.dtype.kind == "f"]])

    def results(self, checkpoint: Checkpoint | None = None) -> Any:
        """The results of all rows, of which the checkpoint may hold the first."""
        shapes, structure = jax.tree.flatten(self.program.output_shapes())
        columns = {f"column{i}": np.empty((self.rows, *s.shape), s.dtype) for i, s in enumerate(shapes)}
        done = 0
        if checkpoint:
            for name in columns.keys() & checkpoint.stored.keys():
                done = len(checkpoint.stored[name])
                columns[name][:done] = checkpoint.stored.pop(name)
            checkpoint.contents = lambda: {name: column[:done] for name, column in columns.items()}
        for leaves in self._parts(done, self.rows):
            for column, part in zip(columns.values(), leaves, strict=True):
                column[done : done + len(part)] = part
            done += len(leaves[0]) if leaves else 0
            if checkpoint:
                checkpoint.advanced()
            progress.show("rows", done, self.rows)
        if checkpoint:
            checkpoint.write()
        # Each column is freed once it is copied.
        return jax.tree.unflatten(structure, [jax.device_put(columns.pop(name)) for name in [*columns]])
