"""The joint tail of two correlated standard normal variables, and Ditlevsen's (1979) bounds on a union.

Plackett's formula is P(X > a, Y > b) = Φ(-a) Φ(-b) + ∫ φ₂(a, b; r) dr, for r from 0 to the correlation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_kernels.special.normal import log_density, ndtr

# The tanh-sinh rule on (0, 1). Its nodes crowd into the thin layer that appears as |rho| nears 1.
_STEPS = np.linspace(-3.0, 3.0, 121)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = (_STEPS[1] - _STEPS[0]) * np.pi * np.cosh(_STEPS) * _NODES * _NODES[::-1]
_LEAST_SPREAD = 1e-16  # of 1 - rho², so that derivatives stay finite at perfect correlation


@jax.custom_jvp
def joint_tail(a: Array, b: Array, rho: Array) -> Array:
    """``P(X > a, Y > b)`` by Plackett's formula, accurate beside the smaller of the two tails."""
    sign = jnp.where(rho < 0, -1.0, 1.0)
    reach = jnp.arcsin(jnp.minimum(jnp.abs(rho), 1.0))
    angle = reach[..., None] * _NODES
    gap, product = (a - sign * b)[..., None], (sign * a * b)[..., None]
    exponent = gap**2 / (2 * jnp.cos(angle) ** 2) + product / (1 + jnp.sin(angle))
    excess = sign * reach / (2 * np.pi) * (jnp.exp(-exponent) @ _WEIGHTS)
    return jnp.clip(ndtr(-a) * ndtr(-b) + excess, 0.0, ndtr(-jnp.maximum(a, b)))


@joint_tail.defjvp
def _joint_tail_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, rho), (a_dot, b_dot, rho_dot) = primals, tangents
    spread = jnp.sqrt(jnp.maximum(1 - rho**2, _LEAST_SPREAD))
    b_given_a, a_given_b = (b - rho * a) / spread, (a - rho * b) / spread
    by_a, by_b = jnp.exp(log_density(a)) * ndtr(-b_given_a), jnp.exp(log_density(b)) * ndtr(-a_given_b)
    by_rho = jnp.exp(log_density(a) + log_density(b_given_a)) / spread
    return joint_tail(a, b, rho), by_rho * rho_dot - by_a * a_dot - by_b * b_dot


def ditlevsen_bounds(normals: Array, levels: Array) -> tuple[Array, Array]:
    """Bounds on the probability that ``normals[i]·u >= levels[i]`` for some ``i`` (Ditlevsen, 1979).

    They depend a little on the order of the half-spaces, and are both exact for two.
    """
    single = ndtr(-levels)
    later, earlier = np.tril_indices(len(levels), -1)
    both = joint_tail(levels[later], levels[earlier], (normals @ normals.T)[later, earlier])
    pairs = jnp.zeros((len(levels), len(levels))).at[later, earlier].set(both)
    lower = jnp.sum(jnp.maximum(single - pairs.sum(axis=1), 0.0))
    upper = jnp.sum(single - pairs.max(axis=1))
    return jnp.where(single.max() > lower * (1 + 1e-12), single.max(), lower), jnp.minimum(upper, 1.0)
