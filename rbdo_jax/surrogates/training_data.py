"""Tables of runs, and the flat vectors that a surrogate makes of their rows."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.checks import ModelError, as_real, finite, namespace, require_x64, unknown_name
from rbdo_jax.model.failure_modes import Modes
from rbdo_kernels.arrays.flat_vector import split
from rbdo_kernels.tracing.pytree import is_traced

# A surrogate with a greater error leaves about a tenth of the variance unexplained.
MOST_ERROR = 0.3


class Column(NamedTuple):
    """A value is looked up among the inputs, and then in the design, unless it is the design's alone."""

    name: str
    shape: tuple[int, ...]
    of_design: bool = False


Columns = tuple[Column, ...]


def _sources(column: Column, x: Any, design: Any) -> list[Mapping[str, Any]]:
    return [source for source in [x, design][column.of_design :] if isinstance(source, Mapping)]


def gathered(columns: Columns, x: Any, design: Any = None) -> Array:
    """The columns' elements along the last axis. Leading axes are broadcast."""
    x, parts = as_columns(x, "The surrogate's argument"), []
    for column in columns:
        sources = _sources(column, x, design)
        value = next((source[column.name] for source in sources if column.name in source), None)
        if value is None:
            known = [name for source in sources for name in source]
            raise ModelError(f"The surrogate needs more. {unknown_name(column.name, known, 'input')}")
        value = as_real(value, f"The surrogate's input {column.name!r}")
        rows = value.ndim - len(column.shape)
        if rows < 0 or value.shape[rows:] != column.shape:
            raise ModelError(
                f"The surrogate's input {column.name!r} needs the shape {column.shape}, not {value.shape}."
            )
        parts.append(value.reshape(*value.shape[:rows], math.prod(column.shape)))
    xp, leading = namespace(parts), jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, (*leading, part.shape[-1])) for part in parts], axis=-1)


def by_column(columns: Columns, vectors: Any) -> dict[str, Any]:
    """The inverse of ``gathered``."""
    parts = split(vectors, [column.shape for column in columns])
    return {column.name: part for column, part in zip(columns, parts, strict=True)}


def as_columns(table: Any, what: str) -> dict[Any, Any]:
    """A dict or a DataFrame as a dict."""
    if hasattr(table, "columns"):
        if len(set(table.columns)) < len(table.columns):
            raise ModelError(f"{what} repeats a column name: {list(table.columns)}.")
        return {name: table[name].to_numpy() for name in table.columns}
    if not isinstance(table, Mapping) or not table:
        raise ModelError(
            f"{what} must be a dict of columns by name, or a DataFrame, but is a {type(table).__name__}."
        )
    return dict(table)


class Table(NamedTuple):
    """Checked runs."""

    columns: Columns
    modes: Modes
    points: np.ndarray
    values: np.ndarray  # runs × modes


def read_runs(runs: Any, values: Any, only: Any = None) -> Table:
    """Check a table. With ``only``, all other columns are ignored."""
    require_x64()
    table = as_columns(runs, "The table of runs")
    if is_traced((table, values)):
        raise ModelError("A surrogate is fitted in ordinary code. It then works under jit, vmap and grad.")

    def taken(name: str) -> Any:
        if name not in table:
            raise ModelError(unknown_name(name, table, "column"))
        return table.pop(name)

    if isinstance(values, str):
        values = taken(values)
    elif isinstance(values, list | tuple) and values and all(isinstance(name, str) for name in values):
        values = {name: taken(name) for name in values}
    table = table if only is None else {name: taken(name) for name in only}
    modes: Modes = None
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        named = {
            name: finite(v, f"The value of {name!r}") for name, v in as_columns(values, "values").items()
        }
        modes, outputs = tuple(named), list(named.values())
    else:
        array = finite(values, "values")
        modes, outputs = (array.shape[1], list(np.asarray(array).T)) if array.ndim == 2 else (None, [array])
    table = {name: finite(column, f"The column {name!r}") for name, column in table.items()}
    lengths = {name: column.shape[:1] for name, column in table.items()}
    shapes = {*lengths.values(), *(output.shape for output in outputs)}
    if not table or len(shapes) > 1 or shapes.pop() < (3,):
        raise ModelError(
            "A surrogate needs input columns and values with one row for each of at least 3 runs, but the "
            f"columns have {lengths} rows and the values have the shape {outputs[0].shape}."
        )
    columns = tuple(Column(name, column.shape[1:]) for name, column in table.items())
    return Table(columns, modes, np.asarray(gathered(columns, table)), np.column_stack(outputs))


def read_gradients(gradients: Any, table: Table) -> np.ndarray:
    """Runs × modes × elements, with NaN for those that are not known."""
    if isinstance(table.modes, tuple):
        if not isinstance(gradients, Mapping) or gradients.keys() != set(table.modes):
            raise ModelError(f"gradients must be a dict by mode, with the keys {list(table.modes)}.")
        one = table._replace(modes=None, values=table.values[:, :1])
        return np.concatenate([read_gradients(gradients[name], one) for name in table.modes], axis=1)
    given, rows = as_columns(gradients, "gradients"), table.values.shape[: 1 + bool(table.modes)]
    for name in given.keys() - {column.name for column in table.columns}:
        raise ModelError(
            f"In gradients: {unknown_name(name, [column.name for column in table.columns], 'column')}"
        )
    for name, shape, _ in table.columns:
        given[name] = as_real(given.get(name, np.full(rows + shape, np.nan)), f"The gradient in {name!r}")
        if given[name].shape != rows + shape:
            raise ModelError(
                f"The gradient in {name!r} must have the shape {rows + shape}, not {given[name].shape}."
            )
    return np.asarray(gathered(table.columns, given)).reshape(*table.values.shape, -1)


def centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, at any magnitude. One that does not vary has its size as its spread."""
    size = abs(values).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    spread = (values / size).std(axis=0)
    return (values / size).mean(axis=0) * size, np.where(spread > 1e-14, spread, 1.0) * size


def misfit_remark(errors: Any, name: str) -> str:
    """What to say of a surrogate with these errors, relative to the values' scatter; nothing if it fits."""
    worst = float(np.max(errors))
    if worst <= MOST_ERROR:
        return ""
    return f"it does not fit: its {name} is {worst:.2g}, and should be below {MOST_ERROR}"


def warn_of_misfit(kind: str, remark: str) -> None:
    """For a surrogate's ``fit``, since an analysis of the surrogate cannot know its error."""
    if remark:
        advice = (
            "Add runs over the inputs' whole range, and check that the table has every input that matters"
        )
        warnings.warn(f"{kind}: {remark}. {advice}.", RuntimeWarning, stacklevel=3)
