"""Randomised quasi-Monte Carlo and stratified sampling.

The points of one set are not independent, so the standard error comes from ``R`` independent replicates,
as ``std(Pf_r) / √R``. Their loop is not ``loop.gather``, since a larger set replaces a smaller one.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Flag, KeyWords, Numeric
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.runtime import progress
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.pf_derivatives import Flux
from rbdo_jax.sampling.engine.running_sums import Tally
from rbdo_jax.sampling.monte_carlo.failure_count import Crude
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.backend.control_flow import arrays, choose, fetch, while_loop
from rbdo_kernels.random.philox import substream
from rbdo_kernels.random.point_sets import MAX_SIZE, PointSet
from rbdo_kernels.special.normal import rough_ndtri
from rbdo_kernels.tracing.pytree import static

_FIRST_SIZE = 256.0  # a power of 2 for Sobol' points, and small since a later round discards it


class Replicates(Crude):
    """Replicate ``r`` of the point set has the samples from ``r * pitch``. No block holds two of them."""

    size: Array
    pitch: Array
    point_set: PointSet = static()

    blocks_per_task: ClassVar[int] = 8
    blocks_per_flux: ClassVar[int] = 1

    def points(self, samples: Array, dimension: int) -> Array:
        number = samples[0] // self.pitch
        key, places = substream(self.key, number), samples - number * self.pitch
        cube = self.point_set(jnp.asarray(key), places, self.size, dimension)
        return computed_once(rough_ndtri(computed_once(jnp.clip(cube, 1e-15, 1 - 1e-15))))

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        return super().flux(margin, samples, live & (samples % self.pitch < self.size))


class Counts(NamedTuple):
    """Sums over the replicates of the last round."""

    size: Numeric  # of one replicate
    replicates: Numeric
    failures: Numeric
    squares: Numeric
    n_nan: Numeric
    n_calls: Numeric  # over all rounds

    @property
    def error(self) -> Numeric:
        """The standard error of ``failures``. The addition is for small counts that agree by luck."""
        xp = arrays()
        spread = xp.maximum(self.squares - self.failures**2 / xp.maximum(self.replicates, 1), 0)
        return xp.sqrt(spread * self.replicates / xp.maximum(self.replicates - 1, 1) + 2)

    def note(self) -> str:
        pf = self.failures / np.maximum(self.replicates * self.size, 1)
        return progress.estimate(pf, self.error / np.maximum(self.failures, 1))


def _sampler(margin: Margin, key: KeyWords, point_set: PointSet, points: Numeric) -> Replicates:
    xp, block = arrays(), Crude(key).block_size(margin)
    lengths = points, xp.ceil(points / block) * block
    size, pitch = (xp.asarray(xp.maximum(n, 1)).astype(np.int64) for n in lengths)
    return Replicates(substream(key, size), size, pitch, point_set)


def count_in_replicates(
    margin: Margin, key: KeyWords, plan: loop.Plan, least: Numeric, point_set: PointSet
) -> tuple[Counts, Replicates]:
    """Count failures in at least ``least`` replicates. For a target, larger sets replace smaller ones."""
    xp, doubts_nan = arrays(), arrays().isnan(fetch(margin.nan_rule))

    def next_shape(counts: Counts) -> tuple[Numeric, Numeric]:
        """The size and number of the replicates to reach next; the same when the run is over."""
        cov, done = counts.error / xp.maximum(counts.failures, 1e-300), counts.size * counts.replicates
        growth = xp.clip((cov / plan.target_cov) ** 1.5, 2.0, 16.0)
        size = xp.where(done == 0, _FIRST_SIZE, counts.size * 2 ** xp.ceil(xp.log2(growth)))
        room = plan.max_calls - counts.n_calls
        size = xp.minimum(xp.minimum(size, MAX_SIZE), xp.floor(room / least))
        shortfall = xp.clip((cov / plan.target_cov) ** 2 - 1, 0, 3)
        more = xp.minimum(xp.ceil(counts.replicates * shortfall), room // MAX_SIZE)
        # Once the sets can grow no larger, there are more of them.
        grows, size = size > counts.size, xp.where(size > counts.size, size, counts.size)
        replicates = xp.where(grows & (least > 0), least, counts.replicates + (size == MAX_SIZE) * more)
        spoilt = doubts_nan & (counts.n_nan > 0.3 * counts.error + 10)
        settled = (done > 0) & ((cov <= plan.target_cov) | spoilt)

        exact = xp.maximum(least, xp.ceil(plan.n / MAX_SIZE))
        shape = choose(xp.isfinite(plan.n), (xp.floor(plan.n / exact), exact), (size, replicates))
        return choose(settled | ~(plan.max_calls >= least), (counts.size, counts.replicates), shape)

    def one_round(counts: Counts) -> Counts:
        size, replicates = next_shape(counts)
        sampler, zero = _sampler(margin, key, point_set, size), xp.zeros(())

        def one_replicate(counts: Counts) -> Counts:
            start = counts.replicates * sampler.pitch

            def watch(*_: object) -> None:
                progress.show("samples", counts.replicates * size, replicates * size, counts.note)

            tally = Tally(*sampler.tally(margin, start, start + size, np.inf, watch)[0])
            more = Counts(zero, 1, tally.first, tally.first**2, tally.n_nan, size)
            return Counts(*map(xp.add, counts, more))

        fresh = Counts(size, zero, zero, zero, zero, counts.n_calls)
        start = choose(size == counts.size, counts, fresh)
        return while_loop(lambda counts: counts.replicates < replicates, one_replicate, start)

    def goes_on(counts: Counts) -> Flag:
        size, replicates = next_shape(counts)
        return size * replicates > counts.size * counts.replicates

    counts = while_loop(goes_on, one_round, Counts(*[xp.zeros(())] * len(Counts._fields)))
    return counts, _sampler(margin, key, point_set, counts.size)
