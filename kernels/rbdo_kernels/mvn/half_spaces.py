"""The probability of a union of half-spaces ``normals[i]·u >= levels[i]``.

The union is divided by which plane is exceeded the most. Along that plane's normal its part is a ray, whose
probability is exact; only the directions across are sampled. The integrand is continuous and bounded,
needs no factorisation, and so does not mind normals that depend on each other.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_kernels.special.normal import log_density, log_ndtr, ndtr, rough_ndtri

# Where the level times the widest angle from the mean normal is less, one line serves all planes better.
_BUNCHED = 1.3
_GOLDEN = (5**0.5 - 1) / 2


def _worst_rival(heights: Array, on_rival: Array, on_own: Array, offset: Array) -> Array:
    """For each i, the greatest ``on_rival[j, i] heights[j] + on_own[j, i] heights[i] + offset[j, i]``."""

    def compare(worst: Array, rival: tuple[Array, ...]) -> tuple[Array, None]:
        height, *columns = rival
        a, b, c = (column[:, None] for column in columns)
        candidate = a * height + b * heights + c
        return jnp.where(candidate > worst, candidate, worst), None

    offset = jnp.where(jnp.eye(len(offset), dtype=bool), -jnp.inf, offset)
    rivals = heights, on_rival, on_own, offset
    return lax.scan(compare, jnp.full_like(heights, -jnp.inf), rivals, unroll=5)[0]


def volume(normals: Array, levels: Array, points: Array) -> Array:
    """The mean over the points of an estimate of the probability."""
    centre = normals.sum(axis=0) / jnp.linalg.norm(normals.sum(axis=0))
    cosine = (normals @ centre).min()
    bunched = (cosine > 0.5) & (jnp.maximum(levels.min(), 1) * jnp.sqrt(jnp.abs(1 - cosine**2)) < _BUNCHED)
    return lax.cond(bunched, _along_centre, _along_each, normals, levels, centre, points)


def _along_centre(normals: Array, levels: Array, centre: Array, points: Array) -> Array:
    cosines = normals @ centre
    across = (normals - cosines[:, None] * centre) / cosines[:, None]
    return ndtr(jnp.max(across @ rough_ndtri(points) - (levels / cosines)[:, None], axis=0)).mean()


def _along_each(normals: Array, levels: Array, _: Array, points: Array) -> Array:
    cosines = normals @ normals.T
    # Plane i leads j beyond (height_j - cos height_i + level_i - level_j) / (1 - cos) on its line.
    inverse = 1 / jnp.maximum(1 - cosines, 1e-15)
    heights = normals @ rough_ndtri(points)
    leads = _worst_rival(heights, inverse, -cosines * inverse, (levels - levels[:, None]) * inverse)
    return ndtr(-jnp.maximum(levels[:, None], leads)).sum(axis=0).mean()


def faces(normals: Array, levels: Array, points: Array) -> tuple[Array, Array]:
    """Estimates of the integrals of the density, and of ``u`` times it, over each plane's exposed face."""
    cosines, u = normals @ normals.T, rough_ndtri(points)
    heights = normals @ u
    lift = levels[:, None] - heights
    covered = _worst_rival(heights, jnp.ones_like(cosines), -cosines, cosines * levels - levels[:, None]) >= 0
    # The whole plane's integrals are known, so only the covered part carries sampling error.
    density = jnp.exp(log_density(levels))
    lost = (covered.astype(float) @ u.T + (covered * lift).sum(axis=1)[:, None] * normals) / u.shape[1]
    area = density * (1 - covered.mean(axis=1, dtype=float))
    return area, density[:, None] * (levels[:, None] * normals - lost)


def rough_gain(normals: Array, levels: Array, normal: Array, level: Array) -> Array:
    """The probability of their union with one more half-space, over that of this one, to about 10%."""
    count = 64 if len(levels) <= 8 else 256 if normals.size < 2**19 else 128
    ratios = jnp.exp(log_ndtr(-levels) - log_ndtr(-level))

    def sampled(_: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = (np.arange(count) + 0.5) / count
        chosen = jnp.minimum(jnp.searchsorted(jnp.cumsum(ratios), shares * ratios.sum()), len(levels) - 1)
        own, depth = normals[chosen], jnp.maximum(levels[chosen], 0.0)
        # Beyond a plane, the distance is nearly exponential.
        depth -= np.log(np.arange(1, count + 1) * _GOLDEN % 1) / (depth + 2 / (depth + 2.5))
        u = jnp.asarray(_fixed_normals(count, len(normal)))
        u += (depth - jnp.sum(u * own, axis=1))[:, None] * own
        others = jnp.maximum(jnp.sum(u @ normals.T >= levels, axis=1), 1)
        return jnp.array(False), jnp.mean((u @ normal < level) / others)

    # Unlike a cond, a loop is skipped by a whole batch that does not need it.
    _, exposed = lax.while_loop(lambda state: state[0], sampled, (ratios.sum() > 1e-3, jnp.ones(())))
    return 1 + ratios.sum() * exposed


@functools.lru_cache(maxsize=8)
def _fixed_normals(count: int, dimension: int) -> np.ndarray:
    return np.random.RandomState(0).standard_normal((count, dimension))
