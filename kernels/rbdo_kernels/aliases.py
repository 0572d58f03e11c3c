"""The types that the kernel packages share."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.core import ShapedArray
from jax.interpreters.ad import Zero

T = TypeVar("T")
R = TypeVar("R")
# For a function that answers in NumPy or in JAX, whichever it is given.
V = TypeVar("V", Array, np.ndarray)

# A value that is NumPy's in eager code and in the interpreter, and JAX's under a transformation.
Value: TypeAlias = Array | np.ndarray
Shaped: TypeAlias = Value | ShapeDtypeStruct | ShapedArray
Shape: TypeAlias = tuple[int, ...]
# The shape and type of each array in a list, in a form that can be the key of a cache.
Forms: TypeAlias = tuple[tuple[Shape, np.dtype], ...]
# A function from arrays to a list of arrays.
Flat: TypeAlias = Callable[..., list[Array]]
# One flag for each operand or result, such as whether it has a tangent.
Mask: TypeAlias = tuple[bool, ...]
# What the rules of a JAX primitive are given: its operands, their tangents, and their batch axes.
Arrays: TypeAlias = Sequence[Array]
Tangents: TypeAlias = Sequence[Array | Zero]
Axes: TypeAlias = Sequence[int | None]
