"""Randomised quasi-Monte Carlo and stratified points in the unit cube, computed from each point's index.

Every point is uniform on its own, so a mean over a set is unbiased. Each function gives the points
``index`` of a set of ``size``, with one row for each dimension.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_kernels.random.philox import GOLDEN, mix

PointSet = Callable[[Array, Array, Array, int], Array]

_BITS = 20  # each binary digit doubles the largest set, and adds work to every Sobol' point
MAX_SIZE = 2**_BITS
MAX_SOBOL_DIMENSION = 21201  # the extent of SciPy's table of direction numbers
_HALF = np.uint64(32)


def _seeds(key: Array, dimension: int, purpose: int) -> Array:
    word = (key[0].astype(jnp.uint64) << _HALF) | key[1].astype(jnp.uint64)
    return mix(word + GOLDEN * (jnp.arange(dimension, dtype=jnp.uint64)[:, None] * 8 + purpose))


def _hash(seed: Array, value: Array) -> Array:
    return mix(seed + GOLDEN * value.astype(jnp.uint64))


def _uniform(seed: Array, value: Array) -> Array:
    return ((_hash(seed, value) >> np.uint64(12)).astype(jnp.int64) + 0.5) * 2.0**-52


@functools.cache
def _generators(dimension: int) -> np.ndarray:
    """The Sobol' points numbered 1, 2, 4, ... (Joe and Kuo, 2008). Every other is an XOR of these."""
    from scipy.stats import qmc

    sequence, points = qmc.Sobol(dimension, scramble=False), []
    for bit in range(_BITS):
        if skipped := 2**bit - sequence.num_generated:
            sequence.fast_forward(skipped)
        points.append(sequence.random(1)[0])
    digits = (np.array(points) * MAX_SIZE).astype(np.uint32)
    # Reversed, so that the leading digit is the lowest bit.
    return np.asarray(sum(((digits >> (_BITS - 1 - bit)) & 1) << bit for bit in range(_BITS)))[..., None]


def sobol(key: Array, index: Array, size: Array, dimension: int) -> Array:
    """Sobol' points with nested scrambling (Owen, 1995): each digit flips by a hash of those before it."""
    generators, seeds = jnp.asarray(_generators(dimension)), _seeds(key, dimension, 0)
    index = index.astype(jnp.uint32)
    terms = (jnp.where((index >> bit) & 1, generators[bit], 0) for bit in range(_BITS))
    digits = functools.reduce(jnp.bitwise_xor, terms).astype(jnp.uint64)

    def scramble(group: Array, cell: Array) -> Array:
        # One hash has a bit for each of the 31 nodes in the next five levels of the tree.
        done = (5 * group).astype(jnp.uint64)
        flips = _hash(seeds, (digits & ((1 << done) - 1)) | (1 << done))
        for level in range(5):
            node = ((digits >> done) & (2**level - 1)) | 2**level
            cell = (cell << 1) | (((digits >> (done + level)) ^ (flips >> node)) & 1)
        return cell

    cell = lax.fori_loop(0, _BITS // 5, scramble, jnp.zeros_like(digits)).astype(jnp.int64)
    return (cell + _uniform(_seeds(key, dimension, 1), index)) / MAX_SIZE


def _shuffled(seeds: Array, index: Array, size: Array) -> Array:
    """A permutation of ``range(size)`` for each seed: a Feistel network, walked back into the range."""
    sides = jnp.ceil(jnp.sqrt(1.0 * size))
    sides = jnp.stack([sides, jnp.ceil(size / sides)])

    def encrypt(value: Array) -> Array:
        def half_round(turn: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            side = sides[turn & 1]
            moved = parts[0] + jnp.floor(side * _uniform(seeds, parts[1] * 4 + turn))
            return parts[1], jnp.where(moved >= side, moved - side, moved)

        high = jnp.floor((value + 0.5) / sides[0])
        low, high = lax.fori_loop(0, 4, half_round, (value - high * sides[0], high))
        return high * sides[0] + low

    def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        value = jnp.where(state[1], encrypt(state[0]), state[0])
        return value, value >= size

    start = jnp.broadcast_to(1.0 * jnp.minimum(index, size - 1), (len(seeds), len(index)))
    return lax.while_loop(lambda state: state[1].any(), walk, (start, jnp.ones(start.shape, bool)))[0]


def latin_hypercube(key: Array, index: Array, size: Array, dimension: int) -> Array:
    """One point in each of ``size`` equal slices of every axis (McKay, Beckman and Conover, 1979)."""
    turn = jnp.floor(size * _uniform(_seeds(key, dimension, 2), size))
    cell = _shuffled(_seeds(key, dimension, 0), index, size) + turn
    return (jnp.where(cell >= size, cell - size, cell) + _uniform(_seeds(key, dimension, 1), index)) / size


def stratified(key: Array, index: Array, size: Array, dimension: int) -> Array:
    """One point in each cell of the finest regular grid that ``size`` allows; the rest are independent."""

    def divide(cells: Array, axes_left: Array) -> tuple[Array, Array]:
        room = jnp.floor(size / cells)
        slices = jnp.clip(jnp.floor(room ** (1 / axes_left) + 1e-9), jnp.minimum(room, 2), room)
        return cells * slices, jnp.stack([cells, slices])

    cells, each = lax.scan(divide, jnp.ones(()), jnp.arange(dimension, 0.0, -1))
    strides, slices = each[:, :1], each[:, 1:]
    digit = jnp.floor((index + 0.5) / strides) - slices * jnp.floor((index + 0.5) / (strides * slices))
    within = _uniform(_seeds(key, dimension, 1), index)
    return jnp.where(index < cells, (digit + within) / slices, within)


def latin_sample(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """A small Latin hypercube on the host, with the points as rows."""
    return (random.random((count, size)).argsort(axis=0) + random.random((count, size))) / count
