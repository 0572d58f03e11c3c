"""A table of designs: its numbers, and the other columns that go along with them."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbdo_cli.errors import InputError
from rbdo_cli.tables.headers import Header, find_header, matches
from rbdo_cli.tables.limits import MOST_COLUMNS, MOST_ROWS
from rbdo_cli.tables.numbers import COMMA, POINT, BadNumber, marks_shown, read_numbers, readings
from rbdo_cli.tables.sources import Cell, Sheet, too_many_rows
from rbdo_cli.tables.writing import Named

_DECIMAL_COMMA = re.compile(r"([+-]?\d+(,\d+)?([eE][+-]?\d+)?)?")


class Wanted(NamedTuple):
    """The model's design variables. Unless they are ``complete``, any column of numbers may be one."""

    required: list[str]
    optional: list[str]
    complete: bool


class DesignTable(NamedTuple):
    designs: dict[str, np.ndarray]
    columns: Named  # all of them, in the file's order
    rows: list[int]  # as a spreadsheet numbers them


def read_designs(
    sheets: Sequence[Sheet],
    wanted: Callable[[list[str]], Wanted],
    decimal: str | None,
    note: Callable[[str], None],
) -> DesignTable:
    """``wanted`` gives the variables that the model reads if certain ones are present."""
    header = find_header(sheets, wanted([]).required)
    if len(header.cells) > MOST_COLUMNS:
        raise InputError(f"{header.sheet.name} has more columns than the limit of {MOST_COLUMNS:,}.")
    variables, (rows, cells) = _variables(header, wanted), _body(header)
    for place, name in variables.items():
        if header.cells[place].endswith((")", "]")) and not name.endswith((")", "]")):
            note(f"the column {header.cells[place]!r} is taken as {name!r}, with no change of unit.")
    stated = {"point": POINT, "comma": COMMA, None: None}[decimal]
    shown = {mark for place in variables for mark in marks_shown(cells[place])}
    delimiter = header.sheet.delimiter if len(header.cells) > 1 else None
    columns: Named = []
    for place, (title, own) in enumerate(zip(header.cells, cells, strict=False)):
        if place in variables:
            try:
                columns.append((variables[place], read_numbers(own, shown, delimiter, stated)))
            except BadNumber as error:
                raise InputError(f"{_place(header, rows[error.index], place)}: {error.cause}.") from None
        elif title or any(own):
            has_commas = ({stated} if stated else shown) == {COMMA} or (delimiter == ";" and not shown)
            columns.append((title or f"column {place + 1}", _as_text(own, has_commas)))
    return DesignTable({name: own for name, own in columns if isinstance(own, np.ndarray)}, columns, rows)


def _place(header: Header, row: int, place: int) -> str:
    title = header.cells[place] if place < len(header.cells) else ""
    return f"{header.sheet.name}, row {row:,}, column {place + 1}{f' ({title!r})' if title else ''}"


def _variables(header: Header, wanted: Callable[[list[str]], Wanted]) -> dict[int, str]:
    """By column. A variable that is present can lead the model to ask for others."""
    found: dict[str, list[int]] = {}
    while True:
        names = wanted([*found])
        before, found = (
            found,
            matches(header.cells, [*dict.fromkeys([*found, *names.required, *names.optional])]),
        )
        if found.keys() == before.keys():
            break
    for name in [name for name in names.required if name not in found]:
        raise InputError(f"{header.sheet.name}, row {header.row:,}: the header has no column for {name!r}.")
    if not names.complete:
        taken = {place for places in found.values() for place in places}
        for place, (title, cell) in enumerate(zip(header.cells, header.first, strict=False)):
            if title and readings(cell) and place not in taken:
                found.setdefault(title, []).append(place)
    variables: dict[int, str] = {}
    for name, (place, *others) in found.items():
        if others:
            raise InputError(
                f"{_place(header, header.row, others[0])}: {name!r} is also in column {place + 1}."
            )
        if variables.setdefault(place, name) != name:
            raise InputError(
                f"{_place(header, header.row, place)}: it could be {name!r} or {variables[place]!r}."
            )
    if not variables:
        raise InputError(f"{header.sheet.name}: the model reads none of the columns {header.cells!r:.300}.")
    return variables


def _body(header: Header) -> tuple[list[int], list[list[Cell]]]:
    """The rows' numbers, and the cells by column."""
    width = len(header.cells)
    # Only a comma can split a number, and so shift what follows it into a column with no name.
    while header.sheet.delimiter == "," and not header.cells[width - 1]:
        width -= 1
    numbers: list[int] = []
    flat: list[Cell] = []
    for number, cells in header.sheet.rows():
        if number <= header.row:
            continue
        if len(cells) != width:
            for place in [p for p in range(width, len(cells)) if str(cells[p]).strip()]:
                hint = " A decimal comma needs quotes or another delimiter." * (header.sheet.delimiter == ",")
                raise InputError(
                    f"{_place(header, number, place)}: {cells[place]!r:.60} has no header.{hint}"
                )
            cells = (cells + [""] * width)[:width]
        numbers.append(number)
        flat += cells
    if len(numbers) > MOST_ROWS:
        raise too_many_rows(header.sheet.name)
    if not numbers:
        raise InputError(f"{header.sheet.name} has no designs below its header in row {header.row:,}.")
    return numbers, [flat[place::width] for place in range(width)]


def _as_text(cells: list[Any], has_commas: bool) -> list[str]:
    """A column of nothing but numbers gets the decimal point of standard CSV."""
    texts = [str(cell).strip() for cell in cells]
    if has_commas and all(map(_DECIMAL_COMMA.fullmatch, texts)):
        return [text.replace(COMMA, POINT) for text in texts]
    return texts
