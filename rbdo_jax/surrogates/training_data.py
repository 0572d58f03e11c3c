"""Tables of limit-state calls, which a surrogate reads as one flat vector for each run."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Design, Numbers, TableLike
from rbdo_jax.checks import ModelError, as_real, finite, namespace, require_x64, unknown_name
from rbdo_jax.model.failure_modes import Modes
from rbdo_kernels.arrays.flat_vector import split
from rbdo_kernels.tracing.pytree import T, is_traced

# A surrogate with a greater error leaves about a tenth of the variance unexplained.
MOST_ERROR = 0.3
_CHUNK_NUMBERS = 2**17  # 1 MiB; a larger chunk would mean fewer loop steps but more memory traffic

A = TypeVar("A", Array, np.ndarray)
# g for each run: an array, a table by failure mode, or the names of columns of the runs.
Values: TypeAlias = "Numbers | TableLike | str | Sequence[str]"


class Column(NamedTuple):
    """One argument of a surrogate. It is sought in the inputs, unless ``of_design``, then in the design."""

    name: str
    shape: tuple[int, ...]
    of_design: bool = False


Columns = tuple[Column, ...]


def gathered(columns: Columns, x: TableLike, design: Design = None) -> Array:
    """The columns' elements along the last axis. Leading axes are broadcast."""
    x, parts = as_columns(x, "The surrogate's argument"), []
    for column in columns:
        sources = [source for source in [x, design][column.of_design :] if isinstance(source, Mapping)]
        value = next((source[column.name] for source in sources if column.name in source), None)
        if value is None:
            hint = unknown_name(column.name, [name for source in sources for name in source], "input")
            raise ModelError(f"An input of the surrogate is missing. {hint}")
        value = as_real(value, f"The surrogate's input {column.name!r}")
        rows = value.ndim - len(column.shape)
        if rows < 0 or value.shape[rows:] != column.shape:
            raise ModelError(
                f"The surrogate's input {column.name!r} needs the shape {column.shape}, not {value.shape}."
            )
        parts.append(value.reshape(*value.shape[:rows], math.prod(column.shape)))
    xp, leading = namespace(parts), jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, (*leading, part.shape[-1])) for part in parts], axis=-1)


def by_column(columns: Columns, vectors: A) -> dict[str, A]:
    """The inverse of ``gathered``."""
    parts = split(vectors, [column.shape for column in columns])
    return {column.name: part for column, part in zip(columns, parts, strict=True)}


def map_points(predict: Callable[[Array], T], points: Array, cost: int) -> T:
    """Apply ``predict`` along the last axis, in chunks. One point takes ``cost`` numbers of memory."""
    if points.ndim == 1:
        return predict(points)
    rows = lax.map(predict, points.reshape(-1, points.shape[-1]), batch_size=max(_CHUNK_NUMBERS // cost, 16))
    return jax.tree.map(lambda leaf: leaf.reshape(*points.shape[:-1], leaf.shape[-1]), rows)


def as_columns(table: object, what: str) -> dict[str, object]:
    """A dict or a DataFrame as a dict."""
    if hasattr(table, "columns") and hasattr(table, "__getitem__"):
        if len(set(table.columns)) < len(table.columns):
            raise ModelError(f"{what} repeats a column name: {list(table.columns)}.")
        return {name: table[name].to_numpy() for name in table.columns}
    if not isinstance(table, Mapping) or not table:
        raise ModelError(f"{what} must be a dict of columns or a DataFrame, but is a {type(table).__name__}.")
    return dict(table)


class Table(NamedTuple):
    """Checked runs."""

    columns: Columns
    modes: Modes
    points: np.ndarray
    values: np.ndarray  # runs × modes


def read_runs(runs: object, values: object, only: Iterable[str] | None = None) -> Table:
    """Check a table. With ``only``, all other columns are ignored."""
    require_x64()
    table = as_columns(runs, "The table of runs")
    if is_traced((table, values)):
        raise ModelError("A surrogate is fitted outside jit, vmap and grad. It then works under all three.")

    def taken(name: str) -> object:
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
        named = as_columns(values, "values")
        modes, outputs = tuple(named), [finite(v, f"The value of {name!r}") for name, v in named.items()]
    else:
        array = finite(values, "values")
        modes, outputs = (array.shape[1], list(np.asarray(array).T)) if array.ndim == 2 else (None, [array])
    inputs = {name: finite(column, f"The column {name!r}") for name, column in table.items()}
    lengths = {name: column.shape[:1] for name, column in inputs.items()}
    shapes = {*lengths.values(), *(output.shape for output in outputs)}
    if not table or len(shapes) > 1 or shapes.pop() < (3,):
        raise ModelError(
            "A surrogate needs input columns and values with one row for each of at least 3 runs, but the "
            f"columns have {lengths} rows and the values have the shape {outputs[0].shape}."
        )
    columns = tuple(Column(name, column.shape[1:]) for name, column in inputs.items())
    return Table(columns, modes, np.asarray(gathered(columns, inputs)), np.column_stack(outputs))


def read_gradients(gradients: object, table: Table) -> np.ndarray:
    """Runs × modes × elements, with NaN for those that are not known."""
    if isinstance(table.modes, tuple):
        if not isinstance(gradients, Mapping) or gradients.keys() != set(table.modes):
            raise ModelError(f"gradients must be a dict by mode, with the keys {list(table.modes)}.")
        one = table._replace(modes=None, values=table.values[:, :1])
        return np.concatenate([read_gradients(gradients[name], one) for name in table.modes], axis=1)
    given, rows = as_columns(gradients, "gradients"), table.values.shape[: 1 + bool(table.modes)]
    names = [column.name for column in table.columns]
    for name in given.keys() - set(names):
        raise ModelError(f"In gradients: {unknown_name(name, names, 'column')}")
    for name, shape, _ in table.columns:
        what = f"The gradient in {name!r}"
        given[name] = column = as_real(given.get(name, np.full(rows + shape, np.nan)), what)
        if column.shape != rows + shape:
            raise ModelError(f"{what} must have the shape {rows + shape}, not {column.shape}.")
    return np.asarray(gathered(table.columns, given)).reshape(*table.values.shape, -1)


def centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and std, without overflow. A constant column has its magnitude as its std."""
    size = abs(values).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    spread = (values / size).std(axis=0)
    return (values / size).mean(axis=0) * size, np.where(spread > 1e-14, spread, 1.0) * size


def misfit_remark(errors: Array, name: str) -> str:
    """What to say of a surrogate with these errors, relative to the std of the values; nothing if it fits."""
    worst = float(np.max(errors))
    if worst <= MOST_ERROR:
        return ""
    return f"it does not fit: its {name} is {worst:.2g}, and should be below {MOST_ERROR}"


def warn_of_misfit(kind: str, remark: str) -> None:
    """Warn at the call of ``fit``, since an analysis of the surrogate cannot know its error."""
    if remark:
        advice = "Add runs over the inputs' whole range, and check that no input that matters is missing"
        warnings.warn(f"{kind}: {remark}. {advice}.", RuntimeWarning, stacklevel=3)
