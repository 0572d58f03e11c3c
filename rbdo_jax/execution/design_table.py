"""Tables of designs: ``grid`` makes one, and ``read_table`` checks one for ``sweep``."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
import numpy.typing as npt
from jax import Array

from rbdo_jax.aliases import Design, Numbers, Real
from rbdo_jax.checks import ModelError, as_real, namespace
from rbdo_jax.evaluation.standard_space import read_design
from rbdo_jax.model.design_usage import names_read
from rbdo_jax.model.model import Model

_MAX_ROWS = 10**9  # each column would take 8 GB


class DataFrameLike(Protocol):
    """A pandas DataFrame, or another table whose columns have ``to_numpy``."""

    @property
    def columns(self) -> Iterable[str]: ...
    def __getitem__(self, name: str, /) -> Any: ...


# A design with one more leading axis on each leaf, or a DataFrame.
DesignTable: TypeAlias = "Design | Mapping[str, object] | DataFrameLike"


def grid(**axes: "Numbers | npt.ArrayLike") -> dict[str, np.ndarray | Array]:
    """Every combination of the given values, as a table for ``sweep``.

    The last name varies fastest, so a column of results reshapes to ``(len(first), len(second), ...)``.

    Examples:
        >>> grid(w=[1, 2], t=[10, 20, 30])["t"]
        array([10., 20., 30., 10., 20., 30.])
    """
    values = {name: as_real(axis, f"grid: {name}") for name, axis in axes.items()}
    for name, axis in values.items():
        if axis.ndim > 1 or axis.size == 0:
            raise ModelError(
                f"grid: {name} must be a number or a non-empty 1-D array, not of shape {axis.shape}."
            )
    if not values:
        raise ModelError("grid needs at least one name with its values, as in grid(w=[1, 2, 3]).")
    rows = math.prod(axis.size for axis in values.values())
    if rows > _MAX_ROWS:
        raise ModelError(f"grid: {rows:,} combinations are more than the limit of {_MAX_ROWS:,}.")
    columns = namespace(values).meshgrid(*(axis.reshape(-1) for axis in values.values()), indexing="ij")
    return {name: column.ravel() for name, column in zip(values, columns, strict=True)}


def _numeric_columns(frame: DataFrameLike, model: Model) -> dict[str, Real]:
    """Text, dates and empty columns are labels, unless the model asks for them."""
    columns: dict[str, Real] = {}
    labels: dict[str, Real] = {}
    for name in frame.columns:
        cells = frame[name].to_numpy()
        if cells.dtype == object and all(isinstance(cell, numbers.Real) for cell in cells):
            cells = cells.astype(float)
        is_empty = cells.dtype.kind == "f" and cells.size and np.isnan(cells).all()
        (columns if cells.dtype.kind in "biuf" and not is_empty else labels)[name] = cells
    reads = names_read(model, [*frame.columns]) if labels else None
    for name in [name for name in labels if reads and name in reads.all]:
        columns[name] = as_real(labels[name], f"The column {name!r}")
    return columns


def read_table(designs: Any, model: Model) -> tuple[Design, int]:
    """Checked columns of one length, and that length. A single number is repeated in every row."""
    if hasattr(designs, "columns"):
        if len(set(designs.columns)) < len(designs.columns):
            raise ModelError(f"The table of designs repeats a column name: {list(designs.columns)}.")
        designs = _numeric_columns(designs, model)
    if isinstance(designs, list) and designs and isinstance(designs[0], Mapping):
        raise ModelError("sweep takes one dict of columns, as {'w': [1, 2]}, not a list of designs.")
    if isinstance(designs, dict):  # any sequence is a column here, also a tuple or a list of arrays
        lists = {name: column for name, column in designs.items() if isinstance(column, list | tuple)}
        designs = {**designs, **{k: as_real(v, f"The column {k!r}") for k, v in lists.items()}}
    table = read_design(designs)
    leaves = jax.tree_util.tree_leaves_with_path(table)
    lengths = {jax.tree_util.keystr(path): len(column) for path, column in leaves if column.ndim}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ModelError(
            "sweep needs columns with the same number of rows, at least one, but "
            f"{listed or 'there is no column'}. For all combinations of several lists, use rb.grid."
        )
    rows = next(iter(lengths.values()))
    return jax.tree.map(lambda c: c if c.ndim else namespace(c).broadcast_to(c, (rows,)), table), rows
