"""Learning a mixture that covers all failure regions: find them, and refit on weighted samples in rounds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Flag, KeyWords, Numeric
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.running_sums import Estimate
from rbdo_jax.sampling.importance import region_search
from rbdo_jax.sampling.importance.mixture import Components, Mixture
from rbdo_jax.sampling.importance.mixture_em import refit, with_twins, without_twins
from rbdo_jax.sampling.importance.region_clusters import group
from rbdo_kernels.backend import control_flow
from rbdo_kernels.backend.dispatch import staged_jit
from rbdo_kernels.random.philox import substream
from rbdo_kernels.tracing.pytree import Struct, static

_MAX_ROUNDS = 8  # more would take calls from the estimate
_TYPICAL_STEPS = 500  # calls for each chain, only to choose between interpreting and compiling
_ENOUGH_EFFECTIVE = 300  # with fewer effective samples a fit is noisy, and the next round is larger


class Effort(Struct):
    """How hard to look. Three quarters of the chains start from wide samples."""

    chains: int = static()
    components: int = static()
    tries: int = static()


class Learnt(NamedTuple):
    """A mixture, whether it was fitted to any failure, and what it cost."""

    mixture: Mixture
    fitted: Components
    found: Flag
    n_calls: Numeric
    n_grads: Numeric


@staged_jit
def _explore(
    margin: Margin, key: KeyWords, effort: Effort, known: Array, any_known: Array, budget: Array
) -> tuple[region_search.Chains, Array, Array, Array]:
    many, lanes = margin.dimension > region_search.FULL_RANK, 3 * effort.chains // 4
    stride = 2 * region_search.SAVED_STATES
    steps = (jnp.minimum(160 if many else 80, budget / (2 * effort.chains)) // stride * stride).astype(int)
    tries = max(effort.tries * 64 // max(margin.dimension, 64), 32)
    most = jnp.where(steps > 0, jnp.minimum(16 * tries, budget // (2 * lanes)), 0)
    wide, found, made = region_search.wide_failures(margin, key, lanes, jnp.minimum(tries, most), most)
    others = known[:, np.linspace(0, known.shape[1] - 1, effort.chains - lanes).astype(int)]
    steps = jnp.where(found.any() | any_known, steps, 0)
    seeds = region_search.seeds_from(wide, found, others, any_known)
    chains, moves = region_search.settle(margin, key, seeds, steps), steps * effort.chains
    return chains, steps > 0, made * lanes + moves, many * margin.model.has_gradient * moves


class _Round(NamedTuple):
    fitted: Components
    mixture: Mixture
    number: Numeric
    size: Numeric
    spent: Numeric
    variance: Numeric  # relative, of one sample


def learn(
    margin: Margin, key: KeyWords, effort: Effort, known: Array, any_known: Flag, budget: Numeric
) -> Learnt:
    """Fit a mixture within ``budget`` calls. ``known`` holds failures that were found some other way."""
    xp = control_flow.arrays()
    is_short = margin.is_short(_TYPICAL_STEPS * effort.chains)
    arguments = margin, substream(key, 0), effort, known, any_known, 0.7 * budget
    chains, *outcome = _explore.run(is_short, *arguments)
    found, n_calls, n_grads = control_flow.fetch(outcome)
    basis, groups, moments = group(control_flow.fetch(chains), effort.components)
    log_pf = -xp.where(groups.shares > 0, (groups.means**2).sum(axis=1), 1200.0).min() / 2
    # The chains say nothing of the regions' probabilities, so all begin with equal shares.
    fitted = refit(groups, moments, basis, effort.chains / 2)._replace(shares=groups.shares)
    fitted = control_flow.choose(found, fitted, groups)

    def mixture_of(number: Numeric, fitted: Components) -> Mixture:
        return with_twins(substream(key, number + 1), basis, fitted, log_pf)

    def one_round(state: _Round) -> _Round:
        plan = loop.Plan(state.size, np.float64(np.inf), budget - state.spent)
        tally, moments = loop.gather(state.mixture, margin, plan)
        variance, spent = tally.n / xp.maximum(tally.ess, 0.5), state.spent + tally.calls
        enough = tally.ess >= _ENOUGH_EFFECTIVE
        settled = enough & ((variance > 0.75 * state.variance) | (variance < 4))
        done = settled | (state.number + 1 >= _MAX_ROUNDS)
        size = xp.where(enough, state.size, xp.minimum(2 * state.size, 8 * first))
        size = xp.where(done | (size > budget - spent), 0.0, size)
        fitted = refit(state.fitted, without_twins(moments), basis, tally.ess)
        return _Round(fitted, mixture_of(state.number + 1, fitted), state.number + 1, size, spent, variance)

    first = xp.floor(xp.minimum(max(4096.0, 8.0 * margin.dimension), (budget - n_calls) / 3))
    zero = np.int64(0)
    start = _Round(fitted, mixture_of(zero, fitted), zero, found * first, 1.0 * n_calls, np.float64(np.inf))
    end = control_flow.while_loop(lambda state: state.size > 0, one_round, start)
    return Learnt(end.mixture, end.fitted, found, end.spent, n_grads)


def uncovered_share(mixture: Mixture, estimate: Estimate, failures: Array) -> Numeric:
    """The share of typical ``failures`` that the run behind ``estimate`` could well have missed.

    A region with the share ``f`` of Pf and weights of ``W`` times Pf gets ``n f / W`` samples.
    """
    xp = control_flow.arrays()
    limit = xp.maximum(estimate.n_samples * xp.minimum(estimate.cov, 1), 30) * estimate.pf
    return xp.mean(mixture.weights(failures) * xp.exp(mixture.log_unit) > limit)
