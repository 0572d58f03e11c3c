"""The loop that runs every sampler. It owns the sample size, the budget of calls, and the blocks.

For a target it samples in rounds, each of which grows the sample by about ``(cov / target_cov)²``.
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Flag, KeyWords, NdArray, Numeric
from rbdo_jax.checks import ModelError, count, positive, require, scalar
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.execution.tasks import Watcher, Work, add_up
from rbdo_jax.runtime import progress
from rbdo_jax.sampling.engine.running_sums import NONE_SEEN, Estimate, Tally, Terms, judge
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.backend import control_flow
from rbdo_kernels.backend.dispatch import staged_jit, throughput_jit
from rbdo_kernels.tracing.pytree import Struct

if TYPE_CHECKING:
    from rbdo_jax.sampling.engine.pf_derivatives import Flux

_DEFAULT_COV = 0.05
# A run for a target also waits for this unevenness, or it would stop just before a heavy term arrives.
_SETTLED = 0.1
# A sampler's own work takes the interpreter about 4 µs a call, and the compiler about 4 s.
_MOST_INTERPRETED = 2**20
_COST = np.isin(Tally._fields, ["calls", "cut_short"])
# The fields of a ``Tally`` as one array, and the sampler's other sums.
Tallied = tuple[NdArray, object]


class Plan(NamedTuple):
    """When a run stops. Either ``n`` or ``target_cov`` is infinite."""

    n: Numeric
    target_cov: Numeric
    max_calls: Numeric

    @property
    def valid(self) -> Flag:
        return ~control_flow.arrays().isnan(self.n + self.target_cov + self.max_calls)

    def less(self, spent: Numeric, able: Flag = True) -> "Plan":
        """The plan after some calls were spent. It has no calls left unless it is ``able`` to go on."""
        xp = control_flow.arrays()
        return self._replace(max_calls=xp.where(able, xp.maximum(self.max_calls - spent, 0), 0.0))

    @classmethod
    def until(cls, target_cov: Numeric, max_calls: Numeric) -> "Plan":
        return cls(np.float64(np.inf), target_cov, max_calls)


def read_plan(n: object, target_cov: object, max_calls: object, default_calls: float) -> Plan:
    """The checked options that say when to stop."""
    most = None if max_calls is None else count(max_calls, "max_calls")
    if n is None:
        target = scalar(_DEFAULT_COV if target_cov is None else target_cov, "target_cov")
        return Plan.until(positive(target, "target_cov"), np.float64(default_calls) if most is None else most)
    if target_cov is not None:
        raise ModelError("Give n or target_cov, not both. To limit the work for a target, use max_calls.")
    n, unlimited = count(n, "n"), np.float64(np.inf)
    if most is None:
        return Plan(n, unlimited, unlimited)
    return Plan(require(n, n <= most, "n must not exceed max_calls"), unlimited, most)


class Sampler(Struct):
    """A rule that gives one term for each numbered sample. Pf is their mean times ``exp(log_unit)``."""

    key: KeyWords

    first_round: ClassVar[int] = 1000
    blocks_per_task: ClassVar[int] = 8  # more cost less to dispatch, but share less evenly among cores
    blocks_per_flux: ClassVar[int] = 1
    # A first guess of the calls for each sample. Unless it is 1, a round leaves room for a worse case.
    typical_calls: ClassVar[int] = 1
    # About how many of its samples fail, however small Pf is.
    failing_share: ClassVar[float] = 0.0
    most_uneven: ClassVar[float] = 0.5  # above this ``Tally.unevenness``, the error is not trusted
    # Whether it runs as fast with the options that compile sooner.
    staged: ClassVar[bool] = True

    @property
    def log_unit(self) -> Numeric:
        return 0.0

    @property
    def largest_weight(self) -> Numeric:
        """A bound on a sample's term, as a probability."""
        return 1.0

    @property
    def stride(self) -> int:
        """Sample sizes are multiples of this."""
        return 1

    def informed(self, pf: Numeric, target_cov: Numeric) -> "Sampler":
        """The sampler for a later round, once Pf is known to be near ``pf``."""
        return self

    def least_cov(self, n: Numeric) -> Numeric:
        """An error that remains even if all terms are equal."""
        return 1 / n

    def block_size(self, margin: Margin) -> int:
        """The samples that are evaluated together."""
        return margin.block_size(1024)

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Array) -> tuple[Terms, object]:
        """The terms of a block, at most ``allowance`` calls each, and any other sums over the live ones."""
        raise NotImplementedError

    def no_other_sums(self, margin: Margin) -> object:
        """Zeros in the form of those other sums."""
        return None

    def flux(self, margin: Margin, samples: Array, live: Array) -> "Flux":
        """What a block adds to the derivative of Pf."""
        raise NotImplementedError

    def tally(self, margin: Margin, start: Numeric, stop: Numeric, each: Numeric, watch: Watcher) -> Tallied:
        """``tally_range`` on all cores or devices, with at most ``each`` calls for a sample."""
        block = self.block_size(margin)
        shared = self, margin, control_flow.arrays().asarray(each, np.float64)
        calls = stop * self.typical_calls  # of the whole run, whose rounds may each be short
        is_short = margin.is_short(calls) and bool(calls <= _MOST_INTERPRETED)
        work = Work(start, stop, block, self.blocks_per_task * block, margin.machine.devices, is_short)
        return add_up(_COMPILED[self.staged], shared, work, self, watch)

    def next_size(self, margin: Margin, tally: Tally, plan: Plan) -> Numeric:
        """The sample size to reach next. It stays the same when the run is over."""
        xp, n, stride = control_flow.arrays(), tally.n, self.stride
        wanted = xp.where(n == 0, self.first_round, n * _growth(self, margin, tally, plan.target_cov))
        each = xp.where(n == 0, self.typical_calls, 2 * tally.calls / xp.maximum(n, 1))
        room = (plan.max_calls - tally.calls) / (1 if self.typical_calls == 1 else each)
        wanted = xp.minimum(xp.ceil(wanted / stride) * stride, n + xp.floor(room / stride) * stride)
        fixed = xp.where(plan.max_calls >= plan.n, xp.ceil(plan.n / stride) * stride, 0)
        size = xp.where(xp.isfinite(plan.n), fixed, wanted)
        return xp.where((size > n) & (tally.cut_short == 0), size, n)


def tally_range(
    sampler: Sampler, margin: Margin, allowance: Array, start: Array, stop: Array
) -> tuple[Array, Any]:
    """The tally of the samples ``start <= i < stop``, and the sampler's other sums."""
    size = sampler.block_size(margin)

    def add_block(block: Array, sums: tuple[Tally, object]) -> tuple[Tally, object]:
        samples = start + block * size + jnp.arange(size)
        terms, others = sampler.terms(margin, margin.padded(samples, stop), samples < stop, allowance)
        powers = terms._replace(value=computed_once(terms.value)).powers()
        live = Tally(*(jnp.where(samples < stop, leaf, 0.0) for leaf in powers))
        return jax.tree.map(jnp.add, sums, (live, others))

    nothing = Tally(*[jnp.zeros(size)] * len(Tally._fields)), sampler.no_other_sums(margin)
    tally, others = lax.fori_loop(0, (stop - start + size - 1) // size, add_block, nothing)
    return jnp.stack(tally).sum(axis=1), others


_COMPILED = {True: staged_jit(tally_range), False: throughput_jit(tally_range)}


def _hidden_share(margin: Margin, tally: Tally) -> Numeric:
    xp = control_flow.arrays()
    return xp.isnan(control_flow.fetch(margin.nan_rule)) * tally.hidden / xp.maximum(tally.first, 1e-300)


def estimate_of(sampler: Sampler, margin: Margin, tally: Tally, plan: Plan) -> Estimate:
    xp = control_flow.arrays()
    n = xp.maximum(tally.n, 1)
    cov = tally.cov(sampler.least_cov(n))
    hidden = _hidden_share(margin, tally)
    pf = xp.exp(sampler.log_unit) * tally.first / n
    code = judge(tally, cov, hidden, sampler.most_uneven, plan.target_cov)
    ceiling = xp.minimum(NONE_SEEN * sampler.largest_weight / n, 1.0)
    counts = tally.n, tally.ess, tally.n_nan, tally.calls, xp.zeros(())
    return Estimate(xp.where(pf > 1 - 1e-12, 1.0, pf), cov, *tally.shape(), ceiling, hidden, code, *counts)


def _growth(sampler: Sampler, margin: Margin, tally: Tally, target_cov: Numeric) -> Numeric:
    """The factor by which a run for a target should grow. It is 1 when the run is over."""
    xp, unevenness = control_flow.arrays(), tally.unevenness
    cov = tally.cov(sampler.least_cov(xp.maximum(tally.n, 1)))
    shortfall = xp.maximum((cov / xp.minimum(target_cov, 1e300)) ** 2, unevenness / _SETTLED)
    spoilt = (_hidden_share(margin, tally) > 0.3 * xp.minimum(cov, 1)) & (tally.n_nan > 10)
    # A rough cov must not commit the run to far more samples than it needs, nor a fine one to many rounds.
    surely = xp.minimum(shortfall * (1 - 1.5 * xp.sqrt(unevenness)), 64)
    growth = xp.maximum(surely, xp.minimum(1.03 * shortfall, 1.4))
    growth = xp.where(tally.ess < 10, xp.minimum(1.03 * shortfall, 4), growth)
    return xp.where((shortfall <= 1) | spoilt, 1.0, growth)


class Sums(NamedTuple):
    """All that a run has gathered."""

    tally: Tally
    others: Any  # in the form of the sampler's ``no_other_sums``


def no_sums(sampler: Sampler, margin: Margin) -> Sums:
    return Sums(Tally.empty(), sampler.no_other_sums(margin))


def gather(sampler: Sampler, margin: Margin, plan: Plan, sums: Sums | None = None) -> Sums:
    """Sample until the plan is met, from the start or onwards from ``sums``."""
    xp = control_flow.arrays()

    def with_next_size(sums: Sums) -> tuple[Sums, Numeric]:
        return sums, sampler.next_size(margin, sums.tally, plan)

    def so_far(tally: Tally) -> str:
        estimate = estimate_of(sampler, margin, tally, plan)
        return progress.estimate(estimate.pf, estimate.cov)

    def one_round(state: tuple[Sums, Numeric]) -> tuple[Sums, Numeric]:
        # Under vmap the entries that have finished run too, with nothing to do.
        (old, others), size = state
        allowance = (plan.max_calls - old.calls) / xp.maximum(size - old.n, 1)
        pf = xp.exp(sampler.log_unit) * old.first / xp.maximum(old.n, 1) * (old.ess > 10)

        def watch(done: int, sums: Tallied) -> None:
            progress.show("samples", done, size, lambda: so_far(Tally(*np.stack(old) + sums[0])))

        new, more = sampler.informed(pf, plan.target_cov).tally(margin, old.n, size, allowance, watch)
        # A round that ran out of calls half way is biased, so only its cost counts.
        kept = xp.where(Tally(*new).cut_short > 0, new * _COST, new)
        return with_next_size(Sums(Tally(*(xp.stack(old) + kept)), jax.tree.map(xp.add, others, more)))

    start = with_next_size(no_sums(sampler, margin) if sums is None else sums)
    return control_flow.while_loop(lambda state: state[1] > state[0].tally.n, one_round, start)[0]


def run(sampler: Sampler, margin: Margin, plan: Plan, sums: Sums | None = None) -> tuple[Estimate, Sums]:
    """``gather``, and the estimate that the sums support."""
    sums = gather(sampler, margin, plan, sums)
    return estimate_of(sampler, margin, sums.tally, plan), sums
