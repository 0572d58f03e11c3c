"""Unweighted samples: independent ones, and independent repeats of an even point set."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.sampling.engine.loop import Sampler
from rbdo_jax.sampling.engine.pf_derivatives import Flux, flux_of_failures
from rbdo_jax.sampling.engine.running_sums import Terms
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.random.philox import normal_rows, substream
from rbdo_kernels.random.point_sets import PointSet
from rbdo_kernels.special.normal import rough_ndtri
from rbdo_kernels.tracing.pytree import static


class Crude(Sampler):
    """The samples of ``monte_carlo``."""

    blocks_per_task: ClassVar[int] = 32
    # Failures may be rare, and their paths are followed in batches.
    blocks_per_flux: ClassVar[int] = 16

    def block_size(self, margin: Margin) -> int:
        return margin.block_size(4096)

    def points(self, samples: Array, dimension: int) -> Array:
        return normal_rows(self.key, samples, dimension)

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Any) -> tuple[Terms, None]:
        raw = computed_once(margin(self.points(samples, margin.dimension)))
        return Terms.of_points(raw, margin.resolved(raw) <= 0, 1.0), None

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        blocks = samples.reshape(self.blocks_per_flux, -1)
        failing = lax.map(lambda block: self.terms(margin, block, live, None)[0].value, blocks).ravel()
        return flux_of_failures(
            margin, self.key, samples, failing * live, lambda at: self.points(samples[at], margin.dimension)
        )


class Repeats(Crude):
    """Repeat ``r`` of the point set has the samples from ``r * pitch``. No block holds two repeats."""

    size: Array
    pitch: Array
    point_set: PointSet = static()

    blocks_per_task: ClassVar[int] = 8
    blocks_per_flux: ClassVar[int] = 1

    def points(self, samples: Array, dimension: int) -> Array:
        repeat = samples[0] // self.pitch
        cube = self.point_set(
            substream(self.key, repeat), samples - repeat * self.pitch, self.size, dimension
        )
        return computed_once(rough_ndtri(computed_once(jnp.clip(cube, 1e-15, 1 - 1e-15))))

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        return super().flux(margin, samples, live & (samples % self.pitch < self.size))
