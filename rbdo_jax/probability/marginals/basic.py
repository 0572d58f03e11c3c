"""The normal, lognormal, uniform and exponential distributions."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbdo_jax.checks import ModelError, finite, namespace, positive, require
from rbdo_jax.probability.marginals.distribution import Distribution, Quick, exponential_of
from rbdo_jax.probability.marginals.parameters import Given, all_valid, by_moments, moments
from rbdo_kernels.special import normal
from rbdo_kernels.special.quantile_series import log_hazard_series


class Normal(Distribution):
    """The normal distribution: ``Normal(mean=, std=)`` or ``Normal(mean=, cov=)``.

    Examples:
        >>> float(Normal(mean=-10, cov=0.2).from_normal(1.5))
        -7.0
    """

    _kept_in_refit = ()
    _mean: Array
    _std: Array

    def __init__(self, *, mean: Given = None, std: Given = None, cov: Given = None) -> None:
        by_moments("Normal", mean, std, cov)
        mean, std = moments("Normal", mean, std, cov)
        self._store(_mean=mean, _std=std)

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def std(self) -> Array:
        return self._std

    def _from_normal(self, u: Array) -> Array:
        return self._mean + self._std * u

    def _to_normal(self, x: Array) -> Array:
        return (x - self._mean) / self._std

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return normal.log_ndtr(self._to_normal(x)), normal.log_ndtr(-self._to_normal(x))

    def _logpdf(self, x: Array) -> Array:
        return normal.log_density(self._to_normal(x)) - jnp.log(self._std)

    def _is_valid(self) -> Array:
        return all_valid(real=(self._mean,), above_zero=(self._std,))


class LogNormal(Distribution):
    """``log x`` is normal with mean ``mu`` and standard deviation ``sigma``.

    Give ``mu=`` and ``sigma=``, or the moments of ``x`` itself: ``mean=`` with ``std=`` or ``cov=``.
    """

    _kept_in_refit = ()
    mu: Array
    sigma: Array

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        mu: Given = None,
        sigma: Given = None,
    ) -> None:
        if by_moments("LogNormal", mean, std, cov, mu=mu, sigma=sigma):
            centre, spread = moments("LogNormal", positive(mean, "LogNormal: mean"), std, cov)
            xp = namespace(centre, spread)
            variance = xp.log1p((spread / centre) ** 2)
            self._store(mu=xp.log(centre) - variance / 2, sigma=xp.sqrt(variance))
        else:
            self._store(mu=finite(mu, "LogNormal: mu"), sigma=positive(sigma, "LogNormal: sigma"))

    @property
    def mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    @property
    def std(self) -> Array:
        return self.mean * jnp.sqrt(jnp.expm1(self.sigma**2))

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf

    def _from_normal(self, u: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * u)

    def _quick(self) -> Quick:
        return Quick(None, (self.sigma, self.mu), exponential_of)

    def _to_normal(self, x: Array) -> Array:
        return (jnp.log(jnp.maximum(x, 0.0)) - self.mu) / self.sigma

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return normal.log_ndtr(self._to_normal(x)), normal.log_ndtr(-self._to_normal(x))

    def _logpdf(self, x: Array) -> Array:
        return jnp.where(x == 0, -jnp.inf, normal.log_density(self._to_normal(x)) - jnp.log(x * self.sigma))

    def _is_valid(self) -> Array:
        return all_valid(real=(self.mu,), above_zero=(self.sigma,))


class Uniform(Distribution):
    """Constant density from ``lower=`` to ``upper=``; or give ``mean=`` with ``std=`` or ``cov=``."""

    lower: Array
    upper: Array

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        lower: Given = None,
        upper: Given = None,
    ) -> None:
        if by_moments("Uniform", mean, std, cov, lower=lower, upper=upper):
            centre, spread = moments("Uniform", mean, std, cov)
            lower, upper = centre - math.sqrt(3) * spread, centre + math.sqrt(3) * spread
        low, high = finite(lower, "Uniform: lower"), finite(upper, "Uniform: upper")
        self._store(lower=low, upper=require(high, high > low, "Uniform: upper must be above lower"))

    @property
    def mean(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def std(self) -> Array:
        return (self.upper - self.lower) / math.sqrt(12)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.lower, self.upper

    def _from_normal(self, u: Array) -> Array:
        # Measured from the nearer end, which keeps both tails accurate.
        offset = (self.upper - self.lower) * normal.ndtr(jnp.where(u < 0, u, -u))
        return jnp.where(u < 0, self.lower + offset, self.upper - offset)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        width = self.upper - self.lower
        return jnp.log((x - self.lower) / width), jnp.log((self.upper - x) / width)

    def _logpdf(self, x: Array) -> Array:
        return 0 * x - jnp.log(self.upper - self.lower)

    def _is_valid(self) -> Array:
        return all_valid(above_zero=(self.upper - self.lower,))


class Exponential(Distribution):
    """``sf(x) = exp(-rate * (x - shift))``.

    Give ``rate=`` or ``mean=`` alone, with an optional ``shift=``. Given ``mean=`` with ``std=`` or
    ``cov=``, the shift is ``mean - std``.
    """

    rate: Array
    shift: Array

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        rate: Given = None,
        shift: Given = None,
    ) -> None:
        start = finite(0.0 if shift is None else shift, "Exponential: shift")
        if mean is not None and std is None and cov is None and rate is None:
            rate = 1 / positive(finite(mean, "Exponential: mean") - start, "Exponential: mean - shift")
        elif by_moments("Exponential", mean, std, cov, rate=rate):
            if shift is not None:
                raise ModelError("Exponential: the mean and std already fix the shift; leave one out.")
            centre, spread = moments("Exponential", mean, std, cov)
            rate, start = 1 / spread, centre - spread
        self._store(rate=positive(rate, "Exponential: rate"), shift=start)

    @property
    def mean(self) -> Array:
        return self.shift + 1 / self.rate

    @property
    def std(self) -> Array:
        return 1 / self.rate

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.shift, np.inf

    def _from_normal(self, u: Array) -> Array:
        return self.shift - normal.log_ndtr(-u) / self.rate

    def _quick(self) -> Quick:
        return Quick(log_hazard_series(-1), (1.0, -jnp.log(self.rate), self.shift), exponential_of)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        log_sf = -self.rate * (x - self.shift)
        return normal.log1mexp(log_sf), log_sf

    def _logpdf(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * (x - self.shift)

    def _is_valid(self) -> Array:
        return all_valid(real=(self.shift,), above_zero=(self.rate,))
