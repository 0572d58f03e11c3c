"""Which design variables a model reads."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rbdo_jax.model.model import Model


class Reads(NamedTuple):
    """``optional`` names are asked for with ``get`` or ``in``. Unless ``complete``, there may be more."""

    required: list[str]
    optional: list[str]
    complete: bool

    @property
    def all(self) -> list[str]:
        return self.required + self.optional


class _Opaque(Exception):
    """The model takes the design as a whole."""


class _Spy(Mapping[str, Array]):
    """A design that records the names asked of it, and gives the same value for all."""

    value: Array

    def __init__(self, present: Collection[object]) -> None:
        self.present = present
        self.is_required: dict[Any, bool] = {}  # a model may ask for a key of any type

    def __getitem__(self, name: str) -> Array:
        if name not in self.present or name not in self.is_required:
            self.is_required[name] = True
        return self.value

    def __contains__(self, name: object) -> bool:
        self.is_required.setdefault(name, False)
        return name in self.present

    def get(self, name: str, default: object = None) -> Any:
        return self.value if name in self else default

    def __iter__(self) -> Iterator[str]:
        raise _Opaque

    def __len__(self) -> int:
        raise _Opaque


def names_read(model: Model, present: Collection[object]) -> Reads:
    """Trace the model on a stand-in design, which holds one number for each name that is ``present``."""
    spy, complete = _Spy(present), True

    def run(value: Array) -> None:
        spy.value = value
        model._at_medians(spy)  # with no ticket, an external solver is not run

    try:
        jax.eval_shape(run, np.float64(1))
    except Exception:  # an external solver, an array variable, or a fault that the real call will report
        complete = False
    required = [name for name, is_required in spy.is_required.items() if is_required]
    return Reads(required, [name for name in spy.is_required if name not in required], complete)
