"""Telling a row of units or descriptions from a design that has mistakes in it."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from rbdo_cli.tables.sources import Cell

_SYMBOL = r"(?:[nμumcdhkMG]?(?:m|g|s|N|Pa|Nm|Nmm|J|W|Hz|V|A|K|l|L|t|rad|bar)|°[CF]?|[%‰$€£¥]|EUR|USD|GBP)"
_WORD = (
    "(?i:mm|cm|[kmg]pa|[km]nm?|kg|in|inch(?:es)?|ft|feet|yd|mil|lb[fsm]?|kgf|kips?|[pk]s[if]|deg(?:rees?)?|grad|"
    "h|hrs?|min|sec|days?|years?|yr|rpm|pcs|cycles|ton(?:ne)?s?|(?:milli|centi)?met(?:er|re)s?)"
)
_FACTOR = rf"(?:{_SYMBOL}|{_WORD})(?:(?:\^|\*\*)?[-−]?\d)?"
_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:\s*[-/*·⋅. ]\s*{_FACTOR})*\.?|\[.*\]|\(\D.*\)")
_NONE = re.compile(r"[-–—_=:/\s]*")  # a dash for no unit, or a rule under the header
_CAPTION = re.compile(r"#?\s*(units?|uom|einheit(en)?|unités?|unidad(es)?|unità|eenheid|単位|单位):?", re.I)
# Words that stand where a number should be.
_MISSING = re.compile(
    r"n\.?/?a\.?|n\.d\.|nan|inf(inity)?|null|none|nil|missing|tb[acd]|todo|x+|true|false", re.I
)


def _texts(cells: Sequence[Cell]) -> list[str]:
    return [unicodedata.normalize("NFKC", str(cell)).strip() for cell in cells]


def _is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text)) and not _MISSING.fullmatch(text)


def is_plainly_units(cells: Sequence[Cell]) -> bool:
    """Whether it could be nothing else. Single letters could be a header."""
    texts = [text for text in _texts(cells) if not _NONE.fullmatch(text)]
    known = all(_is_unit(text) or _CAPTION.fullmatch(text) for text in texts)
    return known and any(len(text) > 1 for text in texts)


def describes_columns(cells: Sequence[Cell], variables: Collection[int]) -> bool:
    """Whether a row below the header has units or descriptions in the columns of the ``variables``."""
    texts = [(place, text) for place, text in enumerate(_texts(cells)) if not _NONE.fullmatch(text)]
    own = [text for place, text in texts if place in variables]
    others = [text for place, text in texts if place not in variables]
    if own and all(map(_is_unit, own)):
        return True
    if not all(_is_unit(text) or _CAPTION.fullmatch(text) for text in others):
        return False  # it has a name, as a design does
    if any(map(_is_unit, own)):
        own = [text for text in own if text != "1"]
    return all(
        _is_unit(text) or _CAPTION.fullmatch(text) or (text[0].isalpha() and not _MISSING.fullmatch(text))
        for text in own
    )
