"""What every result has in common."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.core.status import Code, Status
from rbdo_kernels.pytree import Struct, is_traced

_SHOWN = 8
_ROWS = 30


class Result(Struct):
    """An immutable pytree. A batch has a leading axis on every field, and ``result[i]`` is one entry.

    Attributes:
        status: Why the analysis ended, with a readable message.
        n_calls: Points at which the limit state was evaluated, with or without its gradient. Each
            Hessian-vector product counts as one more.
        n_grads: How many of those calls were derivatives.
    """

    _title: ClassVar[str]
    _summary: ClassVar[tuple[str, ...]]

    status: Status
    n_calls: Any
    n_grads: Any

    @property
    def converged(self) -> Array:
        """Whether the answer can be used. If not, its headline numbers are NaN."""
        return self.status.code == int(Code.CONVERGED)

    def __getitem__(self, index: Any) -> Self:
        if np.ndim(self.status.code) == 0:
            raise TypeError(
                f"This {type(self).__name__} is not a batch. Read its fields by name, as result.status."
            )
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        # Without this, Python would iterate by index, and JAX arrays have no last index.
        return (self[i] for i in range(len(self.status.code)))

    def __repr__(self) -> str:
        if is_traced(self) or not _is_integer(self.status.code):
            return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
        shape = np.shape(self.status.code)
        heading = f"{self._title}{' for ' + ' × '.join(f'{n:,}' for n in shape) + ' cases' if shape else ''}"
        names = (*self._summary, "n_calls")
        width = max(map(len, names))
        rows = [f"  {name:<{width}}  {show(getattr(self, name), bool(shape))}" for name in names]
        return "\n".join([f"{heading}: {self.status}", *rows, *self._table()])

    def _table(self) -> list[str]:
        return []

    def _failure_details(self) -> str:
        return ""


R = TypeVar("R", bound=Result)


def nan_unless(converged: Array, value: Any) -> Any:
    """Blank a failed answer. A product, unlike ``where``, makes its derivative NaN too instead of zero."""
    factor = jnp.where(converged, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor if leaf.dtype == jnp.float64 else leaf, value)


def blank_if_failed(result: R) -> R:
    """The result, with NaN for all its real numbers unless it converged."""
    return nan_unless(result.converged, result)


def table(result: Result, fields: tuple[str, ...]) -> list[str]:
    """Lines with a row for each name and a column for each field, which are dicts by those names."""
    names, batch = list(getattr(result, fields[0])), np.ndim(result.status.code) > 0
    rows = [
        ["", *fields],
        *([name, *(show(getattr(result, f)[name], batch) for f in fields)] for name in names[:_ROWS]),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + ([f"  ... ({len(names):,} in all)"] if len(names) > _ROWS else [])


def _is_integer(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "i"


def _number(value: Any) -> str:
    return f"{int(value):,}" if _is_integer(value) else f"{float(value):.6g}"


def _listed(items: list[str], total: int) -> str:
    return ", ".join(items) + (f", ... ({total:,} in all)" if total > len(items) else "")


def show(value: Any, batch: bool = False) -> str:
    """A field in a few words: its first entries, or its range over a batch."""
    if isinstance(value, Mapping):
        return _listed(
            [f"{name}={show(item, batch)}" for name, item in [*value.items()][:_SHOWN]], len(value)
        )
    if isinstance(value, tuple):
        return f"({', '.join(show(item, batch) for item in value)})"
    value = np.asarray(value)
    if value.dtype == bool:
        return f"{value.sum():,} true" if batch else str(value)
    if batch:
        known = value[~np.isnan(value)]
        return f"{_number(known.min())} to {_number(known.max())}" if known.size else "nan"
    if value.ndim:
        return f"[{_listed([*map(_number, value.flat[: _SHOWN // 2])], value.size)}]"
    return _number(value)
