"""The discrete distribution, for an input that takes one of a list of values."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.aliases import Numbers, Real
from rbdo_jax.checks import ModelError, finite, namespace, require, require_x64
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_jax.probability.marginals.parameters import Given, all_valid
from rbdo_kernels.tracing.pytree import is_traced

_ROUNDING = 1e-6  # allowed in the sum of the probabilities, which users type to a few digits
# A probability or a u this close above a step is on it: cdf and to_normal round differently from a sum.
_ON_STEP, _ON_STEP_U = 1e-14, 1e-12


class Discrete(Distribution):
    """One of ``values``, each with its probability. They are equally likely if none are given.

    It is one input, not an array. ``pdf`` gives the probability of a value. It works with ``discretize``,
    ``analyze`` and the samplers, but has no design point and cannot be correlated.

    Examples:
        >>> round(float(Discrete(values=[1, 2, 5], probabilities=[0.5, 0.3, 0.2]).sf(2)), 6)
        0.2
    """

    _has_atoms = True
    values: Array
    probabilities: Array

    def __init__(self, *, values: Numbers, probabilities: Given = None) -> None:
        require_x64()
        points = finite(values, "Discrete: values")
        if points.ndim != 1 or not points.size:
            raise ModelError(f"Discrete: values must be a list of numbers, but has shape {points.shape}.")
        even = np.full(points.size, 1 / points.size)
        masses = even if probabilities is None else finite(probabilities, "Discrete: probabilities")
        if masses.shape != points.shape:
            raise ModelError(
                f"Discrete: {points.size} values need as many probabilities, not shape {masses.shape}."
            )
        masses = require(masses, masses >= 0, "Discrete: probabilities must not be negative")
        total = masses.sum()
        total = require(total, abs(total - 1) <= _ROUNDING, "Discrete: probabilities must sum to 1")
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
        return self.values[0], self.values[-1]

    def _between(self, lower: Real, upper: Real) -> "Discrete":
        """The distribution on the condition that the value lies in a closed interval."""
        if np.shape(lower) or np.shape(upper):
            raise ModelError("Truncated: a Discrete is one input, so lower and upper must be single numbers.")
        inside = (self.values >= lower) & (self.values <= upper)
        kept = slice(None) if is_traced(inside) else np.asarray(inside)
        masses = self.probabilities * inside
        total = masses.sum()
        total = require(total, total > 0, "Truncated: the probability that is kept must be positive")
        return Discrete(values=self.values[kept], probabilities=masses[kept] / total)

    def _log_mass(self, counted: Array, x: Array) -> Array:
        total = jnp.sum(jnp.where(counted, self.probabilities, 0.0), axis=-1)
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.log(jnp.minimum(total, 1.0)))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._log_mass(self.values <= x[..., None], x), self._log_mass(self.values > x[..., None], x)

    def _logpdf(self, x: Array) -> Array:
        return self._log_mass(self.values == x[..., None], x)

    def _from_normal(self, u: Array) -> Array:
        below, above = jnp.cumsum(self.probabilities)[:-1], jnp.cumsum(self.probabilities[::-1])[::-1][1:]
        steps = jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above))
        return self._after(jnp.where(below > 0, steps + _ON_STEP_U, -jnp.inf), jnp.maximum(u, -1e300))

    def _ppf(self, p: Array) -> Array:
        below = jnp.cumsum(self.probabilities)[:-1]
        steps = jnp.where(below > 0, below * (1 + _ON_STEP * (1 - jnp.log(below))), -1.0)
        last = self._from_normal(jnp.array(jnp.inf))  # however unlikely it is
        return jnp.where(p == 1, last, self._after(steps, jnp.where((p >= 0) & (p <= 1), p, jnp.nan)))

    def _after(self, steps: Array, level: Array) -> Array:
        """The first value whose step reaches the level."""
        value = jnp.asarray(self.values)[jnp.searchsorted(steps, level, method="scan_unrolled")]
        return jnp.where(jnp.isnan(level), jnp.nan, value)

    def _is_valid(self) -> Array:
        return all_valid(real=(self.values, self.probabilities)) & jnp.all(self.probabilities >= 0)
