"""Any distribution, cut to an interval."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbdo_jax.probability.checks import ModelError, as_real, require, require_x64
from rbdo_jax.probability.distribution import Distribution, Given, log_tails, same_shape
from rbdo_kernels import normal

# A slice that holds less than this share of its tail is integrated from the density, because the
# difference of two cdf values would cancel.
_LOG_THIN = math.log(1e-4)
_GAUSS_NODES = 0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)
# Moments are integrals over u; the trapezoid rule converges geometrically for them.
_SCORES = np.linspace(-36.0, 36.0, 577)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


class Truncated(Distribution):
    """``base`` on the condition that it lies between ``lower`` and ``upper``. Either may be left out.

    The parameters of ``base`` describe it before the cut; ``mean`` and ``std`` are those after it.

    >>> from rbdo_jax import Normal
    >>> round(float(Truncated(Normal(mean=0, std=1), lower=0).mean), 6)
    0.797885
    """

    base: Distribution
    lower: Array
    upper: Array

    def __init__(self, base: Distribution, *, lower: Given = None, upper: Given = None) -> None:
        require_x64()
        if not isinstance(base, Distribution):
            raise ModelError(f"Truncated needs a distribution, such as rb.Normal(...), but was given {base!r}.")
        low = as_real(-np.inf if lower is None else lower, "Truncated: lower")
        high = as_real(np.inf if upper is None else upper, "Truncated: upper")
        same_shape("Truncated", base=np.broadcast_to(0, base.shape_of_input), lower=low, upper=high)
        least, greatest = base.support
        high = require(high, high > low, "Truncated: upper must be above lower")
        high = require(high, high > least, "Truncated: upper must be above the distribution's least value")
        low = require(low, low < greatest, "Truncated: lower must be below the distribution's greatest value")
        self._set(base=base, lower=low, upper=high)

    @property
    def mean(self) -> Array:
        return _moments(self)[0]

    @property
    def std(self) -> Array:
        return _moments(self)[1]

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        least, greatest = self.base.support
        return jnp.maximum(self.lower, least), jnp.minimum(self.upper, greatest)

    @property
    def shape_of_input(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.base.shape_of_input, np.shape(self.lower), np.shape(self.upper))

    def _log_mean_density(self, start: Array, length: Array) -> Array:
        first, second = (self.base.logpdf(start + node * length) for node in _GAUSS_NODES)
        return jnp.logaddexp(first, second) - math.log(2)

    def _log_between(self, start: Array, end: Array) -> Array:
        (cdf_start, sf_start), (cdf_end, sf_end) = log_tails(self.base, start), log_tails(self.base, end)
        use_cdf = cdf_end < sf_start
        whole, part = jnp.where(use_cdf, cdf_end, sf_start), jnp.where(use_cdf, cdf_start, sf_end)
        thin = part - whole > -math.exp(_LOG_THIN)
        typical = self.base._typical()
        length = jnp.where(thin, end - start, 1.0)
        sliver = self._log_mean_density(jnp.where(thin, start, typical), jnp.where(thin, length, 0.0))
        return jnp.where(thin, sliver + jnp.log(length), whole + normal.log1mexp(jnp.where(thin, -1.0, part - whole)))

    def _from_normal(self, u: Array) -> Array:
        log_mass = self._log_between(self.lower, self.upper)
        below, above = normal.log_ndtr(u) + log_mass, normal.log_ndtr(-u) + log_mass
        at_lower, at_upper = log_tails(self.base, self.lower), log_tails(self.base, self.upper)
        score = normal.normal_score(jnp.logaddexp(at_lower[0], below), jnp.logaddexp(at_upper[1], above))
        x = self.base.from_normal(score)

        left = u < 0
        log_slice = jnp.where(left, below, above)
        thin = log_slice < _LOG_THIN + jnp.where(left, jnp.minimum(*at_lower), jnp.minimum(*at_upper))
        edge = jnp.where(thin, jnp.where(left, self.lower, self.upper), self.base._typical())
        offset = jnp.zeros_like(x)
        for _ in range(3):
            length = jnp.exp(jnp.where(thin, log_slice - self._log_mean_density(edge, offset), -jnp.inf))
            offset = jnp.where(left, length, -length)
        return jnp.where(thin, edge + offset, x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        log_mass = self._log_between(self.lower, self.upper)
        return self._log_between(self.lower, x) - log_mass, self._log_between(x, self.upper) - log_mass

    def _logpdf(self, x: Array) -> Array:
        return self.base.logpdf(x) - self._log_between(self.lower, self.upper)

    def _is_valid(self) -> Array:
        lower, upper = self.support
        return self.base._is_valid() & jnp.all(jnp.less(lower, upper))


@jax.jit
def _moments(distribution: Truncated) -> tuple[Array, Array]:
    x = jax.vmap(distribution.from_normal)(_SCORES)
    mean = jnp.tensordot(_WEIGHTS, x, 1)
    std = jnp.sqrt(jnp.sum(jax.vmap(jnp.multiply)(np.sqrt(_WEIGHTS), x - mean) ** 2, axis=0))
    # A heavy tail that was not cut keeps its infinite moments.
    open_ended = jnp.isinf(jnp.subtract(*distribution.support))
    base = distribution.base
    return (
        jnp.where(open_ended & ~jnp.isfinite(base.mean), base.mean, mean),
        jnp.where(open_ended & ~jnp.isfinite(base.std), base.std, std),
    )
