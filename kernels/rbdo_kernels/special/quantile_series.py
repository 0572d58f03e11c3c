"""Increasing functions of a normal score as two polynomials, one for each sign.

They replace a root search or a chain of special functions with straight-line arithmetic.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from rbdo_kernels.special.elementary import estrin
from rbdo_kernels.tracing.pytree import Struct

# No score from `philox` is larger, and a unit combination of them is with a probability of 1e-17.
REACH = 8.6
# A series may misplace a score by this much, which moves a Pf of 1e-12 by a part in 1e8.
TOLERANCE = 1e-9
_TERMS = 32
_NODES = chebyshev.chebpts1(_TERMS)
# The error of an interpolant peaks at the ends and between its nodes.
_CHECKS = chebyshev.chebpts2(_TERMS + 1)


def _scores(places: np.ndarray) -> np.ndarray:
    return np.outer([-1, 1], (places + 1) * (REACH / 2))


class Series(Struct):
    """``coefficients`` has the shape ``(2, terms, ...)``: below zero first, and the lowest power first."""

    coefficients: Any
    accurate: Any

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


def _interpolated(xp: Any, values: Any) -> Any:
    for matrix in _to_powers():
        values = xp.einsum("ij,sj...->si...", matrix, values)
    return values


def fit(function: Callable[..., Array], *parameters: Any) -> Series:
    """The series of ``function(score, *parameters)``, for each element of the parameters."""
    spare = (1,) * len(np.broadcast_shapes(*map(np.shape, parameters)))
    scores = _scores(np.concatenate([_NODES, _CHECKS])).reshape(2, -1, *spare)
    values, expected = jnp.split(function(scores, *parameters), [_TERMS], axis=1)
    coefficients = _interpolated(jnp, values)
    got = jnp.einsum("ij,sj...->si...", np.vander(_CHECKS, _TERMS, increasing=True), coefficients)
    slopes = jnp.diff(expected, axis=1) / np.diff(scores[:, _TERMS:], axis=1)
    errors = jnp.abs(got - expected)
    return Series(coefficients, jnp.all(jnp.maximum(errors[:, 1:], errors[:, :-1]) <= TOLERANCE * slopes))


@functools.cache
def log_hazard_series(side: int) -> Series:
    """``log(-log Φ(side * u))``, the core of every extreme-value distribution."""

    def exact(u: float) -> float:
        tail = math.erfc(abs(u) / math.sqrt(2)) / 2
        return math.log(-(math.log1p(-tail) if u > 0 else math.log(tail)))

    return Series(_interpolated(np, np.vectorize(exact)(side * _scores(_NODES))), np.True_)
