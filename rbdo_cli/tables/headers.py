"""Finding a table's header, and the design variables in it."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rbdo_cli.errors import InputError
from rbdo_cli.tables.limits import HEADER_ROWS
from rbdo_cli.tables.numbers import readings
from rbdo_cli.tables.sources import Sheet

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


class Header(NamedTuple):
    sheet: Sheet
    row: int
    cells: list[str]
    first: list[str | float]  # the row below it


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
        taken, free = {*itertools.chain(*found.values())}, {}  # type: ignore[var-annotated]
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
    pairs: Any = itertools.zip_longest(rows[:HEADER_ROWS], (cells for _, cells in rows[1:]), fillvalue=[])
    return [
        Header(sheet, row[0], [str(cell).strip() for cell in row[1]], below) for row, below in pairs
    ], error


def _looks_like_one(header: Header) -> bool:
    numbers = [place for place, cell in enumerate(header.first) if readings(cell)]
    named = all(place < len(header.cells) and (header.cells[place] or not place) for place in numbers)
    return bool(numbers) and named and not any(map(readings, header.cells))


def find_header(sheets: Sequence[Sheet], required: Sequence[str]) -> Header:
    """The first row with all the names. With none to go by, the first row of text above numbers."""
    each = [_candidates(sheet) for sheet in sheets]

    def fits(header: Header) -> bool:
        return len(matches(header.cells, required)) == len(required) if required else _looks_like_one(header)

    found = [header for headers, _ in each for header in itertools.islice(filter(fits, headers), 1)]
    if len(found) > 1 and sheets[0].delimiter is None:
        raise InputError(
            f"Designs are in {' and in '.join(h.sheet.name for h in found)}. Choose with --sheet."
        )
    if found:
        return max(found, key=lambda header: len(header.cells))
    rows = [header for headers, _ in each for header in headers]
    if not rows:
        raise next((error for _, error in each if error), InputError(f"{sheets[0].name} is empty."))
    best = max(
        rows, key=lambda h: (len(matches(h.cells, required)), _looks_like_one(h), len(h.cells), -h.row)
    )
    missing = [name for name in required if name not in matches(best.cells, required)]
    lack = f"has no column for {', '.join(map(repr, missing))}" if missing else "has no names above numbers"
    raise InputError(
        f"{best.sheet.name}, row {best.row:,}: the header {lack}. It has {best.cells!r:.300}. Columns must "
        "be separated by commas, semicolons or tabs, and a constant can go in --design."
    )
