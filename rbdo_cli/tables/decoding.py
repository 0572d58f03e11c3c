"""The text of a file that does not state its encoding."""

import re

from rbdo_cli.errors import InputError, Note

# The little-endian mark of UTF-16 is the start of that of UTF-32, so it is tried later.
_MARKED = "utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be"
_KANA = re.compile("[\u3041-\u30ff]{2}")
# Signs that Western text hardly has, and that other code pages give when they are misread as it.
_NOT_WESTERN = re.compile("[^\0-\x7f]{4}|[ƒ†‡ˆ˜¤¦¨¬¯¸¶]|[³¹¼¾¿£¥][a-z]")
_LIKELY = "cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949"


def _place(text: str) -> str:
    """The row and column at which a text ends."""
    lines = re.split("\r\n|\r|\n", text)
    column = max(map(lines[-1].count, ",;\t")) + 1
    return f"row {len(lines):,}, column {column}"


def _marked_encoding(raw: bytes) -> str | None:
    for encoding in _MARKED:
        if raw.startswith("\ufeff".encode(encoding)):
            return encoding.removesuffix("-le").removesuffix("-be")
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    return None if 4 * max(even, odd) <= len(raw[:2000]) // 2 else "utf-16-be" if even > odd else "utf-16-le"


def _attempt(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None


def decode(raw: bytes, name: str, encoding: str | None, note: Note) -> str:
    """A code page is taken only if the text looks right in it, and then with a note."""
    encoding = encoding or _marked_encoding(raw)
    if b"\0" in raw and not encoding:
        place = _place(raw.partition(b"\0")[0].decode("latin-1"))
        raise InputError(f"{name}, {place}: there is a NUL byte, so the file is damaged or is not a table.")
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise InputError(f"--encoding: there is no text encoding named {encoding!r}.") from None
    except UnicodeDecodeError as error:
        start, before = error.start, raw[: error.start].decode(encoding or "utf-8", "replace")
    if encoding or not before.isascii():
        raise InputError(f"{name}, {_place(before)}: this is not {encoding or 'utf-8'}. Check --encoding.")
    ends = b"[,;\t\r\n]"
    cell = re.split(ends, raw[:start][-30:])[-1] + re.split(ends, raw[start : start + 30])[0]
    if guess := _code_page(raw):
        note(
            f"{name} is not UTF-8, and is read as {guess}: {_place(before)} has "
            f"{cell.decode(guess, 'ignore')!r}. If that is wrong, give --encoding."
        )
        return raw.decode(guess)
    readings = (f"{page}: {cell.decode(page, 'ignore')!r}" for page in _LIKELY if _attempt(raw, page))
    raise InputError(
        f"{name}, {_place(before)}: the file is not UTF-8, and its encoding is ambiguous. Give --encoding. "
        f"This cell reads in {'; '.join(readings) or 'no common code page'}."
    )


def _code_page(raw: bytes) -> str | None:
    if _KANA.search(_attempt(raw, "cp932") or ""):
        return "cp932"
    western = _attempt(raw, "cp1252")
    return "cp1252" if western and not _NOT_WESTERN.search(western) else None
