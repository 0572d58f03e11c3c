"""Numbers with a decimal point or a decimal comma, and with or without groups of thousands."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from rbdo_cli.tables.formulas import formula_of
from rbdo_cli.tables.sources import Cell

POINT, COMMA = ".", ","
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '’])\d{{3}}(?:(?P=group)\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in ((POINT, COMMA), (COMMA, POINT))
}
_SIMPLE = {mark: re.compile(rf"[-+0-9eE \n{mark}]*") for mark in _FORMS}
# In a column that is simple for a mark: a cell with it that cannot be a group of thousands.
_TELLING = {
    mark: re.compile(rf"^(?! *[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *$).*[{mark}]", re.MULTILINE)
    for mark in _FORMS
}


class BadNumber(Exception):
    """The cell at ``index`` is not a number."""

    def __init__(self, index: int, cause: str) -> None:
        self.index, self.cause = index, cause


def readings(cell: Cell) -> dict[str, float]:
    """Its value by each decimal mark under which it is a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_FORMS, float(cell))
    # Superscripts stay, or 10³ would become 103.
    text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
    text, values = text.strip().replace("−", "-"), {}
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text):
            digits = text.replace(match["group"], "") if match["group"] else text
            values[mark] = float(digits.replace(mark, "."))
    return values


def _simple(cells: Sequence[Cell]) -> tuple[str, str] | None:
    """A mark and the column's text, if it has only digits, signs and that mark. Then it is read in bulk."""
    with contextlib.suppress(TypeError):
        text = "\n".join(cells)  # type: ignore[arg-type]
        return next(((mark, text) for mark, form in _SIMPLE.items() if form.fullmatch(text)), None)
    return None


def marks_shown(cells: Sequence[Cell]) -> set[str]:
    """The marks of those cells that can be read in only one way."""
    if simple := _simple(cells):
        return {simple[0]} if _TELLING[simple[0]].search(simple[1]) else set()
    each = (readings(cell) for cell in set(cells) if isinstance(cell, str))
    return {mark for values in each if len(values) == 1 for mark in values}


def _is_usual(cells: Sequence[Cell], mark: str, delimiter: str | None) -> bool:
    """Whether to take 1.234 or 1,234 as a fraction, when no cell shows the file's mark."""
    if delimiter == ";" or mark == COMMA:
        return delimiter == ";" and mark == COMMA
    # Among whole numbers, 1.200 would be a thousand and two hundred.
    return delimiter == "," or not any(isinstance(cell, str) and cell.strip().isdigit() for cell in cells)


def read_numbers(
    cells: Sequence[Cell], shown: Iterable[str], delimiter: str | None, stated: str | None
) -> np.ndarray:
    """A column's values. ``shown`` has the marks of the whole table, and ``stated`` the user's."""
    marks = {stated} if stated else set(shown) or {m for m in _FORMS if _is_usual(cells, m, delimiter)}
    simple = _simple(cells)
    if simple and (marks == {simple[0]} or simple[0] not in simple[1]):
        with contextlib.suppress(ValueError):
            values = np.array([*map(float, simple[1].replace(COMMA, POINT).split("\n"))])
            if len(values) == len(cells) and np.isfinite(values).all():
                return values
    is_shown = marks_shown(cells) == marks
    return np.array([_one(index, cell, marks, stated, is_shown) for index, cell in enumerate(cells)])


def _why_not(cell: Cell) -> str:
    if formula_of(cell):
        return (
            f"{cell!r:.60} is a formula that was never calculated. Open the file in a spreadsheet, "
            "recalculate all of it and save it, or write numbers instead"
        )
    if str(cell).strip():
        return f"{cell!r:.60} is not a number. Correct it, or delete the row if it is not a design"
    return "the cell is empty. Fill it in, or delete the row if it is not a design"


def _one(index: int, cell: Cell, marks: set[str], stated: str | None, is_shown: bool) -> float:
    values = readings(cell)
    if stated:
        values = {mark: value for mark, value in values.items() if mark == stated}
    if not values:
        raise BadNumber(index, _why_not(cell))
    if len(set(values.values())) > 1:
        # Only the column itself can show that a mark groups thousands.
        if len(marks) != 1 or not (is_shown or next(iter(marks)) in str(cell)):
            either = " or ".join(f"{value:g}" for value in sorted(values.values()))
            cause = f"{cell!r} is ambiguous: {either}. Give --decimal point or --decimal comma"
            raise BadNumber(index, cause)
        values = {mark: values[mark] for mark in marks}
    if not math.isfinite(value := values.popitem()[1]):
        raise BadNumber(index, f"{cell!r} is too large")
    return value
