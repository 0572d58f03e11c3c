"""Subset simulation (Au and Beck, 2001), with adaptive conditional sampling (Papaioannou et al., 2015).

``Pf = P(g < b_1) P(g < b_2 | g < b_1) ... P(g <= 0 | g < b_m)``, where each threshold keeps a tenth.
"""

from typing import ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.aliases import Design, Numeric, Real
from rbdo_jax.checks import ModelError
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.model.model import Model
from rbdo_jax.sampling.engine import loop, mcmc
from rbdo_jax.sampling.engine.pf_derivatives import Flux, flux_of_failures
from rbdo_jax.sampling.engine.request import SamplingOptions, read_request, sample_from, sampling_method
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.engine.running_sums import Terms
from rbdo_kernels.arrays.order_statistics import order_statistic, spread_over
from rbdo_kernels.arrays.sample_blocks import column_sums, computed_once
from rbdo_kernels.backend.control_flow import arrays
from rbdo_kernels.random.philox import substream
from rbdo_kernels.tracing.pytree import is_traced, select, static

_CHAIN_LENGTH = 10  # the inverse of a level's probability, so that each survivor seeds one chain
_MAX_LEVELS = 30  # which reach a Pf of 1e-29
_ACCEPTANCE = 0.44  # the aim of the adaptation: a higher rate means shorter moves
_LARGEST_POPULATION, _MOST_NUMBERS = 10_000, 2**22  # these bound the memory of one run


@sampling_method
def subset_simulation(
    model: Model, design: Design = None, **options: Unpack[SamplingOptions]
) -> SamplingResult:
    """The failure probability of any system, as a product of larger ones (Au and Beck, 2001).

    Each level keeps the tenth of its samples with the least g, and regrows the rest by adaptive conditional
    sampling (Papaioannou et al., 2015). It needs no gradient, and suits any dimension, any number of
    regions, and Pf down to 1e-29. It follows g downhill, so it can miss a region towards which g does not
    fall. Returning the branches of a ``min`` as modes helps, and ``analyze`` guards against it.

    The error comes from grouping the failures by their ancestor in the first level (Chan and Lai, 2013),
    so it includes the correlation within and between levels. ``ess`` counts those families.

    Args:
        **options: As for ``importance_sampling``. ``n`` is the number of samples for each level, rounded up
            to a multiple of 10. Above 10,000, or fewer for a large model, they are split evenly into
            independent runs, which bounds the memory. It sets array sizes, so it cannot be traced.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=0, std=1)}, lambda x: 4 - x["x"])
        >>> round(float(rb.subset_simulation(model).beta), 1)
        4.0
    """
    request = read_request(model, design, options)
    if is_traced(request.plan.n):
        raise ModelError("subset_simulation needs n as a plain number, since it sets the size of arrays.")
    plan, width = request.plan, request.bound.skeleton.largest_array()
    if np.isfinite(plan.n):
        size = _whole_chains(plan.n / np.ceil(plan.n / population_size(width, np.inf)))
    else:
        size = population_size(width, plan.max_calls)
    return sample_from(Levels(request.key, size), request)


def population_size(width: int, budget: Numeric) -> int:
    """The samples in a level of one run, for points that need ``width`` numbers and a budget of calls."""
    most = max(min(_LARGEST_POPULATION, _MOST_NUMBERS // width), 100)
    return _whole_chains(most if is_traced(budget) else np.minimum(most, budget / (2 * Levels.typical_calls)))


def _whole_chains(size: Numeric) -> int:
    return _CHAIN_LENGTH * max(int(np.ceil(size / _CHAIN_LENGTH)), 2)


class _Population(NamedTuple):
    """Chains make the last axis, and their steps the first."""

    u: Array
    raw: Array  # the margin
    rank: Array  # the margin without NaN or ties, by which points are ranked
    ancestors: Array

    def flat(self, chosen: Array) -> "_Population":
        step, chain = jnp.divmod(chosen, self.raw.shape[1])
        return _Population(self.u[step, :, chain].T, *(leaf[step, chain] for leaf in self[1:]))

    def with_step(self, step: Array | int, now: "_Population") -> "_Population":
        return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, step, 0), self, now)


class _Run(NamedTuple):
    population: _Population
    level: Array
    threshold: Array
    probability: Array
    stride: Array  # of the proposals, relative to the spread of the seeds
    n_nan: Array


# The chains' present states, the stride, the NaN calls, and the new level.
_Growing = tuple[_Population, Array, Array, _Population]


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
        chains, first = self.size // _CHAIN_LENGTH, run.level == 0
        key = substream(self.key, run.level)
        survives = run.population.rank.ravel() < run.threshold
        offset = substream(key, first_sample)[0] * 2.0**-32
        seeds = run.population.flat(spread_over(survives, chains, offset))
        spread = jnp.sqrt((chains * seeds.u.var(axis=1, keepdims=True) + 1) / (chains + 1))

        def move(step: Array, state: _Growing) -> _Growing:
            now, stride, n_nan, grown = state
            places = step * chains + jnp.arange(chains)
            sigma = jnp.where(first, 1.0, jnp.minimum(stride * spread, 1.0))
            u = mcmc.propose(key, first_sample + places, now.u, sigma)
            raw = computed_once(margin(u))
            # Ties go to the point farther out, which carries a run across a plateau.
            outwards = 1 - 1e-10 * column_sums(u * u) / (margin.dimension + 100)
            rank = computed_once(jnp.minimum(margin.resolved(raw), 1e300) * outwards)
            accepted = first | (rank < run.threshold)
            now = select(accepted, _Population(u, raw, rank, jnp.where(first, places, now.ancestors)), now)
            change = jnp.exp(2 * (accepted.mean(dtype=float) - _ACCEPTANCE) * chains / (chains + 30))
            stride = jnp.where(first, stride, jnp.minimum(stride * change, 1 / spread.min()))
            return now, stride, n_nan + jnp.isnan(raw).sum(), grown.with_step(step, now)

        start = seeds, run.stride, run.n_nan, run.population.with_step(0, seeds)
        _, stride, n_nan, grown = lax.fori_loop(jnp.where(first, 0, 1), _CHAIN_LENGTH, move, start)
        probability = run.probability * jnp.where(first, 1.0, survives.mean(dtype=float))
        # Keeping only what is strictly below the next order statistic leaves the product unbiased.
        threshold = order_statistic(grown.rank.ravel(), chains)
        return _Run(grown, run.level + 1, threshold, probability, stride, n_nan)

    def _simulate(self, margin: Margin, first_sample: Array, allowance: Numeric) -> tuple[_Run, Array, Array]:
        """The last level, the calls for each sample, and whether the calls ran out."""
        chains = self.size // _CHAIN_LENGTH

        def calls(level: Array) -> Array:
            return (level * (_CHAIN_LENGTH - 1) + (level > 0)) / _CHAIN_LENGTH

        def unfinished(run: _Run) -> Array:
            below = run.population.rank < run.threshold
            return (run.threshold > 0) & below.any() & (run.level < _MAX_LEVELS)

        zeros, zero = jnp.zeros((_CHAIN_LENGTH, chains)), jnp.zeros((), jnp.int64)
        origins = jnp.zeros((_CHAIN_LENGTH, margin.dimension, chains))
        nobody = _Population(origins, zeros, zeros + 1, zeros.astype(int))
        run = lax.while_loop(
            lambda run: unfinished(run) & (calls(run.level + 1) <= allowance),
            lambda run: self._grow(margin, first_sample, run),
            _Run(nobody, zero, jnp.array(2.0), jnp.ones(()), jnp.array(0.6), zero),
        )
        return run, calls(run.level), unfinished(run)

    def terms(self, margin: Margin, samples: Array, live: Array, allowance: Array) -> tuple[Terms, object]:
        run, calls, cut_short = self._simulate(margin, samples[0], allowance)
        last = run.population
        failing = last.rank.ravel() <= 0
        families = jnp.zeros(self.size).at[last.ancestors.ravel()].add(run.probability * failing)
        hidden = run.probability * (failing & jnp.isnan(last.raw.ravel()))
        terms = Terms(families, calls, run.n_nan / self.size, hidden, 0.0, cut_short)
        if not self.kept:
            return terms, None
        is_first = (samples[0] == 0) & failing.any()
        return terms, jnp.where(is_first, last.flat(spread_over(failing, self.kept)).u, 0.0)

    def no_other_sums(self, margin: Margin) -> Real | None:
        return arrays().zeros((margin.dimension, self.kept)) if self.kept else None

    def flux(self, margin: Margin, samples: Array, live: Array) -> Flux:
        run, _, _ = self._simulate(margin, samples[0], jnp.inf)
        weights = run.probability * (run.population.rank.ravel() <= 0)
        return flux_of_failures(margin, self.key, samples, weights, lambda at: run.population.flat(at).u)
