"""Importance sampling with an inflated variance. Copy this file to add a sampler.

The samples are ``u = s z`` for a standard normal ``z``. In ``n`` dimensions each has the weight
``φ(u) / q(u) = sⁿ exp(-|u|² (1 - 1/s²) / 2)``. It needs no design point, and suits only a few inputs.
"""

from typing import Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, Real
from rbdo_jax.checks import finite, require, scalar
from rbdo_jax.model.model import Model
from rbdo_jax.sampling.engine.point_sampler import PointSampler
from rbdo_jax.sampling.engine.request import SamplingOptions, read_request, sample_from, sampling_method
from rbdo_jax.sampling.engine.result import SamplingResult


class Inflated(PointSampler):
    """Standard normal points, stretched by ``scale``."""

    scale: Real
    weight_at_origin: Real

    @property
    def largest_weight(self) -> Real:
        return self.weight_at_origin

    def points(self, samples: Array, dimension: int) -> Array:
        return super().points(samples, dimension) * self.scale

    def weights(self, u: Array) -> Array:
        return jnp.exp(-jnp.sum(u**2, axis=0) * (1 - self.scale**-2) / 2) * self.weight_at_origin


@sampling_method
def inflated_sampling(
    model: Model, design: Design = None, *, scale: ArrayLike = 2.0, **options: Unpack[SamplingOptions]
) -> SamplingResult:
    """The failure probability of any system, from samples whose standard deviation is ``scale``.

    Args:
        scale: At least 1. The best is a little above β over the square root of the number of inputs.
        **options: As for ``importance_sampling``.
    """
    request = read_request(model, design, options)
    width = finite(scalar(scale, "scale"), "scale")
    width = require(width, width >= 1, "scale must be at least 1")
    sampler = Inflated(request.key, width, width**request.bound.layout.dimension)
    return sample_from(sampler, request, ranked=False)
