"""The ``key`` option of the samplers and optimisers."""

import jax
import jax.numpy as jnp
import numpy as np

from rbdo_jax.aliases import KeyWords
from rbdo_jax.checks import ModelError


def read_key(key: object) -> KeyWords:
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
    raise ModelError(
        f"key must be a 64-bit int or one JAX random key, but is {key!r}. Use jax.vmap for several."
    )
