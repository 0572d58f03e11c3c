"""Several arrays as one flat vector, and back."""

import math
from collections.abc import Iterable, Sequence
from typing import overload

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


@overload
def split(vector: Array, shapes: Iterable[tuple[int, ...]]) -> list[Array]: ...
@overload
def split(vector: np.ndarray, shapes: Iterable[tuple[int, ...]]) -> list[np.ndarray]: ...
def split(vector: Array | np.ndarray, shapes: Iterable[tuple[int, ...]]) -> Sequence[Array | np.ndarray]:
    """Cut the last axis into one array for each shape. Leading axes are kept, and NumPy stays NumPy.

    Examples:
        >>> [part.tolist() for part in split(np.arange(3), [(), (2,)])]
        [0, [1, 2]]
    """
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(vector[..., start:stop].reshape(vector.shape[:-1] + shape))
        start = stop
    return parts


def join(parts: Iterable[ArrayLike]) -> Array:
    """The inverse of ``split``, for a vector without leading axes."""
    return jnp.concatenate([jnp.ravel(part) for part in parts])
