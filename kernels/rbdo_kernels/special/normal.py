"""The standard normal distribution, with relative accuracy in both tails."""

import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.polynomial import chebyshev

from rbdo_kernels.special.elementary import horner, log_of_either, log_of_positive

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_FAR = 36.0  # erfc underflows soon after
# rough_ndtri is a polynomial in sqrt(shift - log(4 p (1 - p))), which runs from 1 to 6.
_ROUGH_SHIFT, _ROUGH_CENTRE, _ROUGH_WIDTH = 1.0, 3.5, 2.5
# The asymptotic series of |u| Φ(-|u|) / φ(u), in powers of 1 / u².
_MILLS_SERIES = [1.0, -1.0, 3.0, -15.0, 105.0, -945.0, 10395.0]


def log_density(u: Array) -> Array:
    """``log φ(u)``."""
    return -0.5 * u * u - LOG_SQRT_2PI


def ndtr(u: Array) -> Array:
    """``Φ(u)``."""
    return 0.5 * lax.erfc(-u * math.sqrt(0.5))


@jax.custom_jvp
def _log_ndtr(u: Array) -> Array:
    tail = ndtr(-jnp.abs(u))
    far = u < -_FAR
    inverse = -1 / u
    log_tail = log_of_either(jnp.where(far, horner(_MILLS_SERIES, inverse * inverse) * inverse, tail), u > 0)
    return log_tail + jnp.where(u >= -_FAR, 0.0, log_density(u))  # written so that NaN stays NaN


_log_ndtr.defjvps(lambda dot, out, u: dot * jnp.exp(log_density(u) - _log_ndtr(u)))


@jax.jit
def log_ndtr(u: Array) -> Array:
    """``log Φ(u)``, for any ``u``."""
    return _log_ndtr(u)


def hazard(u: Array) -> Array:
    """``φ(u) / Φ(-u)``."""
    return jnp.exp(log_density(u) - log_ndtr(-u))


@jax.custom_jvp
def _log_minus_log_ndtr(u: Array) -> Array:
    far = u > _FAR  # there -log Φ(u) = Φ(-u), which underflows
    log_p = _log_ndtr(jnp.where(far, -u, u))
    return jnp.where(far, log_p, jnp.where(log_p > -jnp.inf, log_of_positive(-log_p), -log_p))


@_log_minus_log_ndtr.defjvp
def _log_minus_log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (u,), (dot,) = primals, tangents
    out = _log_minus_log_ndtr(u)
    return out, -dot * jnp.exp(log_density(u) + jnp.exp(out) - out)


@jax.jit
def log_minus_log_ndtr(u: Array) -> Array:
    """``log(-log Φ(u))``, the core of every extreme-value distribution."""
    return _log_minus_log_ndtr(u)


@jax.custom_jvp
def _lower_quantile(log_p: Array) -> Array:
    far = log_p < -0.5 * _FAR**2
    u = -jnp.sqrt(-2 * log_p)
    for _ in range(5):  # fixed point of the asymptotic series; it gains three digits a pass
        u = -jnp.sqrt(-2 * (log_p + LOG_SQRT_2PI - jnp.log(horner(_MILLS_SERIES, 1 / (u * u)) / -u)))
    return jnp.where(far & (log_p > -1e307), u, ndtri(jnp.exp(log_p)))


_lower_quantile.defjvps(lambda dot, out, log_p: dot * jnp.exp(log_p - log_density(_lower_quantile(log_p))))


@jax.jit
def ndtri_of_logs(log_cdf: Array, log_sf: Array) -> Array:
    """``Φ⁻¹(p)`` from ``log p`` and ``log(1 - p)``, by way of the smaller one."""
    lower = log_cdf < log_sf
    u = _lower_quantile(jnp.where(lower, log_cdf, log_sf))
    return jnp.where(lower, u, -u)


@functools.cache
def _quantile_series() -> list[float]:
    def ratio(t: float) -> float:
        product = math.exp(_ROUGH_SHIFT - (_ROUGH_CENTRE + _ROUGH_WIDTH * t) ** 2)  # 4 p (1 - p)
        excess = math.sqrt(1 - product)  # |2 p - 1|
        return -statistics.NormalDist().inv_cdf(product / (2 + 2 * excess)) / excess

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(ratio), 23)).tolist()


def rough_ndtri(p: Array) -> Array:
    """``Φ⁻¹(p)`` to 1e-7 for ``1e-15 <= p <= 1 - 1e-15``, several times faster. Not differentiable."""
    t = (jnp.sqrt(_ROUGH_SHIFT - log_of_positive(4 * p * (1 - p))) - _ROUGH_CENTRE) * (1 / _ROUGH_WIDTH)
    return (2 * p - 1) * horner(_quantile_series(), t)


def log1mexp(x: Array) -> Array:
    """``log(1 - exp(x))`` for ``x <= 0``."""
    near = x > -math.log(2)
    close, distant = jnp.where(near, x, -1.0), jnp.where(near, -1.0, x)
    return jnp.where(near, jnp.log(-jnp.expm1(close)), jnp.log1p(-jnp.exp(distant)))
