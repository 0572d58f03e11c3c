"""Quadrature rules, which replace one input by a few weighted values: ``E[h(X)] ≈ Σ w_i h(x_i)``."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Real
from rbdo_jax.probability.marginals.discrete import Discrete
from rbdo_jax.probability.marginals.distribution import Distribution, log_tails
from rbdo_kernels.special.normal import log_ndtr


class Nodes(NamedTuple):
    """The nodes make the first axis, and the input's elements the rest."""

    values: Array
    weights: Array
    stand_ins: Array  # each node's own index; for a dropped one, that of the nearest that was kept
    gaps: Array  # the input's true probability before, between and after the nodes; 0 if it is discrete


def _column(values: Array | np.ndarray, distribution: Distribution) -> Array:
    shape = distribution.shape_of_input
    return jnp.broadcast_to(jnp.reshape(values, (-1,) + (1,) * len(shape)), (len(values), *shape))


def _gaps(log_below: Array, log_above: Array) -> Array:
    below, above = jnp.exp(log_below), jnp.exp(log_above)
    between = jnp.where(below[1:] < 0.5, below[1:] - below[:-1], above[:-1] - above[1:])
    return lax.stop_gradient(jnp.concatenate([below[:1], between, above[-1:]]))


def equal_steps(distribution: Distribution, points: int, span: Real) -> Nodes:
    """Equal steps over ``mean ± span * std``, weighted by the density (Chikata and Kobori)."""
    steps = (np.arange(points) - (points - 1) / 2) * 2 * span / max(points - 1, 1)
    values = distribution.mean + distribution.std * _column(steps, distribution)
    kept = jnp.isfinite(lax.stop_gradient(distribution).logpdf(lax.stop_gradient(values)))
    own = _column(np.arange(points), distribution)
    stand_ins = jnp.clip(own, kept.argmax(axis=0), points - 1 - kept[::-1].argmax(axis=0))
    values = jnp.take_along_axis(values, stand_ins, axis=0)
    density = jnp.where(kept, distribution.pdf(values), 0.0)
    return Nodes(values, density / density.sum(axis=0), stand_ins, _gaps(*log_tails(distribution, values)))


def gauss(distribution: Distribution, points: int, span: Real) -> Nodes:
    """Gauss-Hermite nodes in standard normal space. ``span`` is not used."""
    places, masses = np.polynomial.hermite_e.hermegauss(points)
    u, weights, own = (_column(v, distribution) for v in (places, masses / masses.sum(), np.arange(points)))
    return Nodes(distribution.from_normal(u), weights, own, _gaps(log_ndtr(u), log_ndtr(-u)))


def own_values(distribution: Discrete) -> Nodes:
    count = len(distribution.values)
    return Nodes(distribution.values, distribution.probabilities, jnp.arange(count), jnp.zeros(count + 1))
