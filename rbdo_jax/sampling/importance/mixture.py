"""Mixtures of normal distributions, and importance sampling from them.

A component has a full covariance within a subspace that all share, and one variance across it. So the
cost and the number of parameters stay small in any dimension. The log density of every component is linear
in the same few features of a point, which makes it one matrix product.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.aliases import KeyWords, NdArray, Numeric
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.sampling.engine.point_sampler import PointSampler
from rbdo_jax.sampling.engine.running_sums import Terms
from rbdo_kernels.arrays.sample_blocks import column_sums, computed_once
from rbdo_kernels.backend.control_flow import arrays, special
from rbdo_kernels.random.philox import normal_rows
from rbdo_kernels.tracing.pytree import static

_LARGEST_LOG = 600.0  # sums of such exponentials stay within float64
_GROUP = 4  # components in one pass: more take fewer passes, but visit more empty places


class Components(NamedTuple):
    """Normal distributions, one for each row."""

    shares: Array
    means: Array
    factors: Array  # Cholesky factors, within the subspace
    scales: Array  # standard deviations, across it

    @classmethod
    def round(cls, shares: Array, means: Array, rank: int, scale: Numeric = 1.0) -> "Components":
        """With the same standard deviation in every direction."""
        ones = scale * arrays().ones(len(means))
        return cls(shares, means, ones[:, None, None] * arrays().eye(rank), ones)

    def followed_by(self, others: "Components") -> "Components":
        return jax.tree.map(lambda *parts: arrays().concatenate(parts), self, others)


class Moments(NamedTuple):
    """Weighted sums over the failures that each component accounts for."""

    mass: Array
    squared_weights: Array
    first: Array
    within: Array
    radius: Array  # of |u|²

    @classmethod
    def of(cls, weights: Array, u: Array, basis: NdArray) -> "Moments":
        """From a weight for each component and point."""
        rank = basis.shape[1]
        within = (weights @ _products(basis, u).T).reshape(len(weights), rank, rank)
        mass, squared = weights.sum(axis=1), jnp.sum(weights**2, axis=1)
        return cls(mass, squared, weights @ u.T, within, weights @ _squares(u))


def _squares(u: Array) -> Array:
    return computed_once(column_sums(u * u))


def _within(basis: NdArray, u: Array) -> NdArray:
    return u if basis.shape[0] == basis.shape[1] else basis.T @ u


def _products(basis: NdArray, u: Array) -> NdArray:
    y = _within(basis, u)
    return (y[:, None] * y).reshape(-1, u.shape[1])


class Mixture(PointSampler):
    """Importance sampling. Build one with ``defended``. A square basis must be the identity."""

    basis: NdArray
    components: Components
    boundaries: Array  # between the components, as standard normal variables
    # The coefficients of log(share * density / φ) in 1, u, |u|², and the products within the subspace.
    constant: Array
    linear: Array
    radial: Array
    quadratic: Array
    reference: Array
    bound: Array
    learns: bool = static()

    failing_share: ClassVar[float] = 0.5

    @property
    def log_unit(self) -> Numeric:
        return self.reference

    @property
    def largest_weight(self) -> Numeric:
        return self.bound

    @property
    def staged(self) -> bool:  # type: ignore[override]
        return self.learns

    def block_size(self, margin: Margin) -> int:
        return margin.block_size(1024, max(self.quadratic.shape))

    def points(self, samples: Array, dimension: int) -> Array:
        rank = self.basis.shape[1]
        rows = normal_rows(self.key, samples, dimension + 1)
        z, chosen = rows[:-1], jnp.searchsorted(self.boundaries, rows[-1], method="scan_unrolled")
        _, means, factors, scales = self.components
        u = means.T[:, chosen] + scales[chosen] * z
        if rank:
            excess = (factors - scales[:, None, None] * jnp.eye(rank)).T
            change = column_sums(excess[..., chosen] * _within(self.basis, z)[:, None])
            u += _within(self.basis.T, change)
        return computed_once(u)

    def _parts(self, u: Array, rows: Array | slice = slice(None)) -> Array:
        """Share times density over φ for some components, in units of the inverse weight."""
        logs = self.constant[rows, None] + self.linear[rows] @ u + self.radial[rows, None] * _squares(u)
        if self.basis.shape[1]:
            logs += self.quadratic[rows] @ _products(self.basis, u)
        return arrays().exp(arrays().clip(logs + self.reference, -_LARGEST_LOG, _LARGEST_LOG))

    def weights(self, u: Array) -> Array:
        if self.learns:
            return 1 / column_sums(self._parts(u))
        # Most places for design points are empty, so only the filled ones are visited, a few at a time.
        count = len(self.constant)
        filled = jnp.max(jnp.arange(1, count) * (self.components.shares[:-1] > 0))

        def add(group: Array, total: Array) -> Array:
            places = group * _GROUP + jnp.arange(_GROUP) - 1  # the defensive one comes first
            parts = self._parts(u, jnp.minimum(places, count - 1))
            return total + column_sums(jnp.where(places[:, None] < filled, parts, 0.0))

        return 1 / lax.fori_loop(0, filled // _GROUP + 1, add, jnp.zeros(u.shape[1]))

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Array) -> tuple[Terms, object]:
        u = self.points(samples, margin.dimension)
        terms = self.terms_at(margin, u)
        if not self.learns:
            return terms, None
        shares = self._parts(u) * self.weights(u)
        return terms, Moments.of(shares * jnp.where(live, terms.value, 0.0), u, self.basis)

    def no_other_sums(self, margin: Margin) -> Moments | None:
        dimension, rank = self.basis.shape
        shapes = (), (), (dimension,), (rank, rank), ()
        return Moments(*(arrays().zeros((len(self.constant), *s)) for s in shapes)) if self.learns else None


def defended(
    key: KeyWords,
    basis: NdArray,
    components: Components,
    defence: Numeric,
    log_pf: Numeric,
    learns: bool = False,
) -> Mixture:
    """The mixture with a last component that bounds every weight (Hesterberg, 1995).

    That one has the share ``defence``. It lies on the origin and is as wide as a typical failure is far,
    so in few dimensions it also reaches regions that the others miss.
    """
    xp, (dimension, rank) = arrays(), basis.shape
    shares = components.shares / components.shares.sum()
    width = xp.sqrt(1 + shares @ xp.sum(components.means**2, axis=1) / dimension)
    last = Components.round(xp.ones(1) * defence, xp.zeros((1, dimension)), rank, width)
    components = components._replace(shares=(1 - defence) * shares).followed_by(last)
    shares, means, factors, scales = components

    linear, excess = means / scales[:, None] ** 2, factors
    constant = xp.log(shares) - (dimension - rank) * xp.log(scales)
    if rank:
        inverse = xp.linalg.inv(factors)
        excess = inverse.mT @ inverse - xp.eye(rank) / scales[:, None, None] ** 2
        linear += xp.einsum("kij,kj->ki", excess, means @ basis) @ basis.T
        constant -= xp.log(xp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    return Mixture(
        key,
        basis,
        components,
        boundaries=special().ndtri(xp.minimum(xp.cumsum(shares)[:-1], 1.0)),
        constant=constant - xp.sum(linear * means, axis=1) / 2,
        linear=linear,
        radial=(1 - scales**-2) / 2,
        quadratic=-excess.reshape(len(means), -1) / 2,
        reference=xp.asarray(log_pf, float),
        bound=xp.where(width == 1, 1.0, width**dimension / defence),
        learns=learns,
    )
