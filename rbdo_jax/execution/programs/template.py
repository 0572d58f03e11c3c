"""Text with placeholders such as ``{{load}}``, ``{{sizes[2]}}`` and ``{{load:.12e}}``."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rbdo_jax.checks import ModelError, unknown_name

_BRACES = re.compile(r"\{\{([^{}\n]*)\}\}")
_PARTS = re.compile(
    r"\s*(?P<name>[^\[\]:]+?)\s*(?:\[(?P<index>\s*\d+\s*(?:,\s*\d+\s*)*)\])?\s*(?::(?P<style>.*))?"
)


class _Placeholder(NamedTuple):
    name: str
    place: tuple[int, ...]
    style: str

    def written(self, number: float) -> str:
        if not self.style.endswith("d"):
            return format(number, self.style)
        if not number.is_integer():
            raise ModelError(f"the format {self.style!r} needs a whole number, but {self.name} is {number}")
        return format(int(number), self.style)


class Template:
    """A template is only searched and filled in. Nothing in it is evaluated."""

    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.placeholders = {inside: self._read(inside) for inside in _BRACES.findall(text)}
        self.names = {placeholder.name for placeholder in self.placeholders.values()}

    def _read(self, inside: str) -> _Placeholder:
        try:
            if not (parts := _PARTS.fullmatch(inside)):
                raise ValueError
            place = tuple(map(int, parts["index"].split(","))) if parts["index"] else ()
            placeholder = _Placeholder(parts["name"], place, (parts["style"] or "").strip())
            placeholder.written(1.0)
        except ValueError:
            raise ModelError(
                f"{self.where} has {{{{{inside}}}}}, which is not a placeholder. Write {{{{name}}}}, "
                "{{name[2]}} or {{name:.12e}}. A file with no placeholders can go in files=."
            ) from None
        return placeholder

    def check(self, values: Mapping[str, Any]) -> None:
        """Refuse values, of which only the shapes are read, that cannot fill it."""
        for name, place, _ in self.placeholders.values():
            if name not in values:
                raise ModelError(f"{self.where}: {unknown_name(name, values, 'input or design variable')}")
            shape = np.shape(values[name])
            if len(place) > len(shape) or any(i >= size for i, size in zip(place, shape, strict=False)):
                raise ModelError(
                    f"{self.where} asks for {name}{list(place)}, but {name!r} has shape {shape}. "
                    "Indices start at 0."
                )

    def filled(self, values: Mapping[str, object]) -> str:
        """An array is written with commas between its numbers, and a line for each row."""

        def written(match: re.Match[str]) -> str:
            placeholder = self.placeholders[match[1]]
            numbers = np.atleast_1d(np.asarray(values[placeholder.name], np.float64)[placeholder.place])
            rows = numbers.reshape(-1, numbers.shape[-1]).tolist()
            return "\n".join(", ".join(map(placeholder.written, row)) for row in rows)

        return _BRACES.sub(written, self.text)
