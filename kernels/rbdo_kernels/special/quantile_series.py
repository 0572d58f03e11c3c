"""Increasing functions of a standard normal variable as two polynomials, one for each sign.

They replace a root search or a chain of special functions with straight-line arithmetic.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from rbdo_kernels.aliases import Value
from rbdo_kernels.special.elementary import estrin
from rbdo_kernels.tracing.pytree import Struct

# No value from `philox` is larger, and a unit combination of them is with a probability of 1e-17.
REACH = 8.6
# A series may misplace u by this much, which moves a Pf of 1e-12 by a part in 1e8.
TOLERANCE = 1e-9
_TERMS = 32  # more would fit more distributions within the tolerance, and slow every sample
_NODES = chebyshev.chebpts1(_TERMS)
# The error of an interpolant peaks at the ends and between its nodes.
_CHECKS = chebyshev.chebpts2(_TERMS + 1)


def _normal_values(places: np.ndarray) -> np.ndarray:
    return np.outer([-1, 1], (places + 1) * (REACH / 2))


class Series(Struct):
    """``coefficients`` has the shape ``(2, terms, ...)``: below zero first, and the lowest power first."""

    coefficients: Value
    accurate: Array | np.bool_

    def __call__(self, u: Array) -> Array:
        size = jnp.abs(u)
        place = jnp.where(size > REACH, REACH, size) * (2 / REACH) - 1
        # Choosing each coefficient instead would stop XLA from fusing them.
        below, above = (estrin([self.coefficients[side, k] for k in range(_TERMS)], place) for side in (0, 1))
        return jnp.where(u < 0, below, above)


@functools.cache
def _to_powers() -> tuple[np.ndarray, np.ndarray]:
    """From values to Chebyshev coefficients, and on to powers. Their product would lose ten digits."""
    powers = [np.pad(chebyshev.cheb2poly(row), (0, _TERMS - 1 - k)) for k, row in enumerate(np.eye(_TERMS))]
    return np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)), np.transpose(powers)


def _interpolated(xp: ModuleType, values: Value) -> Value:
    for matrix in _to_powers():
        values = xp.einsum("ij,sj...->si...", matrix, values)
    return values


def fit(function: Callable[..., Array], *parameters: ArrayLike) -> Series:
    """The series of ``function(u, *parameters)``, for each element of the parameters."""
    spare = (1,) * len(np.broadcast_shapes(*map(np.shape, parameters)))
    u = _normal_values(np.concatenate([_NODES, _CHECKS])).reshape(2, -1, *spare)
    values, expected = jnp.split(function(u, *parameters), [_TERMS], axis=1)
    coefficients = _interpolated(jnp, values)
    got = jnp.einsum("ij,sj...->si...", np.vander(_CHECKS, _TERMS, increasing=True), coefficients)
    derivatives = jnp.diff(expected, axis=1) / np.diff(u[:, _TERMS:], axis=1)
    errors = jnp.abs(got - expected)
    worst = jnp.maximum(errors[:, 1:], errors[:, :-1])
    return Series(coefficients, jnp.all(worst <= TOLERANCE * derivatives))


@functools.cache
def log_hazard_series(side: int) -> Series:
    """``log(-log Φ(side * u))``, the core of every extreme-value distribution."""

    def exact(u: float) -> float:
        tail = math.erfc(abs(u) / math.sqrt(2)) / 2
        return math.log(-(math.log1p(-tail) if u > 0 else math.log(tail)))

    return Series(_interpolated(np, np.vectorize(exact)(side * _normal_values(_NODES))), np.True_)
