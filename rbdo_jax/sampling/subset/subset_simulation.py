"""Subset simulation."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from rbdo_jax.checks import ModelError
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.execution.checkpoint_option import resumable
from rbdo_jax.model.model import Model
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.engine import loop, mcmc
from rbdo_jax.sampling.engine.pf_derivatives import Flux, flux_of_failures
from rbdo_jax.sampling.engine.request import hand_over, read_request, sample
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.engine.running_sums import Estimate, Terms
from rbdo_kernels.arrays.order_statistics import order_statistic, spread_over
from rbdo_kernels.arrays.sample_blocks import column_sums, computed_once
from rbdo_kernels.backend.control_flow import arrays
from rbdo_kernels.random.philox import substream
from rbdo_kernels.tracing.pytree import is_traced, select, static

CHAIN_LENGTH = 10
_MAX_LEVELS = 30
_ACCEPTANCE = 0.44
_LARGEST_POPULATION, _MOST_NUMBERS = 10_000, 2**22


@entry_point
@resumable
def subset_simulation(
    model: Model,
    design: Any = None,
    *,
    key: Any = 0,
    n: int | None = None,
    target_cov: ArrayLike | None = None,
    max_calls: ArrayLike | None = None,
    nan: str | None = None,
    devices: Sequence[Any] | None = None,
    dtype: DTypeLike = "float64",
    checkpoint: Path | None = None,
    throw: bool = True,
) -> SamplingResult:
    """The failure probability of any system, as a product of larger ones (Au and Beck, 2001).

    Each level keeps the tenth of its samples with the least g, and regrows the rest by adaptive conditional
    sampling (Papaioannou et al., 2015). It needs no gradient, and suits any dimension, any number of
    regions, and Pf down to 1e-29. It follows g downhill, so it can miss a region that the slope of g points
    away from. Returning the branches of a ``min`` as modes helps, and ``analyze`` guards against it.

    The error comes from grouping the failures by their ancestor in the first level (Chan and Lai, 2013),
    so it includes the correlation within and between levels. ``ess`` counts those families.

    Args:
        n: A fixed number of samples for each level, rounded up to a multiple of 10. Above 10,000, or fewer
            for a large model, they are split evenly into independent runs, which bounds the memory. It sets
            array sizes, so it cannot be traced. The other arguments are those of ``importance_sampling``.
    """
    request = read_request(model, design, key, n, target_cov, max_calls, nan, devices, dtype)
    if is_traced(request.plan.n):
        raise ModelError("subset_simulation needs n as a plain number, since it sets the size of arrays.")
    plan, width = request.plan, request.bound.skeleton.largest_array()
    if np.isfinite(plan.n):
        size = _whole_chains(plan.n / np.ceil(plan.n / population_size(width, np.inf)))
    else:
        size = population_size(width, plan.max_calls)
    result = sample("subset_simulation", _subset, request, Levels(request.key, size))
    return hand_over(result, model, design, throw)


def population_size(width: int, budget: Any) -> int:
    """The samples in a level of one run, for points that need ``width`` numbers and a budget of calls."""
    most = max(min(_LARGEST_POPULATION, _MOST_NUMBERS // width), 100)
    return _whole_chains(most if is_traced(budget) else min(most, budget / (2 * Levels.typical_calls)))


def _whole_chains(size: float) -> int:
    return CHAIN_LENGTH * max(int(np.ceil(size / CHAIN_LENGTH)), 2)


class _Population(NamedTuple):
    """Chains make the last axis, and their steps the first."""

    u: Array
    raw: Array
    score: Array
    ancestors: Array

    def flat(self, chosen: Array) -> "_Population":
        step, chain = jnp.divmod(chosen, self.raw.shape[1])
        return _Population(self.u[step, :, chain].T, *(leaf[step, chain] for leaf in self[1:]))


class _Run(NamedTuple):
    population: _Population
    level: Array
    threshold: Array
    probability: Array
    stride: Array  # of the proposals, relative to the spread of the seeds
    n_nan: Array


class Levels(loop.Sampler):
    """A block is one whole run. The term of a first-level sample is the weight of its failed descendants."""

    size: int = static()
    kept: int = static(default=0)  # failures of the first run to hand back

    blocks_per_task: ClassVar[int] = 1
    typical_calls: ClassVar[int] = 8
    # A few large families are the rule, and widen the interval instead.
    most_uneven: ClassVar[float] = 1.0

    @property
    def stride(self) -> int:
        return self.size

    def block_size(self, margin: Margin) -> int:
        return self.size

    def _grow(self, margin: Margin, first_sample: Array, run: _Run) -> _Run:
        """The next level. In the first, every proposal is fresh and is accepted."""
        chains, first = self.size // CHAIN_LENGTH, run.level == 0
        key = substream(self.key, run.level)
        survives = run.population.score.ravel() < run.threshold
        offset = substream(key, first_sample)[0] * 2.0**-32
        seeds = run.population.flat(spread_over(survives, chains, offset))
        spread = jnp.sqrt((chains * seeds.u.var(axis=1, keepdims=True) + 1) / (chains + 1))

        def move(step: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            now, stride, n_nan, grown = state
            places = step * chains + jnp.arange(chains)
            sigma = jnp.where(first, 1.0, jnp.minimum(stride * spread, 1.0))
            u = mcmc.propose(key, first_sample + places, now.u, sigma)
            raw = computed_once(margin(u))
            # Ties go to the point farther out, which carries a run across a plateau.
            outwards = 1 - 1e-10 * column_sums(u * u) / (margin.dimension + 100)
            score = computed_once(jnp.minimum(margin.resolved(raw), 1e300) * outwards)
            accepted = first | (score < run.threshold)
            now = select(accepted, _Population(u, raw, score, jnp.where(first, places, now.ancestors)), now)
            change = jnp.exp(2 * (accepted.mean(dtype=float) - _ACCEPTANCE) * chains / (chains + 30))
            stride = jnp.where(first, stride, jnp.minimum(stride * change, 1 / spread.min()))
            return now, stride, n_nan + jnp.isnan(raw).sum(), _stored(grown, now, step)

        start = seeds, run.stride, run.n_nan, _stored(run.population, seeds, 0)
        _, stride, n_nan, grown = lax.fori_loop(jnp.where(first, 0, 1), CHAIN_LENGTH, move, start)
        probability = run.probability * jnp.where(first, 1.0, survives.mean(dtype=float))
        # Keeping only what is strictly below the next order statistic leaves the product unbiased.
        threshold = order_statistic(grown.score.ravel(), chains)
        return _Run(grown, run.level + 1, threshold, probability, stride, n_nan)

    def _simulate(self, margin: Margin, first_sample: Array, allowance: Any) -> tuple[_Run, Array, Array]:
        """The last level, the calls for each sample, and whether the calls ran out."""
        chains = self.size // CHAIN_LENGTH

        def calls(level: Array) -> Array:
            return (level * (CHAIN_LENGTH - 1) + (level > 0)) / CHAIN_LENGTH

        def unfinished(run: _Run) -> Array:
            below = run.population.score < run.threshold
            return (run.threshold > 0) & below.any() & (run.level < _MAX_LEVELS)

        zeros, zero = jnp.zeros((CHAIN_LENGTH, chains)), jnp.zeros((), jnp.int64)
        nobody = _Population(
            jnp.zeros((CHAIN_LENGTH, margin.dimension, chains)), zeros, zeros + 1, zeros.astype(int)
        )
        run = lax.while_loop(
            lambda run: unfinished(run) & (calls(run.level + 1) <= allowance),
            lambda run: self._grow(margin, first_sample, run),
            _Run(nobody, zero, jnp.array(2.0), jnp.ones(()), jnp.array(0.6), zero),
        )
        return run, calls(run.level), unfinished(run)

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Array) -> tuple[Terms, Any]:
        run, calls, cut_short = self._simulate(margin, samples[0], allowance)
        last = run.population
        failing = last.score.ravel() <= 0
        families = jnp.zeros(self.size).at[last.ancestors.ravel()].add(run.probability * failing)
        hidden = run.probability * (failing & jnp.isnan(last.raw.ravel()))
        terms = Terms(families, calls, run.n_nan / self.size, hidden, 0.0, cut_short)
        if not self.kept:
            return terms, None
        is_first = (samples[0] == 0) & failing.any()
        return terms, jnp.where(is_first, last.flat(spread_over(failing, self.kept)).u, 0.0)

    def no_other_sums(self, margin: Margin) -> Any:
        return arrays().zeros((margin.dimension, self.kept)) if self.kept else None

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        run, _, _ = self._simulate(margin, samples[0], jnp.inf)
        weights = run.probability * (run.population.score.ravel() <= 0)
        return flux_of_failures(
            margin, self.key, samples, weights, lambda chosen: run.population.flat(chosen).u
        )


def _stored(population: _Population, now: _Population, step: Any) -> _Population:
    return jax.tree.map(
        lambda steps, one: lax.dynamic_update_index_in_dim(steps, one, step, 0), population, now
    )


def _subset(margin: Margin, key: Array, plan: loop.Plan, levels: Levels) -> tuple[Estimate, Levels]:
    return loop.run(levels, margin, plan)[0], levels
