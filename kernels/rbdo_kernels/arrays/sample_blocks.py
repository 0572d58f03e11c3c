"""Arrays with the samples as their last axis, and the two things that XLA does badly with them on a CPU."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_UNROLLED = 16  # a longer sum would compile slowly, and is left to a matrix product


def computed_once(x: Array) -> Array:
    """``x``, stored instead of worked out again inside each of its users.

    XLA drops ``optimization_barrier`` before it fuses, but never repeats a division. It cannot tell that
    this divisor is 1, though the code generator can.
    """
    if isinstance(x, np.ndarray):
        return x
    return x / ((lax.bitcast_convert_type(lax.stop_gradient(x), jnp.int64) | 1) & 1)


def column_sums(rows: Array) -> Array:
    """The sum over the first axis. A reduction along that axis would not vectorise."""
    if isinstance(rows, np.ndarray):
        return rows.sum(axis=0)
    if 0 < len(rows) <= _MOST_UNROLLED:
        return functools.reduce(jnp.add, (rows[i] for i in range(len(rows))))
    return jnp.ones(len(rows)) @ rows
