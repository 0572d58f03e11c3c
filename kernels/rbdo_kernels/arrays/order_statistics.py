"""Order statistics and picking by mask, without a sort: XLA's is slow on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def order_statistic(values: Array, rank: int) -> Array:
    """The value that has ``rank`` others before it, or 0 if that is negative. None may be NaN."""
    # Non-negative floats are in the order of their bit patterns, so the answer is built bit by bit.
    bits = lax.bitcast_convert_type(jnp.where(values > 0, values, 0.0), jnp.int64)

    def settle(state: tuple[Array | np.int64, ...]) -> tuple[Array | np.int64, ...]:
        known, bit = state
        below = jnp.ones(values.size) @ (bits < (known | bit)).astype(jnp.float64)
        return jnp.where(below <= rank, known | bit, known), jnp.where(below == rank, 0, bit >> 1)

    start: tuple[Array | np.int64, ...] = np.int64(0), np.int64(1) << 62
    known, _ = lax.while_loop(lambda state: state[1] > 0, settle, start)
    return lax.bitcast_convert_type(bits.min(where=bits >= known, initial=2**63 - 1), jnp.float64)


def positions(mask: Array, ranks: Array) -> Array:
    """Where the true entries with the given ranks are. A rank past the last gives the last position."""
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(mask, dtype=jnp.int32), ranks + 1), mask.size - 1)


def spread_over(mask: Array, count: int, offset: ArrayLike = 0.5) -> Array:
    """``count`` positions of true entries, each as often as the others, give or take one."""
    return positions(mask, ((jnp.arange(count) + offset) * (mask.sum() / count)).astype(jnp.int32))
