"""The exact confidence interval of a proportion."""

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.sampling.engine.running_sums import Z_95
from rbdo_kernels.special.gamma_beta import beta_logit_quantile


def clopper_pearson(fewest: Array, most: Array, n: Array) -> tuple[Array, Array]:
    """The 95% interval (Clopper and Pearson, 1934), when between ``fewest`` and ``most`` of ``n`` fail."""
    a = jnp.maximum(jnp.stack([fewest, most + 1]), 1.0)
    b = jnp.maximum(jnp.stack([n - fewest + 1, n - most]), 1.0)
    low, high = lax.logistic(beta_logit_quantile(jnp.array([-Z_95, Z_95]), a, b))
    return jnp.where(fewest == 0, 0.0, low), jnp.where(most == n, 1.0, high)
