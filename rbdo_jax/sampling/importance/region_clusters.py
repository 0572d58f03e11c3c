"""Grouping Markov chains by failure region, in a subspace that removes most of their noise."""

import numpy as np
from jax import Array

from rbdo_jax.sampling.importance.mixture import Components, Moments
from rbdo_jax.sampling.importance.region_search import FULL_RANK, SAVED_STATES, Chains
from rbdo_kernels.arrays.vectors import scattered_directions
from rbdo_kernels.backend import control_flow

# A region counts as new at this squared distance from all others, and as known within the second.
_FAR, _NEAR = 24.0, 1.0


def _unit(vectors: Array) -> Array:
    return vectors / control_flow.arrays().sqrt((vectors**2).sum(axis=0) + 1e-300)


def _subspace(chains: Chains) -> tuple[Array, Array]:
    """A basis, and where the chains lie once their noise is removed (after Uribe et al., 2021)."""
    xp, (dimension, lanes) = control_flow.arrays(), chains.mean.shape
    if dimension <= FULL_RANK:
        return xp.eye(dimension), chains.mean
    # A gradient is the cleaner pointer, unless the chain is held by a jump that it knows nothing of.
    normals = _unit(chains.normal)
    guided = abs((normals * chains.mean).sum(axis=0)) > 1.5
    pointers = xp.where(guided, normals, _unit(chains.mean))
    strengths, mixes = xp.linalg.eigh(pointers.T @ pointers)
    # Directions that noise alone could give (Marchenko and Pastur, 1967) would be fitted to that noise.
    clear = strengths[::-1][:FULL_RANK] > 1.5 * (1 + np.sqrt(lanes / dimension)) ** 2
    leading = _unit(pointers @ mixes[:, ::-1][:, :FULL_RANK])
    basis = xp.linalg.qr(xp.where(clear, leading, scattered_directions(FULL_RANK, dimension).T))[0]
    kept = basis * clear
    own = normals * guided - kept @ (kept.T @ (normals * guided))
    own = _unit(own) * ((own**2).sum(axis=0) > 0.7)
    return basis, kept @ (kept.T @ chains.mean) + own * (own * chains.mean).sum(axis=0)


def group(chains: Chains, count: int) -> tuple[Array, Components, Moments]:
    """A subspace, a unit component on each of up to ``count`` groups of chains, and the groups' moments."""
    xp, (basis, places) = control_flow.arrays(), _subspace(chains)
    squares = (places**2).sum(axis=0)

    def add_group(state: tuple[np.int64, Array, Array]) -> tuple[np.int64, Array, Array]:
        # The next is the chain that would have the largest weight, with far ones in order of likelihood.
        index, gaps, labels = state
        chosen = xp.argmax(xp.where(gaps > _NEAR, xp.minimum(gaps, _FAR) - squares, -np.inf))
        new = squares + squares[chosen] - 2 * places[:, chosen] @ places
        return index + 1, xp.minimum(new, gaps), xp.where(new < gaps, index, labels)

    _, gaps, labels = control_flow.while_loop(
        lambda state: (state[0] < count) & (state[1] > _NEAR).any(),
        add_group,
        (np.int64(0), squares + np.inf, xp.zeros(len(squares), int)),
    )
    members = 1.0 * ((labels == np.arange(count)[:, None]) & (gaps < _FAR))
    sizes = members.sum(axis=1)
    means = members @ places.T / xp.maximum(sizes, 1)[:, None]

    states, weights = xp.concatenate(list(chains.states), axis=1), xp.tile(members, SAVED_STATES)
    seen = basis.T @ states
    moments = Moments(
        mass=SAVED_STATES * sizes,
        # The states of one chain are worth about one independent sample.
        squared_weights=SAVED_STATES**2 * sizes,
        first=weights @ states.T,
        within=(weights[:, None] * seen) @ seen.T,
        radius=weights @ (states**2).sum(axis=0),
    )
    return basis, Components.round(1.0 * (sizes > 0), means, basis.shape[1]), moments
