"""One analysis for each row of a table of designs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from rbdo_jax.aliases import Design
from rbdo_jax.checks import ModelError, count
from rbdo_jax.evaluation.devices import read_devices
from rbdo_jax.evaluation.standard_space import require_model
from rbdo_jax.execution.batches import Rows, in_trace
from rbdo_jax.execution.checkpoint import Identity, check_use, opened
from rbdo_jax.execution.checkpoint_option import chosen_options
from rbdo_jax.execution.design_table import DesignTable, read_table
from rbdo_jax.execution.external.primitive import runners_in
from rbdo_jax.execution.external.runner import guessing_modes
from rbdo_jax.model.model import Model
from rbdo_jax.results import provenance
from rbdo_jax.results.json_values import plain
from rbdo_jax.results.result import Result
from rbdo_jax.runtime import interrupts, progress
from rbdo_jax.runtime.atomic_write import Path
from rbdo_kernels.backend.dispatch import by_back_end
from rbdo_kernels.backend.sharding import Devices
from rbdo_kernels.tracing import digest
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.program import Program, loops_over_samples, trace, trace_for_host
from rbdo_kernels.tracing.pytree import T

# The rows of an external solver that run at once, if its executor is small or does not tell its size.
_ROWS_AT_ONCE = 32
# So many searches take less time to interpret than one takes to compile for a batch.
_FEW_ROWS = 256
# A row whose arrays are all this small spends its time in Python, where threads would only queue.
_CHEAP_ROW = 1024


def sweep(
    analysis: Callable[..., T],
    model: Model,
    designs: DesignTable,
    *,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: Path | None = None,
    **options: object,
) -> T:
    """Run ``analysis(model, design, **options)`` for every row of ``designs``.

    A long table compiles once, whatever its length, and uses all cores. Nothing is raised for a row that
    fails: it has ``converged`` false, a ``status`` and NaN, and the other rows are untouched. All rows
    share the key, so sampled curves are smooth.

    Args:
        analysis: ``form``, ``monte_carlo``, or any JAX function of a model and a design. One that returns
            only what you need, as ``lambda m, d: rb.form(m, d).beta``, saves time and memory.
        model: The model.
        designs: A dict of equal-length arrays, as from ``grid``, or a DataFrame. Its columns of text
            are labels, which the model does not get, and ``to_dataframe`` of the result has its index.
        batch_size: Rows computed together. By default, as many as fit in the cache.
        devices: JAX devices to share the rows, such as ``jax.devices()``.
        checkpoint: A file in which to keep the finished rows, and from which the sweep resumes.
        **options: Passed to the analysis.

    Returns:
        What the analysis returns, with a leading axis on every field.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["capacity"] - x["load"])
        >>> rb.sweep(rb.form, model, {"capacity": [6, 8, 10]}).beta.round(6).tolist()
        [1.0, 2.0, 3.0]
    """
    if isinstance(analysis, Model) or not callable(analysis):
        raise ModelError("sweep takes the analysis first, as in rb.sweep(rb.form, model, designs).")
    require_model(model)
    table, rows = read_table(designs, model)
    with progress.following("sweep"):
        results = _run(analysis, model, table, rows, batch_size, devices, checkpoint, options)
    if is_eager_code():
        defaults = dict([*provenance.defaults_of(analysis).items()][2:])
        index = getattr(designs, "index", None) if hasattr(designs, "columns") else None
        given = {"analysis": analysis, "design": table, **options}
        provenance.record(results, "sweep", defaults, given, index)
    return results


def _run(
    analysis: Callable[..., T],
    model: Model,
    table: Design,
    rows: int,
    batch_size: int | None,
    devices: Sequence[jax.Device] | None,
    checkpoint: Path | None,
    options: dict[str, object],
) -> Any:
    row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), table)
    is_short = is_eager_code() and rows <= _FEW_ROWS and devices is None and batch_size is None
    program = (trace_for_host if is_short else trace)(lambda design: analysis(model, design, **options), row)
    is_short = is_short and not loops_over_samples(program)
    runners, workers = runners_in(program), None
    spread = read_devices(devices, bool(runners))
    path = None if checkpoint is None else check_use(checkpoint, bool(runners))
    batch = _batch_size(program, spread) if batch_size is None else int(count(batch_size, "batch_size"))
    traits = program.graph.traits
    if is_short or (traits.bulky and is_eager_code()):
        batch = 1  # a batch would wait for its slowest row at every step
    if is_short and not traits.bulky and program.largest_array() <= _CHEAP_ROW:
        workers = 1
    if runners:  # each row runs alone, and as many at once as keep all the solver's workers busy
        sizes = [runner.workers.size() for runner in runners if runner.workers]
        batch, workers = 1, min(rows, max(_ROWS_AT_ONCE, sum(sizes))) if sizes else 1
        # XLA lets at most 32 programs wait for a solver, and some only one for each core. The interpreter has
        # no such limit, but is slow on a large JAX solver.
        is_short = workers > 1 and not traits.may_throw
    else:
        is_short = is_short and not traits.needs_compiling
    if not is_eager_code():
        return in_trace(program, table, batch=min(batch, rows), devices=spread)
    run = Rows(program, jax.device_get(table), rows, batch, spread, workers, is_short, bool(runners))
    if path is not None:
        study = {"the analysis": plain(analysis), **chosen_options(analysis, options)}
        study["the number of rows"] = rows
        study["the table's digest"] = jax.tree.leaves(jax.tree.map(digest.of_array, run.table))
        with opened(path, Identity(study, digest.of_program(program), run.probe), spread) as kept:
            return run.results(kept)
    with guessing_modes(runners) as guessed_wrong, interrupts.watching():
        results = run.results()
    if not guessed_wrong():
        return results
    # A first run revealed several modes. The runs are kept, so the second sweep repeats none.
    again = _run(analysis, model, table, rows, None, None, None, options)
    if not isinstance(again, Result):
        return again
    return again._replace(n_calls=again.n_calls + results.n_calls, n_grads=again.n_grads + results.n_grads)


def _batch_size(program: Program, devices: Devices | None) -> int:
    # The most rows, and the most elements in one array: for a CPU's cache, and to fill an accelerator.
    most, budget = by_back_end((256, 2**15), (2**16, 2**24), devices)
    fits = budget // program.largest_array()
    # An analysis with large arrays fills the machine alone, and would only wait for its neighbours.
    return 1 if fits < 16 else min(most, 1 << (fits.bit_length() - 1))
