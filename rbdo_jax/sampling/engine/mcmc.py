"""The Markov chain move of subset simulation (Papaioannou et al., 2015).

The Crank-Nicolson proposal ``√(1 - σ²) u + σ z``, with a standard normal ``z``, leaves the standard normal
distribution in place. So a chain that is confined to a region accepts exactly the proposals inside it.
"""

import jax.numpy as jnp
from jax import Array

from rbdo_jax.aliases import KeyWords
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.random.philox import normal_rows


def propose(key: KeyWords, samples: Array, u: Array, sigma: Array) -> Array:
    """A proposal from each column of ``u``. ``samples`` numbers the draws, and ``sigma`` is at most 1."""
    return computed_once(jnp.sqrt(1 - sigma**2) * u + sigma * normal_rows(key, samples, len(u)))
