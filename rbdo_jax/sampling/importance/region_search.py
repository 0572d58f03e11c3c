"""Finding every failure region, without trusting the gradient of g.

Samples from wider and wider normal distributions land in failure regions whatever g does on the way there.
Markov chains then carry each of those points to the likely part of its region.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap

from rbdo_jax.aliases import KeyWords
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.sampling.engine import mcmc
from rbdo_kernels.arrays.order_statistics import spread_over
from rbdo_kernels.arrays.sample_blocks import column_sums, computed_once
from rbdo_kernels.autodiff.derivatives import value_and_gradient
from rbdo_kernels.random.philox import normal_rows, substream
from rbdo_kernels.tracing.context import is_for_host
from rbdo_kernels.tracing.pytree import select

# Up to this many inputs, components have a full covariance. Beyond, gradients choose a subspace for it.
FULL_RANK = 12
SAVED_STATES = 4  # of each chain; more would be too correlated to add much
_WIDEST = 5.0  # the largest standard deviation: wider samples reach farther, but miss more on the way
_TRIES_AT_ONCE = 16
_ACCEPTANCE = 0.35  # the aim of the adaptation: a higher rate means shorter moves


class Chains(NamedTuple):
    """Chains make the last axis."""

    states: Array  # a few from the second half of each chain
    mean: Array
    normal: Array  # the mean unit gradient, or zeros


# Each lane's best point, its squared radius, and the tries made.
_Search = tuple[Array, Array, Array]


def wide_failures(margin: Margin, key: KeyWords, lanes: int, tries: Array, most: Array) -> tuple[Array, ...]:
    """A failure for each lane that finds one, which lanes did, and the tries made.

    Each lane has its own width. Half keep their first failure, which favours large regions, and half their
    nearest, which favours small ones. While few have found any, they go on to ``most`` tries.
    """
    widths, keeps_first = _WIDEST ** np.linspace(0.05, 1, lanes), np.arange(lanes) % 2 == 0

    # The interpreter pays for each call of a kernel, so it takes several tries at a time if they are small.
    ahead = _TRIES_AT_ONCE if is_for_host() and margin.dimension <= FULL_RANK else 1

    def goes_on(state: _Search) -> Array:
        return state[2] < jnp.where(jnp.sum(state[1] < jnp.inf) < 8, most, tries)

    def keep(state: _Search, u: Array, radius: Array) -> _Search:
        best, least, made = state
        better = radius < jnp.where(keeps_first & (least < jnp.inf), 0.0, least)
        return jnp.where(better, u, best), jnp.where(better, radius, least), made + 1

    def attempt(state: _Search) -> _Search:
        first, samples = state[2], state[2] * lanes + jnp.arange(ahead * lanes)
        u = computed_once(np.tile(widths, ahead) * normal_rows(key, samples, margin.dimension))
        radius = computed_once(jnp.where(margin.resolved(margin(u)) <= 0, column_sums(u * u), jnp.inf))
        if ahead == 1:
            return keep(state, u, radius)
        points, radii = u.reshape(-1, ahead, lanes), radius.reshape(ahead, lanes)
        return lax.while_loop(
            lambda state: goes_on(state) & (state[2] < first + ahead),
            lambda state: keep(state, points[:, state[2] - first], radii[state[2] - first]),
            state,
        )

    start = jnp.zeros((margin.dimension, lanes)), jnp.full(lanes, jnp.inf), jnp.zeros((), jnp.int64)
    best, least, made = lax.while_loop(goes_on, attempt, start)
    return best, least < jnp.inf, made


def seeds_from(wide: Array, found: Array, others: Array, any_others: Array) -> Array:
    """The wide failures and some found otherwise, with each kind standing in if the other is missing."""
    stand_ins = jnp.resize(others.T, wide.T.shape).T
    own = jnp.where(found.any(), wide[:, spread_over(found, len(found))], stand_ins)
    return jnp.concatenate([own, jnp.where(any_others, others, own[:, : others.shape[1]])], axis=1)


def settle(margin: Margin, key: KeyWords, seeds: Array, steps: Array) -> Chains:
    """Run a chain from each seed for ``steps`` calls, a multiple of ``2 * SAVED_STATES``.

    The moves are those of subset simulation. With many inputs they mix slowly, so in the first half every
    other move keeps to the tangent plane of g, where it can be long. That only starts the fit, and so need
    not leave any distribution exactly in place.
    """
    dimension, lanes = seeds.shape
    uses_gradients, key = dimension > FULL_RANK and margin.model.has_gradient, substream(key, 0)

    def move(step: Array, state: tuple[Array, Array, Array, Chains]) -> tuple[Array, Array, Array, Chains]:
        u, normal, sigmas, chains = state
        late = 2 * step >= steps
        kind = jnp.where(uses_gradients & ~late, step & 1, 0)
        sigma = sigmas[kind]
        trial = mcmc.propose(key, step * lanes + jnp.arange(lanes), u, sigma)
        if uses_gradients:
            trial = computed_once(trial + kind * column_sums((u - trial) * normal) * normal)
            raw, grad = vmap(lambda at: value_and_gradient(margin.at, at), in_axes=-1, out_axes=-1)(trial)
            grad = grad / jnp.abs(grad).max(axis=0)  # g may have any unit
            grad = jnp.nan_to_num(grad * lax.rsqrt(column_sums(grad**2)), posinf=0.0, neginf=0.0)
        else:
            raw, grad = margin(trial), normal
        accepted = computed_once(margin.resolved(raw)) <= 0
        u, normal = select(accepted, (trial, grad), (u, normal))
        sigma = jnp.minimum(sigma * jnp.exp(jnp.where(late, 0.3, 1.0) * (accepted - _ACCEPTANCE)), 1.0)
        share, slot = late * 2 / steps, jnp.maximum(2 * SAVED_STATES * step // steps - SAVED_STATES, 0)
        means = chains.mean + share * u, chains.normal + share * normal
        return u, normal, sigmas.at[kind].set(sigma), Chains(chains.states.at[slot].set(u), *means)

    zeros = jnp.zeros_like(seeds)
    start = seeds, zeros, jnp.full((2, lanes), 0.5), Chains(jnp.stack([zeros] * SAVED_STATES), zeros, zeros)
    return lax.fori_loop(0, steps, move, start)[-1]
