"""Finding a table's header, and the design variables in it."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rbdo_cli.errors import InputError
from rbdo_cli.tables.formulas import Uncalculated
from rbdo_cli.tables.limits import HEADER_ROWS
from rbdo_cli.tables.numbers import readings
from rbdo_cli.tables.sources import Cell, Sheet
from rbdo_cli.tables.units import is_plainly_units

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


class Header(NamedTuple):
    sheet: Sheet
    row: int
    cells: list[str]
    first: Sequence[Cell]  # the row below it and its units

    def place(self, row: int, column: int) -> str:
        """A cell of the table, for a message."""
        title = self.cells[column] if column < len(self.cells) else ""
        return f"{self.sheet.name}, row {row:,}, column {column + 1}{f' ({title!r})' if title else ''}"


def is_numeric(cell: Cell) -> bool:
    """Whether it is a number, or may be one once it is calculated."""
    return isinstance(cell, Uncalculated) or bool(readings(cell))


def _spelt(name: str) -> str:
    return re.sub(r"[\s_#\u200b\ufeff-]", "", unicodedata.normalize("NFKC", name))


# Each is tried only if those before it find nothing, so that a model may have both t and T.
_LIKENESSES: tuple[Callable[[str], str], ...] = (
    str,
    _spelt,
    lambda name: _spelt(name).casefold(),
    lambda name: _spelt(_UNIT.sub("", name)),
    lambda name: _spelt(_UNIT.sub("", name)).casefold(),
)


def matches(cells: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The columns that could be each name's."""
    found: dict[str, list[int]] = {}
    for like in _LIKENESSES:
        taken = {*itertools.chain(*found.values())}
        free: dict[str, list[int]] = {}
        for place, cell in enumerate(cells):
            if place not in taken:
                free.setdefault(like(cell), []).append(place)
        found |= {n: free[key] for n in names if n not in found and (key := like(str(n))) in free}
    return found


def _candidates(sheet: Sheet) -> tuple[list[Header], InputError | None]:
    rows, error = [], None
    try:
        for row in itertools.islice(sheet.rows(), HEADER_ROWS + 1):
            rows.append(row)
    except InputError as met:  # with the wrong delimiter, quotes seem misplaced
        error = met
    headers = []
    for index, (number, cells) in enumerate(rows[:HEADER_ROWS], 1):
        below = itertools.dropwhile(is_plainly_units, (own for _, own in rows[index:]))
        headers.append(Header(sheet, number, [str(cell).strip() for cell in cells], next(below, [])))
    return headers, error


def _has_names(header: Header) -> bool:
    numbers = [place for place, cell in enumerate(header.first) if is_numeric(cell)]
    named = all(place < len(header.cells) and (header.cells[place] or not place) for place in numbers)
    return bool(numbers) and named and not any(map(readings, header.cells))


def find_header(sheets: Sequence[Sheet], required: Sequence[str]) -> Header:
    """The first row with all the names. With none to go by, the first row of text above numbers."""
    each = [_candidates(sheet) for sheet in sheets]

    def fits(header: Header) -> bool:
        return len(matches(header.cells, required)) == len(required) if required else _has_names(header)

    found = [header for headers, _ in each for header in itertools.islice(filter(fits, headers), 1)]
    if len(found) > 1 and sheets[0].delimiter is None:
        names = " and in ".join(header.sheet.name for header in found)
        raise InputError(f"Designs are in {names}. Choose with --sheet.")
    if found:
        return max(found, key=lambda header: len(header.cells))
    rows = [header for headers, _ in each for header in headers]
    if not rows:
        raise next((error for _, error in each if error), InputError(f"{sheets[0].name} is empty."))
    best = max(rows, key=lambda h: (len(matches(h.cells, required)), _has_names(h), len(h.cells), -h.row))
    missing = [name for name in required if name not in matches(best.cells, required)]
    lack = f"has no column for {', '.join(map(repr, missing))}" if missing else "has no names above numbers"
    raise InputError(
        f"{best.sheet.name}, row {best.row:,}: the header {lack}. It has {best.cells!r:.300}. Columns must "
        "be separated by commas, semicolons or tabs, and a constant can go in --design."
    )
