"""Quasi-Monte Carlo integration over the unit cube, until an error estimate is small enough.

Point k is frac(k √p + shift), with one prime p for each axis. Random shifts give independent replicates.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_kernels.aliases import T

_Error = Callable[[T, T], Array]
_SHIFTS = 16  # replicates; more give a steadier error estimate, but a coarser lattice for the same work
_BLOCK = 512  # points evaluated at once, which bounds the memory


@functools.cache
def _rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Richtmyer's generator, the roots of the primes, and fixed random shifts."""
    candidates = range(2, 20 + 20 * dimension)
    primes = [n for n in candidates if all(n % d for d in range(2, math.isqrt(n) + 1))][:dimension]
    return np.sqrt(primes) % 1, np.random.RandomState(0).random((_SHIFTS, dimension))


def integrate(
    block_mean: Callable[[Array], T], dimension: int, relative_error: _Error[T], goal: float, most: int
) -> tuple[T, Array]:
    """The mean of an integrand, and ``relative_error(mean, standard error)``.

    ``block_mean`` averages the integrand over points with shape ``(dimension, count)``. The number of
    points doubles until the error is at most ``goal``, or ``most`` have been used.
    """
    generator, shifts = _rule(dimension)

    def block(index: Array) -> T:
        steps = (index * _BLOCK + jnp.arange(_BLOCK)) * generator[:, None]

        def shifted(shift: Array) -> T:
            moved = steps + shift[:, None]
            folded = jnp.abs(2 * (moved - jnp.floor(moved)) - 1)  # makes the integrand periodic
            return block_mean(jnp.clip(folded, 1e-15, 1 - 1e-15))

        return lax.map(shifted, shifts)

    def estimate(sums: T, blocks: Array) -> tuple[T, Array]:
        mean = jax.tree.map(lambda total: total.mean(axis=0) / blocks, sums)

        def error(total: Array, centre: Array) -> Array:
            scale = jnp.maximum(jnp.abs(centre), 1e-300)  # the square of a tiny probability underflows
            return scale * jnp.std(total / scale, axis=0, ddof=1) / blocks / math.sqrt(_SHIFTS)

        return mean, relative_error(mean, jax.tree.map(error, sums, mean))

    def goes_on(state: tuple[T, Array]) -> Array:
        sums, blocks = state
        checkpoint = (blocks >= 2) & (blocks & (blocks - 1) == 0)
        return ~checkpoint | ((estimate(sums, blocks)[1] > goal) & (blocks * _BLOCK * _SHIFTS < most))

    def add_block(state: tuple[T, Array]) -> tuple[T, Array]:
        return jax.tree.map(jnp.add, state[0], block(state[1])), state[1] + 1

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, jnp.array(0)))
    return estimate(*lax.while_loop(goes_on, add_block, (zeros, jnp.array(0))))
