"""Elementary functions as straight-line arithmetic, which every back end fuses and vectorises.

On some JAX versions the CPU's float64 ``log`` is one library call per element.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
# log(1 + f) / f on the mantissa's range. A series in f / (2 + f) is shorter, but a division splits
# the fused loop in two.
_MANTISSAS = math.sqrt(0.5) - 1, math.sqrt(2) - 1
_LOG = Chebyshev.interpolate(lambda f: np.log1p(f) / f, 19, _MANTISSAS).convert(kind=Polynomial).coef.tolist()
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_EXP = [1 / math.factorial(k) for k in range(13)]
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # a multiple of the first is exact
# Integers up to 2**51 can be read from, and written to, the low bits of this number.
_INTEGERS = np.float64(1.5 * 2**52)


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial with the given coefficients, lowest power first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def estrin(coefficients: Sequence[ArrayLike], x: Array) -> Array:
    """As ``horner``, but as a tree of short dependency chains, which a CPU can overlap (Estrin, 1960)."""
    terms: list[Any] = list(coefficients)  # all are arrays after the first pass
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.jit
def quick_exp(x: Array) -> Array:
    """``exp`` without XLA's division, to two units of rounding. Not differentiable."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < -709.0, -709.0, jnp.where(x > 710.0, 710.0, x))  # which give 0 and infinity
    power = jnp.round(x * (1 / math.log(2)))
    bits = lax.bitcast_convert_type(power + (_INTEGERS + 1023), jnp.int64) << 52
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    return estrin(_EXP, rest) * lax.bitcast_convert_type(bits, jnp.float64)


def _reduce(x: Array) -> tuple[Array, Array]:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    return exponent, lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1.0


def _log_of_reduced(exponent: Array, f: Array) -> Array:
    # Before AVX-512 no instruction converts a vector of 64-bit integers.
    power = lax.bitcast_convert_type(exponent + _INTEGERS.view(np.int64), jnp.float64) - _INTEGERS
    return power * math.log(2.0) + f * estrin(_LOG, f)


def log_of_positive(x: Array) -> Array:
    """``log(x)`` for positive, finite, normal float64 numbers. Not differentiable."""
    return _log_of_reduced(*_reduce(x))


def log_of_either(p: Array, complement: Array) -> Array:
    """``log(1 - p)`` where ``complement``, else ``log(p)``, at the cost of one. Not differentiable."""
    exponent, f = _reduce(jnp.where(complement, 1 - p, p))
    return _log_of_reduced(exponent, jnp.where(complement & (exponent == 0), -p, f))


def small_sine_cosine(x: Array) -> tuple[Array, Array]:
    """Sine and cosine, exact to rounding on ``|x| <= pi/4``."""
    square = x * x
    return x * estrin(_SINE, square), estrin(_COSINE, square)
