"""The rows of a text file or a workbook."""

import csv
import functools
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from rbdo_cli.errors import InputError, Note
from rbdo_cli.tables.decoding import decode
from rbdo_cli.tables.formulas import Calculation, Uncalculated, calculation_of, with_formulas
from rbdo_cli.tables.limits import HEADER_ROWS, MOST_BYTES, MOST_COLUMNS, MOST_ROWS, MOST_UNPACKED_BYTES

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

# A cell is text, or a number that a workbook holds as one.
Cell = str | float
# With the fences around a table that was copied from Markdown.
_NO_CONTENT = {"", "```", "```csv", "```tsv", "```text"}
Rows = Iterator[tuple[int, Sequence[Cell]]]


class Sheet(NamedTuple):
    """One way to read a file: a sheet, or a delimiter. ``rows`` numbers those that have content."""

    name: str
    delimiter: str | None
    rows: Callable[[], Rows]
    calculation: Calculation | None = None  # of a workbook that has formulas


def open_table(
    path: str, piped: BinaryIO | None, encoding: str | None, sheet: str | None, note: Note
) -> list[Sheet]:
    """All the ways to read a table. A file past a limit is refused here."""
    name = "standard input" if piped else path
    try:
        with piped or open(path, "rb") as file:
            too_large = file.seekable() and file.seek(0, io.SEEK_END) > MOST_BYTES + file.seek(0)
            raw = b"" if too_large else file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the table {path!r}: {error.strerror}.") from None
    if too_large or len(raw) > MOST_BYTES:
        raise InputError(f"{name} is larger than the limit of {MOST_BYTES // 10**6} MB. Split it.")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, name, sheet)
    if sheet is not None:
        raise InputError(f"--sheet is for a workbook, and {name} is text.")
    text = decode(raw, name, encoding, note).rstrip("\x1a")
    if max(map(text.count, "\r\n")) > MOST_ROWS + HEADER_ROWS:
        raise too_many_rows(name)
    return [Sheet(name, mark, functools.partial(_text_rows, text, name, mark)) for mark in ";\t,|"]


def too_many_rows(name: str) -> InputError:
    return InputError(f"{name} has more rows than the limit of {MOST_ROWS:,}. Split it.")


def _text_rows(text: str, name: str, delimiter: str) -> Rows:
    number = 0
    # Unless it is strict, a quote that is never closed swallows the rows after it.
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for number, cells in enumerate(reader, 1):
            if "".join(cells).strip() not in _NO_CONTENT:
                yield number, cells
    except csv.Error as error:
        raise InputError(
            f"{name}, row {number + 1:,}: a quote is misplaced or unclosed, or a cell is huge ({error})."
        ) from None


def _workbook(raw: bytes, name: str, wanted: str | None) -> list[Sheet]:
    import openpyxl

    def load(data_only: bool) -> "Workbook":
        with warnings.catch_warnings(action="ignore"):  # about styles and charts
            file = io.BytesIO(raw)
            return openpyxl.load_workbook(file, read_only=True, data_only=data_only, keep_links=False)

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise InputError(f"{name} unpacks to more than the limit of {MOST_UNPACKED_BYTES // 10**6:,} MB.")
        book, calculation = load(data_only=True), calculation_of(archive)
        written = load(data_only=False) if calculation else book
    except InputError:
        raise
    except Exception as error:  # a damaged archive can make its readers raise almost anything
        raise InputError(f"{name} is damaged, or is not an .xlsx workbook ({error}).") from None
    chosen = [s for s in book.worksheets if (s.title == wanted if wanted else s.sheet_state == "visible")]
    if not chosen:
        sheets = ", ".join(map(repr, book.sheetnames))
        raise InputError(f"{name} has no sheet named {wanted!r}. It has: {sheets}.")
    labels = (f"{name}, sheet {sheet.title!r}" for sheet in chosen)
    return [
        Sheet(n, None, functools.partial(_sheet_rows, s, written[s.title], calculation, n), calculation)
        for n, s in zip(labels, chosen, strict=True)
    ]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float | Uncalculated) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).removesuffix("" if isinstance(value, str) else " 00:00:00")


def _sheet_rows(saved: "Worksheet", written: "Worksheet", calculation: Calculation | None, name: str) -> Rows:
    for sheet in saved, written:
        sheet.reset_dimensions()  # some programs state them wrongly
    try:
        rows = saved.iter_rows(values_only=not calculation)
        if calculation:
            rows = with_formulas(rows, written.iter_rows(), calculation.is_due)
        for number, values in enumerate(rows, 1):
            if number > MOST_ROWS + HEADER_ROWS:
                raise too_many_rows(name)
            cells = [*map(_cell, values)]
            while len(cells) > MOST_COLUMNS and cells[-1] == "":
                cells.pop()
            if any(not isinstance(cell, str) or cell.strip() for cell in cells):
                yield number, cells
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} is damaged ({error}).") from None
