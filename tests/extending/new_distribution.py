"""The Laplace distribution, as the pattern for a new one.

To add a distribution to the library, copy this file to ``rbdo_jax/probability/marginals/``, change the
formulas, and list it in ``rbdo_jax/__init__.pyi``, from which ``save`` and ``load`` also learn of it:

    from .probability.marginals.laplace import Laplace as Laplace
"""

import math

import jax.numpy as jnp
from jax import Array

from rbdo_jax.checks import finite, positive
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_jax.probability.marginals.parameters import Given, all_valid, by_moments, moments
from rbdo_kernels.special.normal import log1mexp, log_ndtr


class Laplace(Distribution):
    """Density ``exp(-|x - loc| / scale) / (2 * scale)``.

    Give ``loc=`` and ``scale=``, or ``mean=`` with ``std=`` or ``cov=``.

    Examples:
        >>> round(float(Laplace(loc=1, scale=2).cdf(1)), 6)
        0.5
    """

    # A bounded family also defines ``support``, and one with a shape parameter sets ``_kept_in_refit``.
    loc: Array
    scale: Array

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        loc: Given = None,
        scale: Given = None,
    ) -> None:
        if by_moments("Laplace", mean, std, cov, loc=loc, scale=scale):
            loc, spread = moments("Laplace", mean, std, cov)
            scale = spread / math.sqrt(2)
        self._store(loc=finite(loc, "Laplace: loc"), scale=positive(scale, "Laplace: scale"))

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def std(self) -> Array:
        return math.sqrt(2) * self.scale

    def _from_normal(self, u: Array) -> Array:
        # Each side uses its own tail, since Φ(u) rounds to 1 beyond u = 8. With ``jnp.sign`` the
        # derivative would be 0 at u = 0, where FORM starts.
        side = jnp.where(u < 0, -1.0, 1.0)
        return self.loc - side * self.scale * (math.log(2) + log_ndtr(-side * u))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.loc) / self.scale
        smaller = jnp.where(z < 0, z, -z) - math.log(2)
        larger = log1mexp(smaller)
        return jnp.where(z < 0, smaller, larger), jnp.where(z < 0, larger, smaller)

    def _logpdf(self, x: Array) -> Array:
        return -jnp.abs(x - self.loc) / self.scale - jnp.log(2 * self.scale)

    def _is_valid(self) -> Array:
        return all_valid(real=(self.loc,), above_zero=(self.scale,))
