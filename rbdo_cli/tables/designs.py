"""A table of designs: its numbers, and the other columns that go along with them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbdo_cli.errors import InputError, Note
from rbdo_cli.tables.body import Body, Numbers, note_formulas, read_body, without_summaries
from rbdo_cli.tables.headers import Header, find_header, is_numeric, matches
from rbdo_cli.tables.limits import MOST_COLUMNS
from rbdo_cli.tables.numbers import COMMA, POINT, BadNumber, marks_shown, read_numbers
from rbdo_cli.tables.sources import Cell, Sheet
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
    note: Note,
    all_rows: bool = False,
) -> DesignTable:
    """``wanted`` gives the variables that the model reads if certain ones are present."""
    header = find_header(sheets, wanted([]).required)
    if len(header.cells) > MOST_COLUMNS:
        raise InputError(f"{header.sheet.name} has more columns than the limit of {MOST_COLUMNS:,}.")
    variables = _variables(header, wanted)
    for place, name in variables.items():
        if header.cells[place].endswith((")", "]")) and not name.endswith((")", "]")):
            note(f"the column {header.cells[place]!r} is taken as {name!r}, with no change of unit.")
    body, places = read_body(header, variables, note), sorted(variables)
    stated = {"point": POINT, "comma": COMMA, None: None}[decimal]
    shown = {mark for place in places for mark in marks_shown(body.columns[place])}
    delimiter = header.sheet.delimiter if len(header.cells) > 1 else None

    def read(part: Body) -> Numbers:
        numbers = {}
        for place in places:
            try:
                numbers[place] = read_numbers(part.columns[place], shown, delimiter, stated)
            except BadNumber as error:
                raise InputError(f"{header.place(part.rows[error.index], place)}: {error.cause}.") from None
        return numbers

    name = header.sheet.name
    body, numbers = (body, read(body)) if all_rows else without_summaries(name, body, places, read, note)
    if not body.rows:
        raise InputError(f"{name} has no designs below its header in row {header.row:,}.")
    note_formulas(header, body, places, note)
    has_commas = ({stated} if stated else shown) == {COMMA} or (delimiter == ";" and not shown)
    columns: Named = []
    for place, (title, own) in enumerate(zip(header.cells, body.columns, strict=False)):
        if place in variables:
            columns.append((variables[place], numbers[place]))
        elif title or any(own):
            columns.append((title or f"column {place + 1}", _as_text(own, has_commas)))
    return DesignTable({variables[place]: numbers[place] for place in places}, columns, body.rows)


def _variables(header: Header, wanted: Callable[[list[str]], Wanted]) -> dict[int, str]:
    """The design variables by column. A variable that is present can lead the model to ask for others."""
    found: dict[str, list[int]] = {}
    while True:
        names = wanted([*found])
        asked = [*dict.fromkeys([*found, *names.required, *names.optional])]
        before, found = found, matches(header.cells, asked)
        if found.keys() == before.keys():
            break
    for name in [name for name in names.required if name not in found]:
        raise InputError(f"{header.sheet.name}, row {header.row:,}: the header has no column for {name!r}.")
    if not names.complete:
        taken = {place for places in found.values() for place in places}
        for place, (title, cell) in enumerate(zip(header.cells, header.first, strict=False)):
            if title and is_numeric(cell) and place not in taken:
                found.setdefault(title, []).append(place)
    variables: dict[int, str] = {}
    for name, (place, *others) in found.items():
        if others:
            where = header.place(header.row, others[0])
            raise InputError(f"{where}: {name!r} is also in column {place + 1}.")
        if variables.setdefault(place, name) != name:
            where = header.place(header.row, place)
            raise InputError(f"{where}: it could be {name!r} or {variables[place]!r}.")
    if not variables:
        raise InputError(f"{header.sheet.name}: the model reads none of the columns {header.cells!r:.300}.")
    return variables


def _as_text(cells: list[Cell], has_commas: bool) -> list[str]:
    """A column of nothing but numbers gets the decimal point of standard CSV."""
    texts = [str(cell).strip() for cell in cells]
    if has_commas and all(map(_DECIMAL_COMMA.fullmatch, texts)):
        return [text.replace(COMMA, POINT) for text in texts]
    return texts
