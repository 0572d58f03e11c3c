"""Elementary functions as straight-line arithmetic, which every back end fuses and vectorises.

On some JAX versions the CPU's float64 ``log`` is one library call per element.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
# log(1 + f) / f on the mantissa's range. A series in f / (2 + f) is shorter, but a division splits
# the fused loop in two.
_LOG: list[Any] = (
    Chebyshev.interpolate(lambda f: np.log1p(f) / f, 19, (math.sqrt(0.5) - 1, math.sqrt(2) - 1))
    .convert(kind=Polynomial)
    .coef.tolist()
)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial with the given coefficients, lowest power first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _reduce(x: Array) -> tuple[Array, Array]:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    return exponent, lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1.0


def _log_of_reduced(exponent: Array, f: Array) -> Array:
    # Even and odd powers apart: two short dependency chains run faster than one long one.
    return exponent * math.log(2.0) + f * (horner(_LOG[::2], f * f) + f * horner(_LOG[1::2], f * f))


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
    return x * horner(_SINE, square), horner(_COSINE, square)
