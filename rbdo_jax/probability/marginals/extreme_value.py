"""The extreme-value distributions: Gumbel, Weibull and Fréchet.

Each is a function of the unit exponential variable ``e = -log Φ(side * u)``, where ``side`` is 1 for
largest values and -1 for smallest values. ``log_hazard`` is ``log e``.
"""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from rbdo_jax.aliases import Numbers
from rbdo_jax.checks import finite, positive
from rbdo_jax.probability.marginals.distribution import Distribution, Quick, exponential_of
from rbdo_jax.probability.marginals.parameters import Given, all_valid, by_moments, moments
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.solvers.roots import increasing_root
from rbdo_kernels.special.elementary import horner
from rbdo_kernels.special.normal import log1mexp, log_minus_log_ndtr
from rbdo_kernels.special.quantile_series import log_hazard_series

_GUMBEL_STD = math.pi / math.sqrt(6)


def _double_exponential_tails(log_hazard: Array, side: int) -> tuple[Array, Array]:
    """Log cdf and log sf, where ``exp(-exp(log_hazard))`` is the cdf (side 1) or the sf (side -1)."""
    direct = -jnp.exp(log_hazard)
    tiny = log_hazard < -40  # there 1 - exp(-e) equals e to rounding
    other = jnp.where(tiny, log_hazard, log1mexp(jnp.where(tiny, -1.0, direct)))
    return (direct, other) if side > 0 else (other, direct)


def _linear(y: Array, slope: Array, intercept: Array) -> Array:
    return intercept + slope * y


class _GumbelFamily(Distribution):
    _side: ClassVar[int]
    _kept_in_refit = ()
    loc: Array
    scale: Array

    @property
    def mean(self) -> Array:
        return self.loc + self._side * np.euler_gamma * self.scale

    @property
    def std(self) -> Array:
        return _GUMBEL_STD * self.scale

    def _from_normal(self, u: Array) -> Array:
        return self.loc - self._side * self.scale * log_minus_log_ndtr(self._side * u)

    def _quick(self) -> Quick:
        return Quick(log_hazard_series(self._side), (-self._side * self.scale, self.loc), _linear)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _double_exponential_tails(self._side * (self.loc - x) / self.scale, self._side)

    def _logpdf(self, x: Array) -> Array:
        log_hazard = self._side * (self.loc - x) / self.scale
        return log_hazard - jnp.exp(log_hazard) - jnp.log(self.scale)

    def _is_valid(self) -> Array:
        return all_valid(real=(self.loc,), above_zero=(self.scale,))


class Gumbel(_GumbelFamily):
    """Type I largest value: ``cdf(x) = exp(-exp(-(x - loc) / scale))``.

    Give ``loc=`` and ``scale=``, or ``mean=`` with ``std=`` or ``cov=``.
    """

    _side = 1

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        loc: Given = None,
        scale: Given = None,
    ) -> None:
        family = type(self).__name__
        if by_moments(family, mean, std, cov, loc=loc, scale=scale):
            centre, spread = moments(family, mean, std, cov)
            scale = spread / _GUMBEL_STD
            loc = centre - self._side * np.euler_gamma * scale
        self._store(loc=finite(loc, f"{family}: loc"), scale=positive(scale, f"{family}: scale"))


class GumbelMin(_GumbelFamily):
    """Type I smallest value: ``sf(x) = exp(-exp((x - loc) / scale))``. Parameters as for ``Gumbel``."""

    _side = -1
    __init__ = Gumbel.__init__  # type: ignore[assignment]


def _zeta(n: int) -> float:
    cut = 100  # Riemann's zeta is summed up to here, and the Euler-Maclaurin formula gives the rest
    tail = cut ** (1 - n) / (n - 1) + cut**-n / 2 + n * cut ** (-n - 1) / 12
    return sum(k**-n for k in range(1, cut)) + tail - n * (n + 1) * (n + 2) * cut ** (-n - 3) / 720


_SPREAD_SERIES = [(-1) ** n * _zeta(n) * (2**n - 2) / n for n in range(2, 18)]


def _log_spread(power: Array) -> Array:
    """``log(1 + cov²)`` of a unit exponential variable raised to ``power``."""
    small = jnp.abs(power) < 0.05  # the log-gammas would cancel
    near = jnp.where(small, power, 0.0)
    direct = lax.lgamma(1 + 2 * power) - 2 * lax.lgamma(1 + power)
    return jnp.where(small, near * near * horner(_SPREAD_SERIES, near), direct)


@functools.partial(interpreted, static_argnames=("side",))
def _shape_and_scale(mean: Array, std: Array, side: int) -> tuple[Array, Array]:
    target = jnp.log(jnp.log1p((std / mean) ** 2))
    upper = math.log(0.5 if side > 0 else 1e3)  # a Fréchet variance is finite only for 1 / shape < 0.5
    guess = jnp.minimum(target / 2 - math.log(_GUMBEL_STD), upper - 0.1)
    log_power = increasing_root(
        lambda t: jnp.log(_log_spread(-side * jnp.exp(t))) - target, guess, -60.0, upper
    )
    return jnp.exp(-log_power), mean * jnp.exp(-lax.lgamma(1 - side * jnp.exp(log_power)))


class _PowerFamily(Distribution):
    """``shift + scale * e ** (-side / shape)``, where ``e`` is a unit exponential variable."""

    _side: ClassVar[int]
    _kept_in_refit = ("shift",)
    shape: Array
    scale: Array
    shift: Array

    @property
    def mean(self) -> Array:
        power = -self._side / self.shape
        return jnp.where(power <= -1, jnp.inf, self.shift + self.scale * jnp.exp(lax.lgamma(1 + power)))

    @property
    def std(self) -> Array:
        power = -self._side / self.shape
        std = self.scale * jnp.exp(lax.lgamma(1 + power)) * jnp.sqrt(jnp.expm1(_log_spread(power)))
        return jnp.where(power <= -0.5, jnp.inf, std)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.shift, np.inf

    def _from_normal(self, u: Array) -> Array:
        power = -self._side / self.shape
        return self.shift + self.scale * jnp.exp(power * log_minus_log_ndtr(self._side * u))

    def _quick(self) -> Quick:
        parameters = -self._side / self.shape, jnp.log(self.scale), self.shift
        return Quick(log_hazard_series(self._side), parameters, exponential_of)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        log_hazard = -self._side * self.shape * jnp.log((x - self.shift) / self.scale)
        return _double_exponential_tails(log_hazard, self._side)

    def _logpdf(self, x: Array) -> Array:
        z, exponent = (x - self.shift) / self.scale, -self._side * self.shape
        hazard = z**exponent
        log_density = jnp.log(self.shape / self.scale) + xlogy(exponent - 1, z) - hazard
        return jnp.where(jnp.isinf(hazard), -jnp.inf, log_density)

    def _is_valid(self) -> Array:
        return all_valid(real=(self.shift,), above_zero=(self.shape, self.scale))


class Weibull(_PowerFamily):
    """Type III smallest value: ``sf(x) = exp(-((x - shift) / scale) ** shape)``.

    Give ``shape=`` and ``scale=``, or ``mean=`` with ``std=`` or ``cov=``. The moments are those of
    ``x``, shift included.
    """

    _side = -1

    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        shape: Given = None,
        scale: Given = None,
        shift: Numbers = 0.0,
    ) -> None:
        family = type(self).__name__
        start = finite(shift, f"{family}: shift")
        if by_moments(family, mean, std, cov, shape=shape, scale=scale):
            centre, spread = moments(family, mean, std, cov)
            excess = positive(centre - start, f"{family}: mean - shift")
            shape, scale = _shape_and_scale(excess, spread, side=self._side)
        shape, scale = positive(shape, f"{family}: shape"), positive(scale, f"{family}: scale")
        self._store(shape=shape, scale=scale, shift=start)


class Frechet(_PowerFamily):
    """Type II largest value: ``cdf(x) = exp(-((x - shift) / scale) ** -shape)``.

    Parameters as for ``Weibull``. The std is infinite for ``shape <= 2``, the mean for ``shape <= 1``.
    """

    _side = 1
    __init__ = Weibull.__init__  # type: ignore[assignment]
