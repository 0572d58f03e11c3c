"""Numbers and tables as text and as HTML."""

import html
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rbdo_kernels.aliases import T

# The most entries of a dict and rows of a table that are printed, so that a result fits on a screen.
_SHOWN, _ROWS = 8, 30


def is_integer(value: object) -> bool:
    return np.asarray(value).dtype.kind == "i"


def _number(value: np.ndarray | np.number) -> str:
    return f"{int(value):,}" if is_integer(value) else f"{float(value):.6g}"


def _listed(items: list[str], total: int) -> str:
    return ", ".join(items) + (f", ... ({total:,} in all)" if total > len(items) else "")


def show(value: object, batch: bool = False) -> str:
    """A field in a few words: its first entries, or its range over a batch."""
    if isinstance(value, Mapping):
        entries = [f"{name}={show(item, batch)}" for name, item in [*value.items()][:_SHOWN]]
        return _listed(entries, len(value))
    if isinstance(value, tuple):
        return f"({', '.join(show(item, batch) for item in value)})"
    value = np.asarray(value)
    if value.dtype.kind in "OU":
        return str(value)
    if value.dtype == bool:
        return f"{value.sum():,} true" if batch else str(value)
    if batch:
        known = value[~np.isnan(value)]
        return f"{_number(known.min())} to {_number(known.max())}" if known.size else "nan"
    if value.ndim:
        return f"[{_listed([*map(_number, value.flat[: _SHOWN // 2])], value.size)}]"
    return _number(value)


def by_name(fields: Mapping[str, Mapping[T, object]], batch: bool) -> list[list[str]]:
    """A table with a column for each field, and a row for each of the keys that the fields share."""
    names = [*next(iter(fields.values()))]
    rows = [[str(name), *(show(field[name], batch) for field in fields.values())] for name in names[:_ROWS]]
    if len(names) > _ROWS:
        rows.append([f"... ({len(names):,} in all)", *[""] * len(fields)])
    return [["", *fields], *rows]


def as_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table with its columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def as_html(rows: Iterable[Sequence[str]], header: bool) -> str:
    """An HTML table. All text is escaped, since it holds the user's names."""

    def cell(text: str, heads: bool) -> str:
        tag = "th" if heads else "td"
        return f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>'

    cells = (
        "".join(cell(text, (header and not i) or not j) for j, text in enumerate(row))
        for i, row in enumerate(rows)
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"
