"""A counter-based stream of standard normal numbers.

Philox4x32-10 (Salmon et al., 2011) gives uniform numbers v and w, which the Box-Muller transform turns into
√(-2 log v) (cos 2πw, sin 2πw). Component ``j`` of sample ``i`` depends only on the key, ``i`` and ``j``, so a
result never depends on how the work is divided.
``jax.random.normal`` is several times slower because it does not fuse with the code that uses it.
"""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_kernels.aliases import V
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.autodiff.sealed import SealedFunction
from rbdo_kernels.special.elementary import log_of_positive, small_sine_cosine
from rbdo_kernels.tracing.context import is_for_host
from rbdo_kernels.tracing.pytree import is_traced

K = TypeVar("K", bound=Array | np.ndarray)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# For more numbers than this, one call of a kernel is quicker than the 200 steps of NumPy.
_FEW = 1024
_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_ONE_BITS = np.uint64(0x3FF0000000000000)


def philox4x32(counter: Sequence[ArrayLike], key: Array) -> tuple[Array, Array, Array, Array]:
    """Encrypt four 32-bit words with two. Words sit in uint64 lanes, which hold a whole product."""
    c0, c1, c2, c3 = (jnp.asarray(word, jnp.uint64) for word in counter)
    k0, k1 = key[0].astype(jnp.uint64), key[1].astype(jnp.uint64)
    for _ in range(10):
        # The masks change nothing, but let the compiler choose the fast 32 x 32 bit multiply.
        p0, p1 = _MULTIPLIERS[0] * (c0 & _LOW), _MULTIPLIERS[1] * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1 & _LOW, (p0 >> _HALF) ^ c3 ^ k1, p0 & _LOW
        k0, k1 = (k0 + _KEY_STEPS[0]) & _LOW, (k1 + _KEY_STEPS[1]) & _LOW
    return c0, c1, c2, c3


def _between_one_and_two(high: Array, low: Array) -> Array:
    mantissa = (high << np.uint64(20)) | (low >> np.uint64(12))
    return lax.bitcast_convert_type(mantissa | _ONE_BITS, jnp.float64)


def _words(key: Array, sample: Array, pair: ArrayLike) -> tuple[Array, Array, Array, Array]:
    sample = sample.astype(jnp.uint64)
    return philox4x32((sample & _LOW, sample >> _HALF, pair, 0), key)


def _polar(key: Array, sample: Array, pair: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """A radius, a place in one quadrant from 1 to 2, and two bits that move it to any of the four."""
    w0, w1, w2, w3 = _words(key, sample, pair)
    radius = jnp.sqrt(-2.0 * log_of_positive(2.0 - _between_one_and_two(w0, w1)))
    return radius, _between_one_and_two(w2, w3), (w3 & np.uint64(1)) == 0, (w3 & np.uint64(2)) == 0


def _cartesian(radius: Array, place: Array, swap: Array, flip: Array) -> tuple[Array, Array]:
    sine, cosine = small_sine_cosine((place - 1.5) * (math.pi / 2))
    radius = jnp.where(flip, -radius, radius)
    return radius * jnp.where(swap, sine, cosine), radius * jnp.where(swap, cosine, sine)


@jax.jit
def normal_pair(key: Array, sample: Array, pair: ArrayLike) -> tuple[Array, Array]:
    """Components ``2 * pair`` and ``2 * pair + 1`` of the given samples. None exceeds 8.5 in size."""
    return _cartesian(*_polar(key, sample, pair))


_pair_kernel = SealedFunction(normal_pair)


@jax.jit
def single_normal_pair(key: Array, sample: Array, pair: ArrayLike) -> tuple[Array, Array]:
    """The same numbers in float32. The radius still comes from 52 bits, so the tails reach as far."""
    w0, w1, w2, w3 = (word.astype(jnp.uint32) for word in _words(key, sample, pair))

    def fraction(high: Array, low: Array) -> Array:
        return (high.astype(jnp.float32) + low.astype(jnp.float32) * 2.0**-32) * 2.0**-32

    # Whichever of the uniform number and its complement is small keeps its digits.
    small = fraction(w0, w1 & np.uint32(0xFFFFF000))
    rest = fraction(~w0, ~w1 | np.uint32(0xFFF))
    radius = jnp.sqrt(-2 * jnp.where(small < 0.01, -small * (1 + small * (0.5 + small / 3)), jnp.log(rest)))
    return _cartesian(radius, 1 + w2.astype(jnp.float32) * 2.0**-32, (w3 & 1) == 0, (w3 & 2) == 0)


@functools.partial(jax.jit, static_argnames="rows")
def single_normal_rows(key: Array, samples: Array, rows: int) -> Array:
    """``normal_rows`` in float32."""
    pairs = single_normal_pair(key, samples, jnp.arange((rows + 1) // 2)[:, None])
    return jnp.stack(pairs, axis=1).reshape(-1, len(samples))[:rows]


@functools.partial(jax.jit, static_argnames="rows")
def normal_rows(key: Array, samples: Array, rows: int) -> Array:
    """The first ``rows`` components of the given samples, as one array with the samples last."""
    if is_for_host() and rows * len(samples) > _FEW:
        of_pair = jax.vmap(_pair_kernel, (None, 0, None))
        pairs = jax.vmap(of_pair, (None, None, 0))(key, samples.astype(np.int64), np.arange((rows + 1) // 2))
        return jnp.stack(pairs, axis=1).reshape(-1, len(samples))[:rows]
    radius, place, swap, flip = _polar(key, samples, jnp.arange((rows + 1) // 2)[:, None])
    # The generator runs again for each array that is stored, so the two bits ride in sign and exponent.
    packed = computed_once(jnp.where(swap, -place, place) * jnp.where(flip, 2.0, 1.0))[:, None]
    flip, size = jnp.abs(packed) >= 2, jnp.abs(packed)
    swap = (packed < 0) ^ (jnp.arange(2)[:, None] == 1)
    both, _ = _cartesian(radius[:, None], jnp.where(flip, size / 2, size), swap, flip)
    return computed_once(both).reshape(-1, len(samples))[:rows]


def uniform_rows(key: Array, samples: Array, rows: int) -> Array:
    """Numbers from 0 to 1, laid out as by ``normal_rows``."""
    words = philox4x32((samples, 0, jnp.arange(rows)[:, None], 1), key)
    return _between_one_and_two(*words[:2]) - 1


def mix(word: V) -> V:
    """A bijection of 64-bit words in which every bit affects all others (Steele, Lea and Flood, 2014)."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def substream(key: K, number: ArrayLike) -> K:
    """The key of an unrelated stream. NumPy values give a NumPy key."""
    xp: ModuleType = jnp if is_traced((key, number)) else np
    words, count = xp.asarray(key).astype(np.uint64), xp.asarray(number).astype(np.uint64).reshape(1)
    word = mix(mix((words[:1] << _HALF) | words[1:]) + (count + np.uint64(1)) * GOLDEN)
    return (word >> np.array([32, 0], np.uint64)).astype(np.uint32)
