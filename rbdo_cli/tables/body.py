"""The rows below a header, and which of them are designs."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from rbdo_cli.errors import InputError, Note
from rbdo_cli.tables import summaries
from rbdo_cli.tables.formulas import Calculated, Uncalculated
from rbdo_cli.tables.headers import Header
from rbdo_cli.tables.limits import MOST_ROWS, UNIT_ROWS
from rbdo_cli.tables.sources import Cell, too_many_rows
from rbdo_cli.tables.units import describes_columns

Numbers = dict[int, np.ndarray]
_LISTED = 8


class Body(NamedTuple):
    rows: list[int]  # as a spreadsheet numbers them
    columns: list[list[Cell]]

    def without(self, indices: Collection[int]) -> "Body":
        if not indices:
            return self
        kept = np.ones(len(self.rows), bool)
        kept[[*indices]] = False
        columns = [[*itertools.compress(own, kept)] for own in self.columns]
        return Body([*itertools.compress(self.rows, kept)], columns)


def _listed(rows: Sequence[tuple[int, object]]) -> str:
    shown = ", ".join(f"row {number:,} ({text!r:.80})" for number, text in rows[:_LISTED])
    return shown + f" and {len(rows) - _LISTED:,} more" * (len(rows) > _LISTED)


def read_body(header: Header, variables: Collection[int], note: Note) -> Body:
    """The rows, less those of units and the copies of the header in joined files and printed pages."""
    width = len(header.cells)
    # Only a comma can split a number, and so shift what follows it into a column with no name.
    while header.sheet.delimiter == "," and not header.cells[width - 1]:
        width -= 1
    numbers: list[int] = []
    flat: list[Cell] = []
    headings, copies, key = [header.cells[:width]], [], min(variables)
    starts = {header.cells[key]}
    for number, cells in header.sheet.rows():
        if number <= header.row:
            continue
        if len(cells) != width:
            for place in [p for p in range(width, len(cells)) if str(cells[p]).strip()]:
                hint = " A decimal comma needs quotes or another delimiter." * (header.sheet.delimiter == ",")
                raise InputError(f"{header.place(number, place)}: {cells[place]!r:.60} has no header.{hint}")
            cells = [*cells, *[""] * width][:width]
        if str(cells[key]).strip("\ufeff ") in starts and _stripped(cells) in headings:
            copies.append((number, ", ".join(_stripped(cells))))
        elif not numbers and len(headings) <= UNIT_ROWS and describes_columns(cells, variables):
            headings.append(_stripped(cells))
            starts.add(headings[-1][key])
            row = _listed([(number, ", ".join(filter(None, headings[-1])))])
            note(f"{header.sheet.name}: {row} is taken as units or descriptions. No unit is converted.")
        else:
            numbers.append(number)
            flat += cells
    if copies:
        note(f"{header.sheet.name}: left out as repeating the header: {_listed(copies)}.")
    if len(numbers) > MOST_ROWS:
        raise too_many_rows(header.sheet.name)
    return Body(numbers, [flat[place::width] for place in range(width)])


def _stripped(cells: Sequence[Cell]) -> list[str]:
    return [str(cell).strip().lstrip("\ufeff") for cell in cells]


def without_summaries(
    name: str, body: Body, variables: Sequence[int], read: Callable[[Body], Numbers], note: Note
) -> tuple[Body, Numbers]:
    """The designs and their numbers. A row that may be a summary is named, whether it stays or not."""
    found = summaries.suspects(body.columns, variables)
    numbers = read(rest := body.without(found))
    left_out = {*summaries.confirmed(found, body.columns, numbers)}
    if len(left_out) < len(found):
        numbers = read(rest := body.without(left_out))
    if left_out:
        rows = _listed([(body.rows[index], found[index].label) for index in sorted(left_out)])
        note(f"{name}: left out as totals or other summaries: {rows}. If these are designs, give --all-rows.")
    if doubtful := [i for i in found if i not in left_out and found[i].is_only_a_statistic]:
        rows = _listed([(body.rows[index], found[index].label) for index in doubtful])
        note(
            f"{name}: taken as designs, since only their labels are those of totals or other summaries: "
            f"{rows}. Delete any that is not a design."
        )
    labels = [own for place, own in enumerate(rest.columns) if place not in variables and len(own) > 1]
    lacks_name = any(own[-2] != "" and own[-1] == "" for own in labels)
    if summaries.ends_in_a_sum([*numbers.values()], lacks_name):
        note(
            f"{name}, row {rest.rows[-1]:,} is the sum of the rows above it, and is taken as a design. If it "
            "holds totals, delete it or label it Total."
        )
    return rest, numbers


def note_formulas(header: Header, body: Body, variables: Collection[int], note: Note) -> None:
    """Warn of formulas that stop nothing, and yet may not show what a spreadsheet would."""
    if (calculation := header.sheet.calculation) is None:
        return
    for place, cells in enumerate(body.columns):
        for index in itertools.islice((i for i, c in enumerate(cells) if isinstance(c, Uncalculated)), 1):
            note(
                f"{header.place(body.rows[index], place)}: this column has formulas that were never "
                "calculated, so their text is carried along."
            )
    saved = [cell for place in variables for cell in body.columns[place] if isinstance(cell, Calculated)]
    if saved and (calculation.is_manual or not any(saved)):
        cause = "the workbook calculates only on request" if any(saved) else "all of them are 0"
        note(
            f"{header.sheet.name}: the saved values of its formulas are used, but {cause}. If they are out "
            "of date, recalculate the whole workbook and save it."
        )
