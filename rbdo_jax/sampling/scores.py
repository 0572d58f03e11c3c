"""Standard normal samples in the form that a model takes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.core.standard import Layout
from rbdo_jax.probability.checks import ModelError
from rbdo_kernels.philox import normal_pair

# Up to here each input has its own generator, which fuses with the limit state. Beyond, compiling
# all the copies would cost more than the fusion saves.
_MAX_FUSED = 16


def read_key(key: Any) -> Any:
    """Two 32-bit words, from an int or a JAX key. ``7`` and ``jax.random.key(7)`` give the same."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and -(2**63) <= key < 2**64:
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    raise ModelError(f"key must be a 64-bit int or one JAX random key, but is {key!r}. Use jax.vmap for several.")


def score_blocks(key: Array, samples: Array, layout: Layout) -> list[Array]:
    """The scores of the numbered samples: one array for each random input, with the samples last."""
    pairs = (layout.dimension + 1) // 2
    if layout.dimension <= _MAX_FUSED and not any(layout.shapes):
        return [score for pair in range(pairs) for score in normal_pair(key, samples, pair)][: layout.dimension]
    rows = jnp.stack(normal_pair(key, samples, jnp.arange(pairs)[:, None]), axis=1).reshape(2 * pairs, -1)
    edges = np.cumsum([0, *map(math.prod, layout.shapes)])
    return [rows[a:b].reshape(*shape, len(samples)) for a, b, shape in zip(edges, edges[1:], layout.shapes, strict=False)]
