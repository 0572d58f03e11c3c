"""A workbook's formulas, and whether their saved values can be believed."""

import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from openpyxl.cell import Cell

_Sheet = Iterable[Sequence["Cell"]]
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[\s>/]")
_SETTINGS = re.compile(rb"<(?:\w+:)?calcPr\b[^>]*")
_PIECE = 2**22  # bytes of XML that are searched at a time


class Calculated(float):
    """The saved value of a formula."""

    formula: str

    def __str__(self) -> str:
        return repr(self).removesuffix(".0")


class Uncalculated(str):
    """The text of a formula whose value was never worked out."""


class Calculation(NamedTuple):
    """What a workbook says of its formulas."""

    is_due: bool  # the program that saved it left them to whoever opens it
    is_manual: bool


def formula_of(cell: object) -> str:
    """A cell's formula, or empty text if it has none."""
    if isinstance(cell, Calculated):
        return cell.formula
    return cell if isinstance(cell, str) and cell.startswith("=") else ""


def _holds_formula(archive: zipfile.ZipFile, member: str) -> bool:
    with archive.open(member) as file:
        text = b""
        while piece := file.read(_PIECE):
            if _FORMULA_TAG.search(text := text[-100:] + piece):
                return True
    return False


def calculation_of(archive: zipfile.ZipFile) -> Calculation | None:
    """``None`` if it has no formulas, which spares a second reading of each sheet."""
    members = [name for name in archive.namelist() if name.lower().endswith(".xml")]
    if not any(_holds_formula(archive, name) for name in members):
        return None
    # Read here, because openpyxl fills in fullCalcOnLoad where the file does not have it.
    books = (archive.read(name) for name in members if name.lower().endswith("workbook.xml"))
    settings = b"".join(tag for book in books for tag in _SETTINGS.findall(book))
    due = rb"""fullCalcOnLoad=["'](1|true)|(calcOnSave|calcCompleted)=["'](0|false)"""
    return Calculation(bool(re.search(due, settings)), b"manual" in settings)


def with_formulas(saved: _Sheet, written: _Sheet, is_due: bool) -> Iterator[list[object]]:
    """Each row's values, from openpyxl's cells as they were ``saved`` and as they were ``written``."""
    from openpyxl.utils import range_boundaries

    arrays: list[tuple[int, int, int, str]] = []  # only the first cell of an array has its formula
    for number, (cells, sources) in enumerate(zip(saved, written, strict=True), 1):
        formulas = {}
        for place, source in enumerate(sources):
            if source.data_type != "f":
                continue
            formulas[place] = text = str(getattr(source.value, "text", source.value))
            if span := getattr(source.value, "ref", None):
                left, _, right, bottom = range_boundaries(span)
                arrays.append((left - 1, right, bottom, text))
        arrays = [array for array in arrays if array[2] >= number]
        formulas |= {place: text for left, right, _, text in arrays for place in range(left, right)}
        values = [cell.value for cell in cells]
        values += [None] * (max(formulas, default=0) + 1 - len(values))
        for place, text in formulas.items():
            is_text = place < len(cells) and cells[place].data_type == "str"
            values[place] = _value(values[place], text, is_text, is_due)
        yield values


def _value(saved: object, formula: str, is_text: bool, is_due: bool) -> object:
    """openpyxl saves no value for a formula, and XlsxWriter saves 0. Empty text is a real result."""
    if (saved is None and not is_text) or (is_due and not saved):
        return Uncalculated(formula)
    if not isinstance(saved, int | float) or isinstance(saved, bool):
        return saved
    value = Calculated(saved)
    value.formula = formula
    return value
