"""The gamma and beta distributions."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln, xlogy
from jax.typing import ArrayLike

from rbdo_jax.aliases import Numbers
from rbdo_jax.checks import ModelError, finite, positive, require
from rbdo_jax.probability.marginals.distribution import Distribution, Quick, exponential_of
from rbdo_jax.probability.marginals.parameters import Given, all_valid, by_moments, moments
from rbdo_kernels.special import gamma_beta
from rbdo_kernels.special.quantile_series import fit


class Gamma(Distribution):
    """Density proportional to ``x ** (shape - 1) * exp(-x / scale)``.

    Give ``shape=`` with ``scale=`` or ``rate=``, or ``mean=`` with ``std=`` or ``cov=``.
    """

    _kept_in_refit = ()
    shape: Array
    scale: Array

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        shape: Given = None,
        scale: Given = None,
        rate: Given = None,
    ) -> None:
        if rate is not None:
            if scale is not None:
                raise ModelError("Gamma takes scale= or rate= (its inverse), not both.")
            by_moments("Gamma", mean, std, cov, shape=shape, rate=rate)
            scale = 1 / positive(rate, "Gamma: rate")
        elif by_moments("Gamma", mean, std, cov, shape=shape, scale=scale):
            centre, spread = moments("Gamma", positive(mean, "Gamma: mean"), std, cov)
            shape, scale = (centre / spread) ** 2, spread**2 / centre
        self._store(shape=positive(shape, "Gamma: shape"), scale=positive(scale, "Gamma: scale"))

    @property
    def mean(self) -> Array:
        return self.shape * self.scale

    @property
    def std(self) -> Array:
        return self.shape**0.5 * self.scale

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf

    def _typical(self) -> Array:
        return self.mean

    def _from_normal(self, u: Array) -> Array:
        value = self.scale * jnp.exp(gamma_beta.gamma_log_quantile(u, self.shape))
        return jnp.where(u == jnp.inf, jnp.inf, value)

    def _quick(self) -> Quick:
        series = fit(gamma_beta.gamma_log_quantile, self.shape)
        return Quick(series, (1.0, jnp.log(self.scale)), exponential_of)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_beta.gamma_log_tails(jnp.log(x / self.scale), self.shape)

    def _logpdf(self, x: Array) -> Array:
        inner = jnp.where(x == 0, self.mean, x)
        log_density = gamma_beta.gamma_log_density(jnp.log(inner / self.scale), self.shape) - jnp.log(inner)
        at_zero = xlogy(lax.stop_gradient(self.shape) - 1, 0.0) - jnp.log(self.scale)
        return jnp.where(x == 0, at_zero, log_density)

    def _is_valid(self) -> Array:
        return all_valid(above_zero=(self.shape, self.scale))


def _between(logit: Array, lower: Array, upper: Array) -> Array:
    """The value with this logit, measured from the nearer bound to keep both tails accurate."""
    offset = (upper - lower) * lax.logistic(jnp.where(logit < 0, logit, -logit))
    return jnp.where(logit < 0, lower + offset, upper - offset)


class Beta(Distribution):
    """Density proportional to ``(x - lower) ** (a - 1) * (upper - x) ** (b - 1)``.

    Give ``a=`` and ``b=``, or ``mean=`` with ``std=`` or ``cov=``. The range is 0 to 1 unless given.
    """

    _kept_in_refit = ("lower", "upper")
    a: Array
    b: Array
    lower: Array
    upper: Array

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        a: Given = None,
        b: Given = None,
        lower: Numbers = 0.0,
        upper: Numbers = 1.0,
    ) -> None:
        low, high = finite(lower, "Beta: lower"), finite(upper, "Beta: upper")
        high = require(high, high > low, "Beta: upper must be above lower")
        if by_moments("Beta", mean, std, cov, a=a, b=b):
            centre, spread = moments("Beta", mean, std, cov)
            rule = "Beta: mean must lie between lower and upper (0 and 1 by default)"
            centre = require(centre, (centre > low) & (centre < high), rule)
            total = (centre - low) * (high - centre) / spread**2 - 1
            require(spread, total > 0, "Beta: std must be below sqrt((mean - lower) * (upper - mean))")
            a, b = total * (centre - low) / (high - low), total * (high - centre) / (high - low)
        self._store(a=positive(a, "Beta: a"), b=positive(b, "Beta: b"), lower=low, upper=high)

    @property
    def mean(self) -> Array:
        return self.lower + (self.upper - self.lower) * self.a / (self.a + self.b)

    @property
    def std(self) -> Array:
        total = self.a + self.b
        return (self.upper - self.lower) * (self.a * self.b / (total + 1)) ** 0.5 / total

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.lower, self.upper

    def _typical(self) -> Array:
        return self.mean

    def _logit(self, x: Array) -> Array:
        return jnp.log(x - self.lower) - jnp.log(self.upper - x)

    def _from_normal(self, u: Array) -> Array:
        return _between(gamma_beta.beta_logit_quantile(u, self.a, self.b), self.lower, self.upper)

    def _quick(self) -> Quick:
        return Quick(fit(gamma_beta.beta_logit_quantile, self.a, self.b), (self.lower, self.upper), _between)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_beta.beta_log_tails(self._logit(x), self.a, self.b)

    def _logpdf(self, x: Array) -> Array:
        width = self.upper - self.lower
        at_end = (x == self.lower) | (x == self.upper)
        inner = jnp.where(at_end, self.mean, x)
        log_jacobian = jnp.log(width) - jnp.log(inner - self.lower) - jnp.log(self.upper - inner)
        exponent = lax.stop_gradient(jnp.where(x == self.lower, self.a, self.b)) - 1
        end_value = xlogy(exponent, 0.0) - betaln(self.a, self.b) - jnp.log(width)
        log_density = gamma_beta.beta_log_density(self._logit(inner), self.a, self.b) + log_jacobian
        return jnp.where(at_end, end_value, log_density)

    def _is_valid(self) -> Array:
        return all_valid(above_zero=(self.a, self.b, self.upper - self.lower))
