"""Arguments as plain data, which JSON can hold and a person can read."""

import functools
import math
import os
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from rbdo_jax.aliases import Json
from rbdo_kernels.tracing import digest

_MOST_LISTED = 1000  # a larger array would swamp the provenance in a saved file


def plain(value: object) -> Json:
    """Numbers and text as they are. A function gives its name, and a large array its digest."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if value.size > _MOST_LISTED:
            return {"shape": [*value.shape], "sha256": digest.of_array(value)}
        value = np.asarray(value).tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, int | float | str):
        return value
    if hasattr(value, "to_dict") and hasattr(value, "index"):  # a row of a DataFrame
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [*map(plain, value)]
    if isinstance(value, functools.partial):
        return {"function": plain(value.func), **{k: plain(v) for k, v in value.keywords.items()}}
    if isinstance(value, np.dtype | jax.Device | os.PathLike):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)
