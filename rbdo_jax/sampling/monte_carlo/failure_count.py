"""Independent standard normal samples, and a count of their failures in constant memory."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Flag, KeyWords, NdArray, Numeric
from rbdo_jax.evaluation.fast_transform import FastInputs, fast_inputs, fuses
from rbdo_jax.evaluation.standard_space import Bound, StandardModel, opened
from rbdo_jax.evaluation.system_margin import Margin, block_size
from rbdo_jax.execution.tasks import Watcher, Work, add_up
from rbdo_jax.model.failure_modes import ModeValues, system_fails
from rbdo_jax.sampling.engine.loop import Plan, Sampler, Tallied
from rbdo_jax.sampling.engine.pf_derivatives import Flux, flux_of_failures
from rbdo_jax.sampling.engine.point_sampler import PointSampler
from rbdo_jax.sampling.engine.running_sums import Tally
from rbdo_jax.sampling.monte_carlo.result import binomial_error, judged
from rbdo_kernels.backend import control_flow
from rbdo_kernels.backend.dispatch import by_back_end, throughput_jit
from rbdo_kernels.backend.host import traits_in
from rbdo_kernels.backend.sharding import Devices
from rbdo_kernels.random import philox
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import Struct, static

_BLOCKS_PER_TASK = 256  # about a million samples, which hide the cost of dispatching a task
# One accumulator holds both counts, which keeps the loop one kernel: failures below this, unknowns above.
_UNKNOWN = 2**32
_MAX_BLOCKS = 2**30  # so that neither count overflows


class Crude(PointSampler):
    """The samples of ``monte_carlo``."""

    blocks_per_task: ClassVar[int] = 32
    # Failures may be rare, and their paths are followed in batches.
    blocks_per_flux: ClassVar[int] = 16

    def block_size(self, margin: Margin) -> int:
        return margin.block_size(4096)

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        points = functools.partial(self.points, dimension=margin.dimension)
        blocks = samples.reshape(self.blocks_per_flux, -1)
        failing = lax.map(lambda block: self.terms_at(margin, points(block)).value, blocks).ravel()
        return flux_of_failures(margin, self.key, samples, failing * live, lambda at: points(samples[at]))


class Counter(Struct):
    """What the fused kernel needs. Without ``inputs`` it uses the model's exact transform."""

    margin: Margin
    inputs: FastInputs | None
    key: KeyWords

    def modes(self, samples: Array) -> ModeValues:
        """The modes' values for the numbered samples, which make the last axis."""
        model, single, inputs = self.margin.model, self.margin.machine.single, self.inputs
        layout, u = model.layout, list[Array]()
        # An array in the limit state splits the loop into kernels, and each would run the generator again.
        if inputs is not None and fuses(layout.shapes) and model.limit_state_is_scalar():
            pair = philox.single_normal_pair if single else philox.normal_pair
            for index in range((layout.dimension + 1) // 2):
                u += pair(self.key, samples, index)
            return self.margin.values(u[: layout.dimension], lambda own: inputs.at(own, layout))
        draw = philox.single_normal_rows if single else philox.normal_rows
        rows = draw(self.key, samples, layout.dimension)
        return self.margin.values(rows, None if inputs is None else lambda own: inputs.at(own, layout))


def _block_size(model: StandardModel, devices: Devices | None = None) -> int:
    return block_size(model.largest_array(), by_back_end(2**12, 2**14, devices), devices, cache=2**17)


def most_samples(model: StandardModel) -> int:
    """The longest range whose counts cannot overflow."""
    return _MAX_BLOCKS * _block_size(model)


@throughput_jit
def _count_range(counter: Counter, start: Array, stop: Array) -> Array:
    model = counter.margin.model
    size, system = _block_size(model, counter.margin.machine.devices), model.layout.system

    def classify(values: ModeValues) -> Array:
        surely = system_fails(system, jax.tree.map(lambda g: g <= 0, values))
        possibly = system_fails(system, jax.tree.map(lambda g: ~(g > 0), values))
        return jnp.where(surely, 1, jnp.where(possibly, _UNKNOWN, 0))

    def add_block(block: Array, tally: Array) -> Array:
        samples = start + block * size + jnp.arange(size)
        outcomes = jax.vmap(classify, in_axes=-1)(counter.modes(counter.margin.padded(samples, stop)))
        return tally + jnp.where(samples < stop, outcomes, 0)

    tally = lax.fori_loop(0, (stop - start + size - 1) // size, add_block, jnp.zeros(size, jnp.int64))
    return jnp.stack([jnp.sum(tally % _UNKNOWN), jnp.sum(tally // _UNKNOWN)])


class FailureCount(Sampler):
    """The samples of ``Crude``, counted by the fused kernel. ``chunk`` is the samples in a task."""

    bound: Bound
    chunk: int | None = static()

    first_round: ClassVar[int] = 4096

    def next_size(self, margin: Margin, tally: Tally, plan: Plan) -> Numeric:
        xp, n, nan_rule = control_flow.arrays(), tally.n, control_flow.fetch(margin.nan_rule)
        _, cov, spoilt = judged(tally.first, tally.n_nan, binomial_error(tally), nan_rule)
        # A rough early cov must not commit the run to far more samples than it needs.
        growth = xp.clip((cov / xp.minimum(plan.target_cov, 1e300)) ** 2, 1.05, 4.0)
        wanted = xp.where((cov <= plan.target_cov) | spoilt, n, xp.ceil(n * growth))
        first = xp.where(xp.isfinite(plan.n), plan.n, self.first_round)
        return xp.minimum(xp.where(n == 0, first, wanted), plan.max_calls)

    def tally(self, margin: Margin, start: Numeric, stop: Numeric, each: Numeric, watch: Watcher) -> Tallied:
        def as_tally(end: Numeric, counts: NdArray) -> Tallied:
            # Each term is 0 or 1, so the sums of all its powers are the same.
            n, hidden = end - start, counts[1] * ~(control_flow.fetch(margin.nan_rule) > 0)
            sums = n, *[counts[0] + hidden] * 4, n, counts[1], hidden, 0, 0
            return control_flow.arrays().array(sums, np.float64), None

        counts = self._count(margin, start, stop, lambda done, counts: watch(done, as_tally(done, counts)))
        return as_tally(stop, counts)

    def _count(self, margin: Margin, start: Numeric, stop: Numeric, watch: Watcher) -> NdArray:
        """How many samples surely fail, and for how many NaN hides whether they do."""
        devices = margin.machine.devices
        block = _block_size(margin.model, devices)
        is_short = is_eager_code() and margin.is_short(stop) and not margin.machine.traits.needs_compiling

        def counted(inputs: FastInputs | None, wanted: Flag) -> NdArray:
            if not control_flow.may_hold(wanted):
                return np.zeros(2, np.int64)
            end = control_flow.arrays().where(wanted, stop, start)
            work = Work(start, end, block, self.chunk or _BLOCKS_PER_TASK * block, devices, is_short)
            return add_up(_count_range, (Counter(margin, inputs, self.key),), work, self.key, watch)

        # The exact transform lets other methods reuse an external solver's runs, and a compiled model.
        if is_short or margin.model.layout.external or traits_in(jax.tree.structure(margin)).bulky:
            return counted(None, True)
        inputs: Any = opened(self.bound.with_transform(fast_inputs))
        if inputs.accurate is None:
            return counted(inputs, True)
        accurate = control_flow.fetch(inputs.accurate)
        return counted(inputs, accurate) + counted(None, ~accurate)
