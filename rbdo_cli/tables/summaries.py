"""Rows of totals, averages and the like.

A design may be called "max", and one design may be the sum of two others. So a row counts as a summary
only if its formulas say so, or its label and its numbers both do.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rbdo_cli.tables.formulas import formula_of
from rbdo_cli.tables.numbers import readings
from rbdo_cli.tables.sources import Cell


class Statistic(NamedTuple):
    """``names_designs`` is for words that are also common names of designs."""

    words: str
    ways: tuple[Callable[[np.ndarray], float | np.floating], ...]
    names_designs: bool = False


_TOTAL = Statistic(
    "(?:sub|grand)?total[es]?|totaux|totaal|totalt|sum|summ[ae]|som|somm[ae]|s[ou]ma|gesamt|insgesamt|ergebnis|"
    "(?:gesamt|zwischen|teil)(?:summe|ergebnis)|razem|celkem|toplam|yhteensä|итого|всего|σ|∑|"
    "合計|小計|総計|合计|小计|总计|합계",
    (np.sum,),
)
_STATISTICS = (
    _TOTAL,
    Statistic("averages?|avg|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|среднее|平均", (np.mean,)),
    Statistic("mean|m[eé]dia", (np.mean,), names_designs=True),
    Statistic("median", (np.median,), names_designs=True),
    Statistic("min|minimum", (np.min,), names_designs=True),
    Statistic("max|maximum", (np.max,), names_designs=True),
    Statistic("std|sd|st(?:d|andard)?[. ]*dev(?:iation)?", (np.std, functools.partial(np.std, ddof=1)), True),
    Statistic("count|anzahl", (len,)),
)
_LABELS = [re.compile(rf"\b(?:{statistic.words})\b|^(?:{statistic.words})$") for statistic in _STATISTICS]
_ANY_LABEL = re.compile("|".join(statistic.words for statistic in _STATISTICS))
_NO_DIGITS = str.maketrans("0123456789.,", " " * 12)
_OVER_A_COLUMN = re.compile(
    r"=\+?(?:ROUND\()?(?:_xlfn\.)?(?:SUM|SUBTOTAL|AVERAGE|MEDIAN|MIN|MAX|COUNTA?|STDEV\.?[SP]?)\((?:\d+,)?"
    r"(?:\$?([A-Z]+)\$?\d+:\$?\1\$?\d+|\w*\[[^\]@\[]+\])\)(?:,\d+\))?",
    re.IGNORECASE,
)
# Printed totals are rounded, and so are their terms.
_SLACK = 0.005


class Suspect(NamedTuple):
    """A row that may be a summary. With no ``statistic``, its formulas show that it is one."""

    label: str
    statistic: Statistic | None

    @property
    def is_only_a_statistic(self) -> bool:
        """Whether hardly any design would have its label."""
        return self.statistic is not None and not self.statistic.names_designs


def _is_over_its_column(cell: Cell, place: int) -> bool:
    match = _OVER_A_COLUMN.fullmatch(formula_of(cell).replace(" ", ""))
    if not match or not match[1]:
        return bool(match)
    return sum(26**power * (ord(c) - 64) for power, c in enumerate(match[1].upper()[::-1])) == place + 1


def suspects(columns: Sequence[Sequence[Cell]], variables: Sequence[int]) -> dict[int, Suspect]:
    """The rows that may be summaries, by their position in the columns."""
    found: dict[int, Suspect] = {}
    for place, cells in enumerate(columns):
        with contextlib.suppress(TypeError):  # a column of text is ruled out in bulk
            words = " ".join(cells).translate(_NO_DIGITS).split()  # type: ignore[arg-type]
            text = " ".join({*words}).casefold()
            if "=" not in text and not _ANY_LABEL.search(text):
                continue
        for index, cell in enumerate(cells):
            if place in variables and _is_over_its_column(cell, place):
                own = [(columns[p][index], p) for p in variables]
                if all(_is_over_its_column(c, p) or not (readings(c) or formula_of(c)) for c, p in own):
                    label = found[index].label if index in found else formula_of(cell)
                    found[index] = Suspect(label, None)
            elif isinstance(cell, str) and not formula_of(cell) and _ANY_LABEL.search(cell.casefold()):
                for statistic, pattern in zip(_STATISTICS, _LABELS, strict=True):
                    if pattern.search(cell.casefold().replace("_", " ").strip()):
                        found.setdefault(index, Suspect(cell.strip(), statistic))
    # Only totals stand between the designs. There, "max" is a name or a load case.
    end = len(columns[0])
    while end - 1 in found:
        end -= 1
    return {i: found[i] for i in sorted(found) if i >= end or found[i].statistic in (None, _TOTAL)}


def _agrees(cell: Cell, expected: float) -> bool:
    digits = re.search(r"[.,](\d+)$", str(cell).strip())
    slack = max(_SLACK * abs(expected), 0.51 * 10.0 ** -len(digits[1]) if digits else 1e-12)
    return any(abs(value - expected) <= slack for value in readings(cell).values())


def _is_statistic(cells: Mapping[int, Cell], block: Mapping[int, np.ndarray], statistic: Statistic) -> bool:
    """Designs that are all alike have themselves as their mean, so they show nothing."""
    if any(len(block[place]) < 2 for place in cells):
        return False
    if statistic.names_designs and not any(np.ptp(block[place]) for place in cells):
        return False
    return any(all(_agrees(c, float(way(block[p]))) for p, c in cells.items()) for way in statistic.ways)


def confirmed(
    found: Mapping[int, Suspect], columns: Sequence[Sequence[Cell]], rest: Mapping[int, np.ndarray]
) -> list[int]:
    """The suspects that are summaries of the ``rest``: of all, or of those just above or just below."""
    count = len(columns[0]) - len(found)
    cuts = [index - earlier for earlier, index in enumerate(found)]
    edges, summaries = np.unique([0, *cuts, count]), []
    for cut, (index, (label, statistic)) in zip(cuts, found.items(), strict=True):
        given = {place: columns[place][index] for place in rest}
        cells = {p: cell for p, cell in given.items() if str(cell).strip() not in ("", "-", "–", "—", label)}
        at = int(np.searchsorted(edges, cut))
        spans = [slice(edges[max(at - 1, 0)], cut), slice(cut, edges[min(at + 1, len(edges) - 1)])]
        spans += [slice(None)] * (cut in (0, count))
        blocks = ({place: rest[place][span] for place in cells} for span in spans)
        if statistic is None:
            summaries.append(index)
        elif not cells:
            summaries += [index] * found[index].is_only_a_statistic
        elif any(_is_statistic(cells, block, statistic) for block in blocks):
            summaries.append(index)
    return summaries


def ends_in_a_sum(designs: Sequence[np.ndarray], lacks_name: bool) -> bool:
    """Whether the last row is the sum of the others, and not just the next of 1, 2, 3."""
    if len(designs[0]) < 3 or not any(own[-1] for own in designs):
        return False
    with np.errstate(all="ignore"):
        is_sum = all(np.isclose(own[-1], own[:-1].sum(), rtol=1e-6, atol=0) for own in designs)
        return is_sum and (lacks_name or not all(np.allclose(np.diff(own, 2), 0) for own in designs))
