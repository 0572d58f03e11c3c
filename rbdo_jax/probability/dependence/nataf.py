"""The Nataf model: from the Pearson correlations of the inputs to those of their standard normal variables.

Each input is expanded in orthonormal Hermite polynomials of its standard normal variable. By Mehler's formula
the correlation of two inputs is then the power series ``Σ a_k b_k r^k`` in the correlation ``r`` of those
variables, which increases on [-1, 1]. One expansion of an input serves all its pairs.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.checks import ModelError
from rbdo_jax.probability.marginals.basic import Normal
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.solvers.roots import increasing_root
from rbdo_kernels.tracing.pytree import is_traced

_NODES = 96  # more would resolve heavier tails, at the cost of a longer series for each pair
_STD_TOLERANCE = 1e-3  # an expansion that misses the input's std by more than this share is not trusted


class Pairs(NamedTuple):
    """Stated correlations. ``first`` and ``second`` index the elements of the correlated inputs."""

    first: np.ndarray
    second: np.ndarray
    value: Array | np.ndarray


class _Solution(NamedTuple):
    factor: Array
    matrix: Array
    least: Array
    greatest: Array
    resolved: Array


@functools.cache
def _hermite_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the matrix from values at them to the coefficients of degree 1 and up."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    rows = [np.ones(_NODES), nodes]
    for degree in range(2, _NODES):
        rows.append((nodes * rows[-1] - np.sqrt(degree - 1) * rows[-2]) / np.sqrt(degree))
    return nodes, np.array(rows[1:]) * weights / weights.sum()


def _expansion(marginal: Distribution) -> tuple[Array, Array]:
    """Unit-length coefficients for each element, and whether they capture its variance."""
    nodes, projection = _hermite_rule()
    values = jax.vmap(marginal.from_normal)(nodes).reshape(_NODES, -1)
    values = values - values[_NODES // 2]
    # SciPy may overflow at the outer nodes, whose weights are below 1e-15.
    values = jnp.where(jnp.isinf(values) & (np.abs(nodes) > 8)[:, None], 0.0, values)
    coefficients = projection @ values
    std = jnp.linalg.norm(coefficients, axis=0)
    exact = jnp.broadcast_to(marginal.std, marginal.shape_of_input).ravel()
    return coefficients / std, jnp.abs(std / exact - 1) < _STD_TOLERANCE


@interpreted
def _solve(marginals: list[Distribution], pairs: Pairs) -> _Solution:
    size = sum(int(np.prod(marginal.shape_of_input)) for marginal in marginals)
    if all(isinstance(marginal, Normal) for marginal in marginals):
        least, greatest = -jnp.ones_like(pairs.value), jnp.ones_like(pairs.value)
        normal_correlation, resolved = pairs.value, jnp.ones(size, bool)
    else:
        parts = [_expansion(marginal) for marginal in marginals]
        coefficients, resolved = (jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        series = (coefficients[:, pairs.first] * coefficients[:, pairs.second])[::-1]

        def pearson(r: Array) -> Array:
            return r * jnp.polyval(series, r, unroll=1)

        least, greatest = pearson(-jnp.ones_like(pairs.value)), series.sum(axis=0)
        guess = jnp.clip(pairs.value, -0.99, 0.99)
        normal_correlation = increasing_root(lambda r: pearson(r) - pairs.value, guess, -1.0, 1.0)
    usable = (pairs.value > least) & (pairs.value < greatest) & resolved[pairs.first] & resolved[pairs.second]
    normal_correlation *= jnp.where(usable | (pairs.value == 0), 1.0, jnp.nan)
    half = jnp.zeros((size, size)).at[pairs.first, pairs.second].set(normal_correlation)
    matrix = half + half.T + jnp.eye(size)
    return _Solution(jnp.linalg.cholesky(matrix), matrix, least, greatest, resolved)


def nataf_factor(marginals: list[Distribution], pairs: Pairs, labels: list[str]) -> Array:
    """The Cholesky factor of the correlation matrix of the standard normal variables.

    If there is none, it raises; under a trace, where the values are not known, the factor is NaN.
    """
    solution = _solve(marginals, pairs)
    if not is_traced(solution) and not np.isfinite(solution.factor).all():
        raise ModelError(_diagnose(jax.device_get(solution), jax.device_get(pairs), labels))
    return solution.factor


def _diagnose(solution: _Solution, pairs: Pairs, labels: list[str]) -> str:
    for i, j, value, least, greatest in zip(*pairs, solution.least, solution.greatest, strict=True):
        for index in (i, j):
            if value != 0 and not solution.resolved[index]:
                return (
                    f"The variance of {labels[index]} is infinite, lies too far out in its tail, or comes "
                    "from modes that are far apart, so its Pearson correlation cannot be matched. Truncate "
                    "it, or leave it uncorrelated."
                )
        if value != 0 and not least < value < greatest:
            return (
                f"The correlation {value:g} between {labels[i]} and {labels[j]} cannot be reached: these "
                f"two distributions allow only values strictly between {least:.6g} and {greatest:.6g}."
            )
    names = ", ".join(labels[i] for i in _smallest_conflict(np.asarray(solution.matrix)))
    return (
        f"The correlations among {names} contradict each other: their matrix is not positive definite "
        "in standard normal space. Pairs that are not given count as 0; state them, or weaken the others."
    )


def _smallest_conflict(matrix: np.ndarray) -> list[int]:
    """Indices whose block is not positive definite, while each smaller block of theirs is."""
    weights = np.abs(np.linalg.eigh(matrix)[1][:, 0])
    kept = [int(index) for index in np.argsort(weights)]
    for index in kept[:100]:
        rest = [other for other in kept if other != index]
        if np.linalg.eigvalsh(matrix[np.ix_(rest, rest)])[0] <= 1e-14:
            kept = rest
    return sorted(kept)
