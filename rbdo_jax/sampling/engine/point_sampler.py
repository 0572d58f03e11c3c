"""Samplers that spend one call on each point: ``Pf = E[1(g(u) <= 0) φ(u) / q(u)]``, for ``u`` from ``q``."""

import jax.numpy as jnp
from jax import Array

from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.sampling.engine.loop import Sampler
from rbdo_jax.sampling.engine.pf_derivatives import Flux, flux_of_failures
from rbdo_jax.sampling.engine.running_sums import Terms
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.random.philox import normal_rows


class PointSampler(Sampler):
    """A subclass gives ``points`` and ``weights``, and ``largest_weight`` if that is above 1."""

    def points(self, samples: Array, dimension: int) -> Array:
        """A column in standard normal space for each numbered sample. By default ``q`` is φ itself."""
        return normal_rows(self.key, samples, dimension)

    def weights(self, u: Array) -> Array | float:
        """``φ(u) / q(u)`` for each column, in units of ``exp(log_unit)``."""
        return 1.0

    def terms_at(self, margin: Margin, u: Array) -> Terms:
        raw = computed_once(margin(u))
        value, nan = jnp.where(margin.resolved(raw) <= 0, self.weights(u), 0.0), jnp.isnan(raw)
        return Terms(value, 1.0, nan, jnp.where(nan, value, 0.0))

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Array) -> tuple[Terms, object]:
        return self.terms_at(margin, self.points(samples, margin.dimension)), None

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        u = self.points(samples, margin.dimension)
        weights = jnp.where(live, self.terms_at(margin, u).value, 0.0)
        return flux_of_failures(margin, self.key, samples, weights, lambda chosen: u[:, chosen])
