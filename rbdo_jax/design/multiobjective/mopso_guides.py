"""The sigma method (Mostaghim and Teich, 2003), as equations 8 and 9 of Kogiso et al. (2012).

The objectives are first scaled to the front's own extent, so their signs and units do not matter.
"""

import jax.numpy as jnp
from jax import Array, lax


def scaled(objectives: Array, front: Array, live: Array) -> Array:
    """The objectives, with the live part of the front between 0 and 1."""
    low = jnp.min(front, axis=0, where=live[:, None], initial=jnp.inf)
    extent = jnp.max(front, axis=0, where=live[:, None], initial=-jnp.inf) - low
    return jnp.maximum(objectives - low, 0) / jnp.where(extent > 0, extent, 1.0)


def sigma_values(objectives: Array) -> Array:
    """One vector for each row, which is the same all along a ray from the origin."""
    squares = objectives**2 + 1e-300
    return (squares - jnp.roll(squares, -1, axis=1)) / squares.sum(axis=1, keepdims=True)


def _distances(a: Array, b: Array) -> Array:
    return jnp.asarray(sum((a[:, None, i] - b[:, i]) ** 2 for i in range(a.shape[1])))


def guides(objectives: Array, front: Array, live: Array) -> Array:
    """For each row of scaled objectives, the live member of the front with the nearest sigma value."""
    own, theirs = sigma_values(objectives), sigma_values(scaled(front, front, live))
    return jnp.argmin(jnp.where(live, _distances(own, theirs), jnp.inf), axis=1)


def thinned(front: Array, live: Array, most: int) -> Array:
    """Which members stay, so that no two lie within a range of sigma that leaves at most ``most``.

    Sigma hardly changes near the front's ends, so ranges are measured between the rays that it stands for.
    Of the two nearest, the one with the nearer other neighbour goes. The ends always stay.
    """
    values, index = scaled(front, front, live), jnp.arange(len(live))
    rays = values / (values.sum(axis=1, keepdims=True) + 1e-300)
    distances = jnp.where(index[:, None] == index, jnp.inf, _distances(rays, rays))
    is_end = (index == jnp.argmin(jnp.where(live[:, None], values, jnp.inf), axis=0)[:, None]).any(axis=0)

    def drop_one(live: Array) -> Array:
        nearest = jnp.min(distances, axis=1, where=live, initial=jnp.inf)
        first = jnp.argmin(jnp.where(live & ~is_end, nearest, jnp.inf))
        second = jnp.argmin(jnp.where(live, distances[first], jnp.inf))
        others = live & (index != first) & (index != second)
        room = [jnp.min(distances[one], where=others, initial=jnp.inf) for one in (first, second)]
        return live & (index != jnp.where((room[0] <= room[1]) | is_end[second], first, second))

    return lax.while_loop(lambda live: live.sum() > jnp.maximum(most, is_end.sum()), drop_one, live)
