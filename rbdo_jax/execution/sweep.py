"""One analysis for each row of a table of designs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.core.model import Model
from rbdo_jax.core.result import Result
from rbdo_jax.core.standard import require_model
from rbdo_jax.execution.grid import read_table
from rbdo_jax.execution.outside.primitive import runners_in
from rbdo_jax.execution.outside.runner import guessing_modes
from rbdo_jax.probability.checks import ModelError, count
from rbdo_kernels.dispatch import is_ordinary_code, threaded_map, throughput_jit
from rbdo_kernels.program import Program, trace

T = TypeVar("T")

_BATCHES_PER_TASK = 32
_ROWS_AT_ONCE = 32


def sweep(
    analysis: Callable[..., T], model: Model, designs: Any, *, batch_size: int | None = None, **options: Any
) -> T:
    """Run ``analysis(model, design, **options)`` for every row of ``designs``.

    It compiles once, whatever the number of rows, and uses all cores. Nothing is raised for a row that
    fails: it has ``converged`` false, a ``status`` and NaN, and the other rows are untouched. All rows
    share the key, so sampled curves are smooth.

    Args:
        analysis: ``form``, ``monte_carlo``, or any JAX function of a model and a design. One that returns
            only what you need, as ``lambda m, d: rb.form(m, d).beta``, saves time and memory.
        model: The model.
        designs: A dict of equal-length arrays, as from ``grid``, or a DataFrame.
        batch_size: Rows computed together. By default, as many as fit in the cache.
        **options: Passed to the analysis.

    Returns:
        What the analysis returns, with a leading axis on every field.

    >>> import rbdo_jax as rb
    >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["capacity"] - x["load"])
    >>> rb.sweep(rb.form, model, {"capacity": [6, 8, 10]}).beta.round(6).tolist()
    [1.0, 2.0, 3.0]
    """
    if isinstance(analysis, Model) or not callable(analysis):
        raise ModelError("sweep takes the analysis first, as in rb.sweep(rb.form, model, designs).")
    require_model(model)
    table, rows = read_table(designs)
    row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), table)
    program = trace(lambda design: analysis(model, design, **options), row)
    batch = _batch_size(program) if batch_size is None else int(count(batch_size, "batch_size"))
    runners, workers = runners_in(program), None
    if runners:  # each row runs alone, and several at once if that can keep an executor busy
        batch, workers = 1, _ROWS_AT_ONCE if any(runner.executor for runner in runners) else 1
    if not is_ordinary_code():
        return _in_trace(program, table, batch=min(batch, rows))
    with guessing_modes(runners) as guessed_wrong:
        results = _on_host(program, jax.device_get(table), rows, batch, workers)
    if not guessed_wrong():
        return results
    again: Any = sweep(analysis, model, designs, **options)
    if not isinstance(again, Result):
        return again
    return again._replace(n_calls=again.n_calls + results.n_calls, n_grads=again.n_grads + results.n_grads)  # type: ignore[return-value]


def _batch_size(program: Program) -> int:
    most, budget = (256, 2**15) if jax.default_backend() == "cpu" else (2**16, 2**24)
    fits = budget // program.largest_array()
    # An analysis with large arrays fills the machine alone, and would only wait for its neighbours.
    return 1 if fits < 16 else min(most, 1 << (fits.bit_length() - 1))


def _batched(program: Program, batch: int) -> Callable[[Any], Any]:
    if batch > 1:
        return jax.vmap(program)
    return lambda table: jax.tree.map(lambda leaf: leaf[None], program(jax.tree.map(lambda c: c[0], table)))


def _padded(xp: Any, table: Any, start: int, stop: int, batches: int, batch: int) -> Any:
    """Rows ``start:stop`` as batches, filled up with the last of them."""
    rows = np.minimum(start + np.arange(batches * batch), stop - 1).reshape(batches, batch)
    return jax.tree.map(lambda column: xp.take(column, rows, axis=0), table)


@functools.partial(jax.jit, static_argnames="batch")
def _in_trace(program: Program, table: Any, *, batch: int) -> Any:
    rows = len(jax.tree.leaves(table)[0])
    results = lax.map(_batched(program, batch), _padded(jnp, table, 0, rows, -(-rows // batch), batch))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * batch, *leaf.shape[2:])[:rows], results)


@throughput_jit
def _run_task(program: Program, batches: Any, used: Array) -> Any:
    capacity, batch = jax.tree.leaves(batches)[0].shape[:2]

    def run_batch(index: Array, results: Any) -> Any:
        computed = _batched(program, batch)(jax.tree.map(lambda column: column[index], batches))
        return jax.tree.map(
            lambda store, new: lax.dynamic_update_index_in_dim(store, new, index, 0), results, computed
        )

    empty = jax.tree.map(lambda s: jnp.zeros((capacity, batch, *s.shape), s.dtype), program.output_shapes())
    return lax.fori_loop(0, used, run_batch, empty)


def _on_host(program: Program, table: Any, rows: int, batch: int, workers: int | None) -> Any:
    shapes, structure = jax.tree.flatten(program.output_shapes())
    columns = [np.empty((rows, *shape.shape), shape.dtype) for shape in shapes]
    capacity = _BATCHES_PER_TASK if batch > 1 else 1
    program = jax.device_put(program)

    def run(start: int) -> None:
        stop = min(start + capacity * batch, rows)
        used = np.int64(-(-(stop - start) // batch))
        results = _run_task(program, _padded(np, table, start, stop, capacity, batch), used)
        for column, part in zip(columns, jax.tree.leaves(results), strict=True):
            column[start:stop] = np.asarray(part).reshape(capacity * batch, *column.shape[1:])[: stop - start]

    for _ in threaded_map(run, range(0, rows, capacity * batch), workers=workers):
        pass
    columns.reverse()
    return jax.tree.unflatten(
        structure, [jax.device_put(columns.pop()) for _ in shapes]
    )  # each freed as it is copied
