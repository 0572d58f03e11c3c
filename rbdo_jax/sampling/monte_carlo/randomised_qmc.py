"""Monte Carlo on even point sets. Their points are not independent, so the error comes from repeats."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.runtime import progress
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.running_sums import Tally
from rbdo_jax.sampling.monte_carlo.samplers import Repeats
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random.philox import substream
from rbdo_kernels.random.point_sets import MAX_SIZE, PointSet

_FIRST_SIZE = 256.0


class Counts(NamedTuple):
    """Sums over the repeats of the last round."""

    size: Any  # of one repeat
    repeats: Any
    failures: Any
    squares: Any
    n_nan: Any
    n_calls: Any  # over all rounds

    @property
    def error(self) -> Any:
        """The standard error of ``failures``. The addition is for small counts that agree by luck."""
        xp = control_flow.arrays()
        spread = xp.maximum(self.squares - self.failures**2 / xp.maximum(self.repeats, 1), 0)
        return xp.sqrt(spread * self.repeats / xp.maximum(self.repeats - 1, 1) + 2)

    def note(self) -> str:
        return progress.estimate(
            self.failures / max(self.repeats * self.size, 1), self.error / max(self.failures, 1)
        )


def _sampler(margin: Margin, key: Array, point_set: PointSet, size: Any) -> Repeats:
    xp = control_flow.arrays()
    block = Repeats(key, size, size, point_set).block_size(margin)
    size, pitch = (
        xp.asarray(xp.maximum(n, 1)).astype(np.int64) for n in (size, xp.ceil(size / block) * block)
    )
    return Repeats(substream(key, size), size, pitch, point_set)


def count_in_repeats(
    margin: Margin, key: Array, plan: loop.Plan, least: Any, point_set: PointSet
) -> tuple[Counts, Repeats]:
    """Count failures in at least ``least`` repeats. For a target, larger sets replace smaller ones."""
    xp, doubts_nan = control_flow.arrays(), control_flow.arrays().isnan(control_flow.fetch(margin.nan_rule))

    def next_shape(counts: Counts) -> tuple[Any, Any]:
        """The size and number of the repeats to reach next; the same when the run is over."""
        cov, done = counts.error / xp.maximum(counts.failures, 1e-300), counts.size * counts.repeats
        growth = xp.clip((cov / plan.target_cov) ** 1.5, 2.0, 16.0)
        size = xp.where(done == 0, _FIRST_SIZE, counts.size * 2 ** xp.ceil(xp.log2(growth)))
        room = plan.max_calls - counts.n_calls
        size = xp.minimum(xp.minimum(size, MAX_SIZE), xp.floor(room / least))
        more = xp.minimum(
            xp.ceil(counts.repeats * xp.clip((cov / plan.target_cov) ** 2 - 1, 0, 3)), room // MAX_SIZE
        )
        size, repeats = (
            xp.where(size > counts.size, size, counts.size),
            xp.where(size > counts.size, least, 0),
        )
        repeats = xp.where(repeats > 0, repeats, counts.repeats + (size == MAX_SIZE) * more)
        settled = (done > 0) & (
            (cov <= plan.target_cov) | (doubts_nan & (counts.n_nan > 0.3 * counts.error + 10))
        )

        exact = xp.maximum(least, xp.ceil(plan.n / MAX_SIZE))
        shape = control_flow.choose(xp.isfinite(plan.n), (xp.floor(plan.n / exact), exact), (size, repeats))
        return control_flow.choose(settled | ~(plan.max_calls >= least), (counts.size, counts.repeats), shape)

    def one_round(counts: Counts) -> Counts:
        size, repeats = next_shape(counts)
        sampler, zero = _sampler(margin, key, point_set, size), xp.zeros(())

        def one_repeat(counts: Counts) -> Counts:
            start = counts.repeats * sampler.pitch

            def watch(*_: Any) -> None:
                progress.show("samples", counts.repeats * size, repeats * size, counts.note)

            tally = Tally(*sampler.tally(margin, start, start + size, np.inf, watch)[0])
            more = Counts(zero, 1, tally.first, tally.first**2, tally.n_nan, size)
            return Counts(*map(xp.add, counts, more))

        fresh = Counts(size, zero, zero, zero, zero, counts.n_calls)
        return control_flow.while_loop(
            lambda counts: counts.repeats < repeats,
            one_repeat,
            control_flow.choose(size == counts.size, counts, fresh),
        )

    def goes_on(counts: Counts) -> Any:
        size, repeats = next_shape(counts)
        return size * repeats > counts.size * counts.repeats

    counts = control_flow.while_loop(goes_on, one_round, Counts(*[xp.zeros(())] * len(Counts._fields)))
    return counts, _sampler(margin, key, point_set, counts.size)
