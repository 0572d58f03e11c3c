"""Standard CSV (RFC 4180) in UTF-8, in which text stays text."""

import csv
import io
import itertools
import re
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

Named = list[tuple[str, np.ndarray | list[str]]]

_BLOCK = 50_000  # rows at a time, so that the text of a long table is never all in memory
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def as_text(cell: str) -> str:
    """The cell, with an apostrophe before it if a spreadsheet would run it as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def side_by_side(given: Named, results: Named) -> Named:
    """The given columns and then the results. A given column whose name is taken gets a suffix."""
    taken, renamed = {name for name, _ in results}, []
    for name, column in given:
        choices = itertools.chain([name, f"{name}_input"], (f"{name}_input{n}" for n in itertools.count(2)))
        renamed.append((next(choice for choice in choices if choice not in taken), column))
        taken.add(renamed[-1][0])
    return renamed + results


def write_csv(file: BinaryIO, columns: Named) -> None:
    """Numbers keep all their digits."""

    def write(rows: Iterable[Iterable[object]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        file.write(text.getvalue().encode("utf-8", "replace"))

    write([[as_text(name) for name, _ in columns]])
    for start in range(0, len(columns[0][1]), _BLOCK):
        parts = (column[start : start + _BLOCK] for _, column in columns)
        cells = (own.tolist() if isinstance(own, np.ndarray) else map(as_text, own) for own in parts)
        write(zip(*cells, strict=True))
