"""The loop that runs a sampler. It owns the sample size, the budget, and the blocks."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.probability.checks import ModelError, count, positive, require, scalar
from rbdo_jax.sampling.margin import Margin
from rbdo_jax.sampling.tally import NONE_SEEN, Estimate, Tally, Terms, judge
from rbdo_kernels import flow
from rbdo_kernels.blocks import computed_once
from rbdo_kernels.dispatch import is_ordinary_code, staged_jit, threaded_map
from rbdo_kernels.pytree import Struct

DEFAULT_COV = 0.05
# A run for a target goes on until this holds too, or it would stop just before a heavy term arrives.
_SETTLED = 0.1


class Plan(NamedTuple):
    """When a run stops. Either ``n`` or ``target_cov`` is infinite."""

    n: Any
    target_cov: Any
    max_calls: Any

    @property
    def valid(self) -> Any:
        return ~flow.arrays().isnan(self.n + self.target_cov + self.max_calls)

    def less(self, spent: Any, able: Any = True) -> "Plan":
        """The plan after some calls were spent. It has no calls left unless it is ``able`` to go on."""
        xp = flow.arrays()
        return self._replace(max_calls=xp.where(able, xp.maximum(self.max_calls - spent, 0), 0.0))

    @classmethod
    def until(cls, target_cov: Any, max_calls: Any) -> "Plan":
        return cls(np.float64(np.inf), target_cov, max_calls)


def read_plan(n: Any, target_cov: Any, max_calls: Any, default_max_calls: float) -> Plan:
    """Checked options."""
    most = None if max_calls is None else count(max_calls, "max_calls")
    if n is None:
        target = scalar(DEFAULT_COV if target_cov is None else target_cov, "target_cov")
        return Plan.until(
            positive(target, "target_cov"), np.float64(default_max_calls) if most is None else most
        )
    if target_cov is not None:
        raise ModelError(
            "Give n= or target_cov=, not both. To limit the work for target_cov, use max_calls=."
        )
    n, unlimited = count(n, "n"), np.float64(np.inf)
    if most is None:
        return Plan(n, unlimited, unlimited)
    return Plan(require(n, n <= most, "n must not exceed max_calls"), unlimited, most)


class Sampler(Struct):
    """A rule that gives one term for each numbered sample. Pf is their mean times ``exp(log_unit)``."""

    key: Array

    first_round: ClassVar[int] = 1000
    blocks_per_task: ClassVar[int] = 16
    blocks_per_flux: ClassVar[int] = 1
    # A first guess of the calls for each sample. Unless it is 1, a round leaves room for a worse case.
    typical_calls: ClassVar[int] = 1
    most_uneven: ClassVar[float] = 0.5

    @property
    def log_unit(self) -> Any:
        return 0.0

    @property
    def largest_weight(self) -> Any:
        """A bound on a sample's term, as a probability."""
        return 1.0

    @property
    def stride(self) -> int:
        """Sample sizes are multiples of this."""
        return 1

    def least_cov(self, n: Any) -> Any:
        """An error that remains even if all terms are equal."""
        return 1 / n

    def block_size(self, margin: Margin) -> int:
        raise NotImplementedError

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Array) -> tuple[Terms, Any]:
        """The terms of a block, at most ``allowance`` calls each, and any other sums over the live ones."""
        raise NotImplementedError

    def no_other_sums(self, margin: Margin) -> Any:
        """Zeros in the form of those other sums."""
        return None

    def flux(self, margin: Margin, samples: Array, live: Array) -> Any:
        """The ``slopes.Flux`` of a block."""
        raise NotImplementedError


@staged_jit
def tally_range(
    sampler: Sampler, margin: Margin, start: Array, stop: Array, allowance: Array
) -> tuple[Array, Any]:
    """The tally of the samples ``start <= i < stop``, and the sampler's other sums."""
    size = sampler.block_size(margin)

    def add_block(block: Array, sums: tuple[Tally, Any]) -> tuple[Tally, Any]:
        samples = start + block * size + jnp.arange(size)
        terms, others = sampler.terms(margin, samples, samples < stop, allowance)
        powers = terms._replace(value=computed_once(terms.value)).powers()
        live = Tally(*(jnp.where(samples < stop, leaf, 0.0) for leaf in powers))
        return jax.tree.map(jnp.add, sums, (live, others))

    nothing = Tally(*[jnp.zeros(size)] * len(Tally._fields)), sampler.no_other_sums(margin)
    tally, others = lax.fori_loop(0, (stop - start + size - 1) // size, add_block, nothing)
    return jnp.stack(tally).sum(axis=1), others


def tally_on_threads(sampler: Sampler, margin: Margin, start: Any, stop: Any, allowance: Any) -> Any:
    """``tally_range``, on all cores if it is called from ordinary code."""
    if not is_ordinary_code():
        ends = (jnp.asarray(end).astype(jnp.int64) for end in (start, stop))
        return tally_range(sampler, margin, *ends, jnp.asarray(allowance, jnp.float64))
    start, stop, step = int(start), int(stop), sampler.blocks_per_task * sampler.block_size(margin)

    def tasks() -> Iterator[tuple[np.int64, np.int64]]:
        firsts = range(start, max(stop, start + 1), step)
        return ((np.int64(first), np.int64(min(first + step, stop))) for first in firsts)

    total = None
    for part in threaded_map(
        lambda task: tally_range(sampler, margin, *task, np.float64(allowance)), tasks()
    ):
        part = jax.tree.map(np.asarray, part)
        total = part if total is None else jax.tree.map(np.add, total, part)
    return total


def estimate_of(sampler: Sampler, margin: Margin, tally: Tally, plan: Plan) -> Estimate:
    """What a tally says."""
    xp = flow.arrays()
    n = xp.maximum(tally.n, 1)
    cov = tally.cov(sampler.least_cov(n))
    hidden = xp.where(
        xp.isnan(flow.fetch(margin.nan_rule)), tally.hidden / xp.maximum(tally.first, 1e-300), 0
    )
    pf = xp.exp(sampler.log_unit) * tally.first / n
    code = judge(tally, cov, hidden, sampler.most_uneven, plan.target_cov)
    ceiling = xp.minimum(NONE_SEEN * sampler.largest_weight / n, 1.0)
    counts = tally.n, tally.ess, tally.n_nan, tally.calls, xp.zeros(())
    return Estimate(xp.where(pf > 1 - 1e-12, 1.0, pf), cov, tally.freedom, ceiling, hidden, code, *counts)


def _next_size(sampler: Sampler, margin: Margin, tally: Tally, plan: Plan) -> Any:
    """The sample size to reach next. It stays the same when the run is over."""
    xp, n, stride = flow.arrays(), tally.n, sampler.stride
    estimate = estimate_of(sampler, margin, tally, plan)
    # A rough early cov must not commit the run to far more samples than it needs.
    shortfall = xp.maximum(
        (estimate.cov / xp.minimum(plan.target_cov, 1e300)) ** 2, tally.unevenness / _SETTLED
    )
    spoilt = (estimate.hidden > 0.3 * xp.minimum(estimate.cov, 1)) & (tally.n_nan > 10)
    wanted = xp.where((shortfall <= 1) | spoilt, n, n * xp.clip(shortfall, 1.05, 4.0))
    wanted = xp.ceil(xp.where(n == 0, sampler.first_round, wanted) / stride) * stride

    each = xp.where(n == 0, sampler.typical_calls, 2 * tally.calls / xp.maximum(n, 1))
    room = (plan.max_calls - tally.calls) / (1 if sampler.typical_calls == 1 else each)
    wanted = xp.minimum(wanted, n + xp.floor(room / stride) * stride)
    fixed = xp.where(plan.max_calls >= plan.n, xp.ceil(plan.n / stride) * stride, 0)
    size = xp.where(xp.isfinite(plan.n), fixed, wanted)
    return xp.where((size > n) & (tally.cut_short == 0), size, n)


class Sums(NamedTuple):
    """All that a run has gathered."""

    tally: Tally
    others: Any


def no_sums(sampler: Sampler, margin: Margin) -> Sums:
    """The sums before the first sample."""
    return Sums(Tally.empty(), sampler.no_other_sums(margin))


def run(sampler: Sampler, margin: Margin, plan: Plan, sums: Sums | None = None) -> tuple[Estimate, Sums]:
    """Sample until the plan is met, from the start or onwards from ``sums``."""
    xp = flow.arrays()

    def one_round(sums: Sums) -> Sums:
        # Under vmap the entries that have finished run too, with nothing to do.
        done, size = sums.tally.n, _next_size(sampler, margin, sums.tally, plan)
        allowance = (plan.max_calls - sums.tally.calls) / xp.maximum(size - done, 1)
        tally, others = tally_on_threads(sampler, margin, done, size, allowance)
        tally = Tally(*tally)
        # A round that ran out of calls half way is biased, so only its cost counts.
        wasted = Tally.empty()._replace(calls=tally.calls, cut_short=tally.cut_short)
        return jax.tree.map(xp.add, sums, Sums(flow.choose(tally.cut_short > 0, wasted, tally), others))

    sums = flow.while_loop(
        lambda sums: _next_size(sampler, margin, sums.tally, plan) > sums.tally.n,
        one_round,
        no_sums(sampler, margin) if sums is None else sums,
    )
    return estimate_of(sampler, margin, sums.tally, plan), sums
