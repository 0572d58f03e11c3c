"""Any distribution, truncated to an interval: ``cdf(x) = (F(x) - F(lower)) / (F(upper) - F(lower))``."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from rbdo_jax.aliases import Real
from rbdo_jax.checks import ModelError, as_real, require, require_x64, same_shape
from rbdo_jax.probability.marginals.discrete import Discrete
from rbdo_jax.probability.marginals.distribution import Distribution, Quantiles, log_tails
from rbdo_jax.probability.marginals.parameters import Given
from rbdo_kernels.autodiff.derivatives import tangent_of
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.special import normal

# A slice that holds less than this share of its tail is integrated from the density, because the
# difference of two cdf values would cancel.
_LOG_THIN = math.log(1e-4)
_GAUSS_NODES = 0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)
# Moments are integrals over u; the trapezoid rule converges geometrically for them.
_NODES = np.linspace(-36.0, 36.0, 577)  # Φ(u) underflows soon after 36
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# If the last usable node adds more than this share of a moment, the integral has not converged.
_LAST_SHARE = 1e-5


class Truncated(Distribution):
    """``base`` on the condition that it lies between ``lower`` and ``upper``. Either may be left out.

    The parameters of ``base`` describe it before truncation; ``mean`` and ``std`` are those after it.
    A ``Discrete`` gives a ``Discrete``, which keeps the values at both ends.

    Examples:
        >>> from rbdo_jax import Normal
        >>> round(float(Truncated(Normal(mean=0, std=1), lower=0).mean), 6)
        0.797885
    """

    base: Distribution
    lower: Array
    upper: Array

    def __new__(cls, base: object = None, *, lower: Given = None, upper: Given = None) -> Any:
        if not isinstance(base, Discrete):
            return super().__new__(cls)
        return base._between(*_read_ends(lower, upper))

    def __init__(self, base: Distribution, *, lower: Given = None, upper: Given = None) -> None:
        require_x64()
        if not isinstance(base, Distribution):
            raise ModelError(f"Truncated needs a distribution, such as rb.Normal(...), but got {base!r}.")
        low, high = _read_ends(lower, upper)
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

    def _quantiles(self) -> "_Quantiles":
        ends = jnp.stack([jnp.broadcast_to(end, self.shape_of_input) for end in (self.lower, self.upper)])
        log_cdf, log_sf = log_tails(self.base, ends)
        log_mass = _log_between(self.base, ends, log_cdf, log_sf)[0]
        thin = jnp.minimum(log_cdf, log_sf) + _LOG_THIN
        edges = jnp.where(jnp.isfinite(thin), ends, self.base._typical())
        return _Quantiles(self.base, log_mass, log_cdf[0], log_sf[1], thin, edges, self.base._logpdf(edges))

    def _from_normal(self, u: Array) -> Array:
        return self._quantiles()._from_normal(u)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        points = jnp.stack(jnp.broadcast_arrays(self.lower, x, self.upper))
        below, above = _log_between(self.base, points, *log_tails(self.base, points))
        return below - jnp.logaddexp(below, above), above - jnp.logaddexp(below, above)

    def _logpdf(self, x: Array) -> Array:
        return self.base._logpdf(x) - self._quantiles().log_mass

    def _typical(self) -> Array:
        return jax.lax.stop_gradient(super()._typical())

    def _is_valid(self) -> Array:
        lower, upper = self.support
        return self.base._is_valid() & jnp.all(jnp.less(lower, upper))


def _read_ends(lower: Given, upper: Given) -> tuple[Real, Real]:
    low = as_real(-np.inf if lower is None else lower, "Truncated: lower")
    return low, as_real(np.inf if upper is None else upper, "Truncated: upper")


def _log_mean_density(base: Distribution, start: Array, length: Array) -> Array:
    first, second = base._logpdf(jnp.stack([start + node * length for node in _GAUSS_NODES]))
    return jnp.logaddexp(first, second) - math.log(2)


def _log_between(base: Distribution, points: Array, log_cdf: Array, log_sf: Array) -> Array:
    """The log probability from each point to the next, along the first axis."""
    use_cdf = log_cdf[1:] < log_sf[:-1]
    whole, part = jnp.where(use_cdf, log_cdf[1:], log_sf[:-1]), jnp.where(use_cdf, log_cdf[:-1], log_sf[1:])
    gap = jnp.where(whole == -jnp.inf, -1.0, part - whole)
    thin = gap > -math.exp(_LOG_THIN)
    length = jnp.where(thin, points[1:] - points[:-1], 0.0)
    sliver = _log_mean_density(base, jnp.where(thin, points[:-1], base._typical()), length)
    wide = whole + normal.log1mexp(jnp.where(thin, -1.0, gap))
    return jnp.where(thin, sliver + jnp.log(jnp.where(thin, length, 1.0)), wide)


class _Quantiles(Quantiles):
    """The parts of the transform that do not depend on u. The last three have a row for each bound."""

    base: Distribution
    log_mass: Array
    log_cut_below: Array
    log_cut_above: Array
    log_thin: Array
    edges: Array
    log_edge_density: Array

    def _from_normal(self, u: Array) -> Array:
        return _quantile(self, u)

    def solve(self, u: Array) -> Array:
        below, above = normal.log_ndtr(u) + self.log_mass, normal.log_ndtr(-u) + self.log_mass
        u_base = normal.ndtri_of_logs(
            jnp.logaddexp(self.log_cut_below, below), jnp.logaddexp(self.log_cut_above, above)
        )
        # Very near a bound that would cancel, so there the distance to the bound comes from the density.
        left = u < 0
        log_slice, edge = jnp.where(left, below, above), jnp.where(left, self.edges[0], self.edges[1])
        inwards = jnp.where(left, 1.0, -1.0)
        thin = log_slice < jnp.where(left, self.log_thin[0], self.log_thin[1])
        log_slice = jnp.where(thin, log_slice, -jnp.inf)
        log_density = jnp.where(left, self.log_edge_density[0], self.log_edge_density[1])
        offset = inwards * jnp.exp(log_slice - log_density)
        for _ in range(2):
            offset = inwards * jnp.exp(log_slice - _log_mean_density(self.base, edge, offset))
        return jnp.where(thin, edge + offset, self.base.from_normal(u_base))


_quantile = jax.custom_jvp(_Quantiles.solve)


@functools.partial(_quantile.defjvp, symbolic_zeros=True)
def _quantile_jvp(
    primals: tuple[_Quantiles, Array], tangents: tuple[_Quantiles, Array]
) -> tuple[Array, Array]:
    """The derivative in u is a ratio of densities, which compiles much faster than autodiff's."""
    (quantiles, u), (by_parameters, by_u) = primals, tangents
    x = _quantile(quantiles, u)
    x_dot = jnp.zeros_like(x)
    if not isinstance(by_u, SymbolicZero):
        x_dot += jnp.exp(normal.log_density(u) + quantiles.log_mass - quantiles.base._logpdf(x)) * by_u
    if not all(isinstance(dot, SymbolicZero) for dot in jax.tree.leaves(by_parameters)):
        x_dot += tangent_of(lambda moved: moved.solve(u), quantiles, by_parameters)
    return x, x_dot


@interpreted
def _moments(distribution: Truncated) -> tuple[Array, Array]:
    x = jax.vmap(distribution.from_normal)(_NODES)
    u, weights = (column.reshape(-1, *[1] * (x.ndim - 1)) for column in (_NODES, _WEIGHTS))
    # Far out, SciPy's quantiles may overflow or turn back.
    middle = x[len(x) // 2]
    lost = (abs(u) > 6) & ~(jnp.isfinite(x) & ((x - middle) * u >= 0))
    x = jnp.where(lost, middle, x)
    mean = jnp.sum(weights * x, axis=0)
    squares = (np.sqrt(weights) * (x - mean)) ** 2
    std = jnp.sqrt(squares.sum(axis=0))
    padded = jnp.concatenate([jnp.ones_like(lost[:1]), lost, jnp.ones_like(lost[:1])])
    last = padded[:-2] | padded[2:]

    def unless_cut_short(moment: Array, terms: Real) -> Array:
        short = jnp.where(last, terms, 0.0).sum(axis=0) > _LAST_SHARE * terms.sum(axis=0)
        return jnp.where(short, jnp.nan, moment)

    mean, std = unless_cut_short(mean, weights * abs(x - mean)), unless_cut_short(std, squares)
    # A heavy tail that was not cut keeps its infinite moments.
    open_ended, base = jnp.isinf(jnp.subtract(*distribution.support)), distribution.base
    mean = jnp.where(open_ended & ~jnp.isfinite(base.mean), base.mean, mean)
    return mean, jnp.where(open_ended & ~jnp.isfinite(base.std), base.std, std)
