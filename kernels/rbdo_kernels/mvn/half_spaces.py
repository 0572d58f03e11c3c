"""The union of half-spaces ``normals[i]·u >= levels[i]``.

The union is divided by which row is exceeded the most. Along that row's normal its part is a ray, whose
probability is exact; only the directions across are sampled. The integrand is continuous and bounded,
needs no factorisation, and so does not mind rows that depend on each other.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from rbdo_kernels.normal import log_density, ndtr


def volume(normals: Array, levels: Array, points: Array) -> Array:
    """The mean over the points of an estimate of the probability."""
    cosines = normals @ normals.T
    heights = normals @ ndtri(points)
    # Row i leads row j beyond (height_j - cos height_i + level_i - level_j) / (1 - cos) on its line.
    inverse = 1 / jnp.maximum(1 - cosines, 1e-15)
    offset = jnp.where(jnp.eye(len(levels), dtype=bool), -jnp.inf, levels[:, None] - levels)
    leads = (heights - cosines[..., None] * heights[:, None] + offset[..., None]) * inverse[..., None]
    return ndtr(-jnp.maximum(levels[:, None], leads.max(axis=1))).sum(axis=0).mean()


def faces(normals: Array, levels: Array, points: Array) -> tuple[Array, Array]:
    """Estimates of the integrals of the density, and of ``u`` times it, over each row's exposed face."""
    cosines, u = normals @ normals.T, ndtri(points)
    heights = normals @ u
    lift = levels[:, None] - heights
    ceiling = jnp.where(jnp.eye(len(levels), dtype=bool), jnp.inf, levels)
    covered = (heights + cosines[..., None] * lift[:, None] >= ceiling[..., None]).any(axis=1)
    # The whole plane's integrals are known, so only the covered part carries sampling error.
    density = jnp.exp(log_density(levels))
    lost = (covered.astype(float) @ u.T + (covered * lift).sum(axis=1)[:, None] * normals) / u.shape[1]
    return density * (1 - covered.mean(axis=1, dtype=float)), density[:, None] * (
        levels[:, None] * normals - lost
    )
