"""An input that takes only some values."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.probability.checks import ModelError, finite, namespace, require, require_x64
from rbdo_jax.probability.distribution import Distribution, all_valid

_ROUNDING = 1e-6


class Discrete(Distribution):
    """One of ``values``, each with its probability. They are equally likely if none are given.

    It is one input, not an array. ``pdf`` gives the probability of a value. It works with ``discretize``,
    ``analyze`` and the samplers, but has no design point and cannot be correlated.

    Examples:
        >>> round(float(Discrete(values=[1, 2, 5], probabilities=[0.5, 0.3, 0.2]).sf(2)), 6)
        0.2
    """

    values: Array
    probabilities: Array

    def __init__(self, *, values: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        require_x64()
        points = finite(values, "Discrete: values")
        if points.ndim != 1 or not points.size:
            raise ModelError(f"Discrete: values must be a list of numbers, but has shape {points.shape}.")
        even = np.full(len(points), 1 / len(points))
        masses = even if probabilities is None else finite(probabilities, "Discrete: probabilities")
        if masses.shape != points.shape:
            raise ModelError(
                f"Discrete: {len(points)} values need as many probabilities, not shape {masses.shape}."
            )
        masses = require(masses, masses >= 0, "Discrete: probabilities must not be negative")
        total = require(
            masses.sum(), abs(masses.sum() - 1) <= _ROUNDING, "Discrete: probabilities must sum to 1"
        )
        xp = namespace(points, masses)
        order = xp.argsort(points)
        self._set(values=xp.take(points, order), probabilities=xp.take(masses, order) / total)

    @property
    def shape_of_input(self) -> tuple[int, ...]:
        return ()

    @property
    def mean(self) -> Array:
        return jnp.sum(self.probabilities * self.values)

    @property
    def std(self) -> Array:
        return jnp.sqrt(jnp.sum(self.probabilities * (self.values - self.mean) ** 2))

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        # The lower end is open, as it is for the continuous families, whose cdf is 0 there.
        return jnp.nextafter(stop_gradient(self.values[0]), -jnp.inf) - 1e-300, self.values[-1]

    def _mass(self, counts: Array) -> Array:
        return jnp.log(jnp.sum(jnp.where(counts, self.probabilities, 0.0), axis=-1))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._mass(self.values <= x[..., None]), self._mass(self.values > x[..., None])

    def _logpdf(self, x: Array) -> Array:
        return self._mass(self.values == x[..., None])

    def _from_normal(self, u: Array) -> Array:
        below, above = jnp.cumsum(self.probabilities)[:-1], jnp.cumsum(self.probabilities[::-1])[::-1][1:]
        steps = jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above))
        return jnp.asarray(self.values)[jnp.searchsorted(steps, u, method="scan_unrolled")]

    def _is_valid(self) -> Array:
        return all_valid(real=(self.values, self.probabilities)) & jnp.all(self.probabilities >= 0)
