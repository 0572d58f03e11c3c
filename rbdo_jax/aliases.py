"""The types that the packages share."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import Field
from types import EllipsisType
from typing import ClassVar, Literal, Protocol, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Dataclass(Protocol):
    """A pytree with fields, such as an Equinox module."""

    __dataclass_fields__: ClassVar[dict[str, Field]]


class DataFrameLike(Protocol):
    """A pandas DataFrame, or a table that behaves like one."""

    @property
    def columns(self) -> Iterable[Hashable]: ...

    def __getitem__(self, name: str, /) -> object: ...


# What a user may give for a number or an array of them.
Numbers: TypeAlias = "ArrayLike | Sequence[Numbers]"
# What code holds that runs in NumPy in eager code, and in JAX under a transformation.
Numeric: TypeAlias = Array | np.ndarray | np.floating | np.integer | float
# An array with axes, and a condition, in such code.
NdArray: TypeAlias = Array | np.ndarray
Flag: TypeAlias = NdArray | np.bool_ | bool
# A checked float64 value: in NumPy if it is known, and in JAX if it is traced.
Real: TypeAlias = Array | np.ndarray | np.float64

Design: TypeAlias = "ArrayLike | Mapping[str, Design] | Sequence[Design] | Dataclass | None"
NamedDesign: TypeAlias = dict[str, Array]
Inputs: TypeAlias = dict[str, Array]
# Columns by name. They are ``object``, since a type checker infers that for a mix of lists and arrays.
TableLike: TypeAlias = Mapping[str, object] | DataFrameLike
# A seed or a JAX key.
KeyLike: TypeAlias = int | np.integer | NdArray
# The two 32-bit words of a checked key.
KeyWords: TypeAlias = NdArray
Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | bool | None"

NanOption: TypeAlias = Literal["fail", "safe"] | None
# What picks entries of a batch.
Index: TypeAlias = "ArrayLike | slice | EllipsisType | Sequence[int] | tuple[Index, ...] | None"
