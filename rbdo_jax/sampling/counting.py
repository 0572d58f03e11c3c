"""Counting the failures among a range of samples, in constant memory."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.core.modes import ModeValues, system_fails
from rbdo_jax.core.quick import QuickInputs, fuses
from rbdo_jax.core.standard import Bound, StandardModel
from rbdo_jax.execution.machine import Machine
from rbdo_jax.execution.tasks import Watcher, Work, add_up
from rbdo_jax.sampling.margin import Margin
from rbdo_jax.sampling.scores import padded
from rbdo_kernels import flow, philox
from rbdo_kernels.dispatch import by_back_end, latency_jit, throughput_jit
from rbdo_kernels.pytree import Struct, static
from rbdo_kernels.single import in_float32

_BLOCKS_PER_TASK = 256
# One accumulator holds both counts, which keeps the loop one kernel: failures below this, unknowns above.
_UNKNOWN = 2**32
_MAX_BLOCKS = 2**30


class Counter(Struct):
    """Without ``inputs`` it takes the model's own, exact map from scores."""

    model: StandardModel
    inputs: QuickInputs | None
    key: Array
    machine: Machine = static()

    def modes(self, samples: Array) -> ModeValues:
        """The modes' values for the numbered samples, which make the last axis."""
        layout, single = self.model.layout, self.machine.single
        scores: Any
        # An array in the limit state splits the loop into kernels, and each would run the generator again.
        if self.inputs is not None and fuses(layout.shapes) and self.model.limit_state_is_scalar():
            pair = philox.single_normal_pair if single else philox.normal_pair
            pairs = (pair(self.key, samples, index) for index in range((layout.dimension + 1) // 2))
            scores = [score for both in pairs for score in both][: layout.dimension]
        else:
            scores = (philox.single_normal_rows if single else philox.normal_rows)(
                self.key, samples, layout.dimension
            )
        evaluate = jax.vmap(self._modes_at, in_axes=-1, out_axes=-1)
        return in_float32(evaluate, scores) if single else evaluate(scores)

    def _modes_at(self, scores: Any) -> ModeValues:
        if self.inputs is None:
            return self.model.modes(scores)
        return self.model.modes_of_inputs(self.inputs.at(scores, self.model.layout))


_open = latency_jit(Bound.open)


def open_counter(margin: Margin, key: Array, quick: Bound) -> Counter:
    """An outside solver gets the exact map, so that other methods can reuse its runs."""
    return Counter(margin.model, None if margin.model.layout.outside else _open(quick), key, margin.machine)  # type: ignore[arg-type]


def block_size(model: StandardModel, devices: Any = None) -> int:
    """Samples evaluated together: enough to fill the machine, few enough to stay in its cache."""
    most, budget = by_back_end((2**12, 2**17), (2**20, 2**24), devices)
    return min(most, 1 << max(0, (budget // model.largest_array()).bit_length() - 1))


def most_samples(model: StandardModel) -> int:
    """The longest range whose counts cannot overflow."""
    return _MAX_BLOCKS * block_size(model)


@throughput_jit
def _count_range(counter: Counter, start: Array, stop: Array) -> Array:
    model = counter.model
    size, system = block_size(model, counter.machine.devices), model.layout.system

    def classify(values: ModeValues) -> Array:
        surely = system_fails(system, jax.tree.map(lambda g: g <= 0, values))
        possibly = system_fails(system, jax.tree.map(lambda g: ~(g > 0), values))
        return jnp.where(surely, 1, jnp.where(possibly, _UNKNOWN, 0))

    def add_block(block: Array, tally: Array) -> Array:
        samples = start + block * size + jnp.arange(size)
        outcomes = jax.vmap(classify, in_axes=-1)(counter.modes(padded(model, samples, stop)))
        return tally + jnp.where(samples < stop, outcomes, 0)

    tally = lax.fori_loop(0, (stop - start + size - 1) // size, add_block, jnp.zeros(size, jnp.int64))
    return jnp.stack([jnp.sum(tally % _UNKNOWN), jnp.sum(tally // _UNKNOWN)])


def count_failures(counter: Counter, start: Any, stop: Any, chunk: int | None, watch: Watcher) -> Any:
    """How many of the samples ``start <= i < stop`` fail, and for how many NaN hides whether they do."""
    devices = counter.machine.devices
    block = block_size(counter.model, devices)

    def counted(counter: Counter, wanted: Any) -> Any:
        if not flow.may_hold(wanted):
            return 0
        end = flow.arrays().where(wanted, stop, start)
        work = Work(start, end, block, chunk or _BLOCKS_PER_TASK * block, devices)
        return add_up(_count_range, (counter,), work, counter.key, watch)

    if counter.inputs is None or counter.inputs.accurate is None:
        return counted(counter, True)
    accurate = flow.fetch(counter.inputs.accurate)
    return counted(counter, accurate) + counted(counter._replace(inputs=None), ~accurate)
