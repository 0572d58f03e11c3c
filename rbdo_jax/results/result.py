"""What every result has in common."""

import html
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Index
from rbdo_jax.results import columns, formatting
from rbdo_jax.results.pandas_index import as_index, load_pandas
from rbdo_jax.results.provenance import HasOrigin, origin_of
from rbdo_jax.results.status import Code, Status
from rbdo_kernels.tracing.pytree import Struct, is_traced

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")

# The rows and columns of a batch that a notebook shows.
_HEAD, _WIDEST = 5, 10
_SHARED = "status", "n_calls", "n_grads"  # a table has these fields last


class Result(Struct, HasOrigin):
    """An immutable pytree. A batch has a leading axis on every field, and ``result[i]`` is one entry.

    Attributes:
        status: Why the analysis ended, with a readable message.
        n_calls: The number of limit-state calls, with or without the gradient. Each
            Hessian-vector product counts as one more.
        n_grads: How many of those calls were derivatives.
    """

    _title: ClassVar[str]
    _summary: ClassVar[tuple[str, ...]]
    # Fields that are dicts with the same keys, and so make a table.
    _by_name: ClassVar[tuple[str, ...]] = ()
    # Properties that count as fields, and fields that fit in no row of a table.
    _derived: ClassVar[tuple[str, ...]] = ()
    _not_in_rows: ClassVar[tuple[str, ...]] = ("history",)

    status: Status
    n_calls: Array | Any  # eager code may give NumPy integers
    n_grads: Array | Any

    @property
    def converged(self) -> Array:
        """Whether the answer can be used. If not, its headline numbers are NaN."""
        return self.status.code == int(Code.CONVERGED)

    def __getitem__(self, index: Index) -> Self:
        if np.ndim(self.status.code) == 0:
            raise TypeError(f"This {type(self).__name__} is not a batch. Read its fields by name.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        # Without this, Python would iterate by index, and JAX arrays have no last index.
        return (self[i] for i in range(len(self.status.code)))

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python numbers, lists and dicts, with ``status`` as its name."""
        fields = self._public_fields() | {"message": self.status.message}
        return {name: _as_python(value) for name, value in fields.items()}

    def to_dataframe(self) -> "pandas.DataFrame":
        """The fields as a pandas DataFrame, with columns such as ``beta``, ``ci_low`` and ``x.load``.

        It has a row for each case of a batch, under the index of the DataFrame that was swept. One result has
        one row, or one for each of its designs, points, runs or inputs. Histories are left out.
        """
        labels, table = self._columns()
        origin = origin_of(self)
        return load_pandas().DataFrame(table, index=labels or as_index(origin.labels if origin else None))

    def _public_fields(self) -> dict[str, object]:
        if is_traced(self):
            raise TypeError("Convert a result outside jit, vmap and grad, where its numbers are known.")
        own = [name for name in (*vars(self), *self._derived) if name[0] != "_" and name not in _SHARED]
        fields = {name: getattr(self, name) for name in (*own, "converged", *_SHARED)}
        return _nested(fields | {"status": self.status.name})

    def _row_fields(self) -> dict[str, object]:
        return {name: v for name, v in self._public_fields().items() if name not in self._not_in_rows}

    def _row_shape(self) -> tuple[int, ...]:
        return np.shape(self.status.code)

    def _columns(self) -> tuple[list[str] | None, columns.Columns]:
        """The rows' labels, if they have any, and the columns."""
        if self._by_name and not self._row_shape():
            return columns.by_names(self._named_fields())
        return None, columns.by_rows(self._row_fields(), self._row_shape())

    def _named_fields(self) -> dict[str, Mapping[str, object]]:
        return {name: getattr(self, name) for name in self._by_name}

    def _is_printable(self) -> bool:
        return not is_traced(self) and formatting.is_integer(self.status.code)

    def _parts(self) -> tuple[str, list[list[str]], list[list[str]]]:
        """The heading, the summary, and the table by name."""
        shape = np.shape(self.status.code)
        cases = f" for {' × '.join(f'{n:,}' for n in shape)} cases" if shape else ""
        shown = *self._summary, "n_calls"
        rows = [[name, formatting.show(getattr(self, name), bool(shape))] for name in shown]
        named = formatting.by_name(self._named_fields(), bool(shape)) if self._by_name else []
        return f"{self._title}{cases}: {self.status}", rows, named

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
        heading, summary, named = self._parts()
        lines = [heading, *formatting.as_lines(summary), *formatting.as_lines(named), *self._table()]
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if not self._is_printable():
            return None
        heading, summary, named = self._parts()
        remarks = "\n".join(self._table())
        parts = [f"<b>{html.escape(heading)}</b>", formatting.as_html(summary, header=False)]
        parts += [formatting.as_html(table, header=True) for table in (named, self._first_rows()) if table]
        return f"<div>{''.join(parts)}{f'<pre>{html.escape(remarks)}</pre>' * bool(remarks)}</div>"

    def _first_rows(self) -> list[list[str]]:
        if not self._row_shape():
            return []
        table, origin = self._columns()[1], origin_of(self)
        count, names = len(table["status"]), [name for name in table if name != "status"][: _WIDEST - 1]
        index = as_index(origin.labels) if origin else None
        labels, head = range(count) if index is None else index, range(min(count, _HEAD))
        names.append("status")
        rows = [[str(labels[i]), *(formatting.show(table[name][i]) for name in names)] for i in head]
        return [["", *names], *rows, *[["..."]] * (count > _HEAD)]

    def _table(self) -> list[str]:
        return []

    def _failure_details(self) -> str:
        return ""


R = TypeVar("R", bound=Result)


def _nested(fields: Mapping[str, object]) -> dict[str, object]:
    """The fields with dicts in place of inner results and named tuples. Surrogates are left out."""

    def expanded(value: object) -> object:
        if isinstance(value, Result):
            return value._public_fields()
        value = value._asdict() if hasattr(value, "_asdict") else value
        return _nested(value) if isinstance(value, Mapping) else value

    return {name: expanded(value) for name, value in fields.items() if not callable(value)}


def _as_python(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _as_python(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [*map(_as_python, value)]
    return np.asarray(value).tolist() if hasattr(value, "dtype") else value


def nan_unless(converged: Array | np.ndarray | np.bool_ | bool, value: T) -> T:
    """Make a failed answer NaN. A product, unlike ``where``, also makes its derivative NaN and not zero."""
    factor = jnp.where(converged, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor if leaf.dtype == jnp.float64 else leaf, value)


def blank_if_failed(result: R) -> R:
    """The result, with NaN for all its real numbers unless it converged."""
    return nan_unless(result.converged, result)
