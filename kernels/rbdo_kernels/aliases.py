"""The types that the kernel packages share."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.core import ShapedArray
from jax.interpreters.ad import Zero

# A value that is NumPy's in eager code and in the interpreter, and JAX's under a transformation.
Value: TypeAlias = Array | np.ndarray
Shaped: TypeAlias = Value | ShapeDtypeStruct | ShapedArray
Shape: TypeAlias = tuple[int, ...]
# The shape and type of each array in a list, in a form that can be the key of a cache.
Forms: TypeAlias = tuple[tuple[Shape, np.dtype], ...]
# One flag for each operand or result, such as whether it has a tangent.
Mask: TypeAlias = tuple[bool, ...]
# What the rules of a JAX primitive are given: its operands, their tangents, and their batch axes.
Arrays: TypeAlias = Sequence[Array]
Tangents: TypeAlias = Sequence[Array | Zero]
Axes: TypeAlias = Sequence[int | None]
