"""Tails and quantiles of the gamma and beta distributions, differentiable in their shapes.

Both work on a scale ``y`` that covers the real line, ``log x`` for the gamma and ``logit x`` for the
beta. There the densities are log-concave, so Newton's method on a log tail converges from anywhere,
and no tail underflows. Densities are written around their mode (Loader, 2000), which keeps them
accurate for shapes up to 1e12.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rbdo_kernels.autodiff.derivatives import tangent_of
from rbdo_kernels.solvers.roots import bracketed_newton
from rbdo_kernels.special import normal
from rbdo_kernels.special.continued_fraction import continued_fraction, elementwise
from rbdo_kernels.special.elementary import horner

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_MAX_U = 1e4  # a standard normal value is clipped here, so that an infinite one gives a finite bracket


def _stirling_error(a: Array) -> Array:
    large = a > 12
    big, small = jnp.where(large, a, 12.0), jnp.where(large, 12.0, a)
    direct = lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - normal.LOG_SQRT_2PI
    return jnp.where(large, horner(_STIRLING, 1 / (big * big)) / big, direct)


def _log_kernel(t: Array, a: Array) -> Array:
    return -a * (jnp.expm1(t) - t) + 0.5 * jnp.log(a) - _stirling_error(a)


def gamma_log_density(y: Array, a: Array) -> Array:
    """The log density of ``log x``."""
    return _log_kernel(y - jnp.log(a), a) - normal.LOG_SQRT_2PI


def beta_log_density(y: Array, a: Array, b: Array) -> Array:
    """The log density of ``logit x``."""
    left = _log_kernel(jnp.log1p(b / a) - jnp.logaddexp(0.0, -y), a)
    right = _log_kernel(jnp.log1p(a / b) - jnp.logaddexp(0.0, y), b)
    return left + right - 0.5 * jnp.log(a + b) + _stirling_error(a + b) - normal.LOG_SQRT_2PI


@elementwise
def _gamma_fraction(x: Array, a: Array) -> Array:
    """Density over the smaller tail: Legendre's fraction above, the limit of the beta's below."""
    below = x < a + 1

    def terms(m: Array) -> tuple[Array, Array, Array]:
        scaled = jnp.where(below, x, 0.0) / (a + 2 * m - 1)
        b_below = m + m * scaled + (a + m) * (a - x + 1 + 2 * m) / (a + 2 * m + 1)
        p = jnp.where(below, (a + m - 1) * m * scaled * scaled, m)
        return p, jnp.where(below, 1.0, a - m), jnp.where(below, b_below, x - a + 1 + 2 * m)

    return continued_fraction(jnp.where(below, (a - x + 1) * a / (a + 1), x - a + 1), terms)


@elementwise
def _beta_fraction(y: Array, a: Array, b: Array) -> Array:
    """Density over the lower tail (DiDonato and Morris, 1992), left of the mode."""
    x = lax.logistic(y)
    excess = a * lax.logistic(-y) - b * x + 1

    def terms(m: Array) -> tuple[Array, Array, Array]:
        scaled = x / (a + 2 * m - 1)
        denominator = m + m * (b - m) * scaled + (a + m) * (excess + m * (2 - x)) / (a + 2 * m + 1)
        return (a + m - 1) * (a + b + m - 1) * m * scaled * scaled, b - m, denominator

    return continued_fraction(a * excess / (a + 1), terms)


def _both_tails(log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    other = normal.log1mexp(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


@jax.jit
def gamma_log_tails(y: Array, a: Array) -> tuple[Array, Array]:
    """The logs of the probabilities below and above ``x = exp(y)``."""
    y, a = jnp.broadcast_arrays(y, a)
    x = jnp.exp(y)
    return _both_tails(gamma_log_density(y, a) - jnp.log(_gamma_fraction(x, a)), x < a + 1)


@jax.jit
def beta_log_tails(y: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The logs of the probabilities below and above ``x = 1 / (1 + exp(-y))``."""
    below = y < jnp.log((a + 1) / (b + 1))
    fraction = _beta_fraction(jnp.where(below, y, -y), jnp.where(below, a, b), jnp.where(below, b, a))
    return _both_tails(beta_log_density(y, a, b) - jnp.log(fraction), below)


def _gamma_bracket(u: Array, a: Array) -> tuple[Array, Array, Array]:
    lower = (normal.log_ndtr(u) + lax.lgamma(a + 1)) / a
    wilson_hilferty = jnp.log(a) + 3 * jnp.log(jnp.maximum(1 - 1 / (9 * a) + u / (3 * jnp.sqrt(a)), 0))
    upper = jnp.log(2 * (a - normal.log_ndtr(-u)) + 2)
    return jnp.clip(wilson_hilferty, lower, upper), lower - 1, upper


def _beta_bracket(u: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    # The density of y lies below exp(a y) / B(a, b), and below exp(-b y) / B(a, b).
    log_beta = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    lower = (normal.log_ndtr(u) + jnp.log(a) + log_beta) / a
    upper = -(normal.log_ndtr(-u) + jnp.log(b) + log_beta) / b
    return jnp.clip(jnp.log(a / b) + u * jnp.sqrt(1 / a + 1 / b), lower, upper), lower - 1, upper + 1


def _quantile_function(
    log_tails: Callable[..., tuple[Array, Array]],
    log_density: Callable[..., Array],
    bracket: Callable[..., tuple[Array, Array, Array]],
) -> Callable[..., Array]:
    """Build ``y(u, *shapes)``, the point with the same tails as the standard normal value ``u``."""

    def near_tail(y: Array, u: Array, *shapes: Array) -> Array:
        return jnp.where(u < 0, *log_tails(y, *shapes))

    @jax.custom_jvp
    def quantile(u: Array, *shapes: Array) -> Array:
        target = normal.log_ndtr(-jnp.abs(u))

        def value_and_derivative(y: Array) -> tuple[Array, Array]:
            tail = near_tail(y, u, *shapes)
            return jnp.where(u < 0, tail - target, target - tail), jnp.exp(log_density(y, *shapes) - tail)

        return bracketed_newton(value_and_derivative, *bracket(u, *shapes))

    @functools.partial(quantile.defjvp, symbolic_zeros=True)
    def _(args: tuple[Array, ...], dots: tuple[Array, ...]) -> tuple[Array, Array]:
        u, *shapes = args
        y = quantile(*args)
        density = log_density(y, *shapes)
        y_dot = jnp.zeros_like(y)
        if not isinstance(dots[0], SymbolicZero):
            y_dot += jnp.exp(normal.log_density(u) - density) * dots[0]
        if not all(isinstance(dot, SymbolicZero) for dot in dots[1:]):
            tail = normal.log_ndtr(jnp.where(u < 0, u, -u))
            tail_dot = tangent_of(lambda moved: near_tail(y, u, *moved), shapes, dots[1:])
            y_dot += jnp.where(u < 0, -1.0, 1.0) * jnp.exp(tail - density) * tail_dot
        return y, y_dot

    return jax.jit(lambda u, *shapes: quantile(*jnp.broadcast_arrays(jnp.clip(u, -_MAX_U, _MAX_U), *shapes)))


gamma_log_quantile = _quantile_function(gamma_log_tails, gamma_log_density, _gamma_bracket)
beta_logit_quantile = _quantile_function(beta_log_tails, beta_log_density, _beta_bracket)
