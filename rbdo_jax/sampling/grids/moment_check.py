"""Whether a grid resolves the moments of g: its rule against a finer one, along each axis in turn."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.evaluation.grid_transform import GridModel

# In standard deviations of g. The std from the coarsest grid of Chikata and Kobori is 7% low.
_MEAN_ERROR, _STD_ERROR = 0.1, 0.15
_MOST_NODES, _MOST_NUMBERS = 4096, 2**22  # these bound the check's time and memory
_RARE = 1e-3  # a node of less weight may be dropped as a pole


def _moments(values: Array, weights: Array) -> Array:
    """The mean and the variance, of the nodes at which g is defined."""
    weights, values = jnp.where(jnp.isfinite(values), jnp.stack([weights, values]), 0.0)
    mean = weights @ values / weights.sum()
    return jnp.stack([mean, weights @ (values - mean) ** 2 / weights.sum()])


def _without_a_pole(values: Array, weights: Array) -> Array:
    """One rare node may lie where a normal divisor is nearly zero, which says nothing about the grid."""
    terms = jnp.where(jnp.isfinite(values), weights * (values - values[jnp.argmax(weights)]) ** 2, 0.0)
    return jnp.where((terms == terms.max()) & (weights < _RARE), 0.0, weights)


def resolved_moments(grid: GridModel, std: Array) -> tuple[Array, Array]:
    """Whether the grid's mean holds, and whether its std does. An external solver is spared the runs."""
    if grid.layout.external:
        return jnp.array(True), jnp.array(True)
    grid, std = lax.stop_gradient((grid, std))
    middle = jnp.stack([a.values[jnp.argmin(abs(a.values - a.weights @ a.values))] for a in grid.axes])
    rules = [axis for pair in zip(grid.axes, grid.finer, strict=True) for axis in pair]
    kept = [slice(None, None, max(len(axis.values) // _MOST_NODES, 1)) for axis in rules]
    weights = [axis.weights[own] for axis, own in zip(rules, kept, strict=True)]
    places = jnp.concatenate([axis.values[own] for axis, own in zip(rules, kept, strict=True)])
    sizes = [*map(len, weights)]
    moved = np.repeat(np.arange(len(rules)) // 2, sizes)[:, None] == np.arange(len(middle))
    points, batch = jnp.where(moved, places[:, None], middle), _MOST_NUMBERS // grid.model.largest_array()
    values = lax.map(lambda point: grid.margin(list(point)), points, batch_size=max(batch, 1))
    lines = jnp.split(values, np.cumsum(sizes)[:-1])
    changes = [
        _moments(fine, _without_a_pole(fine, finer)) - _moments(coarse, own)
        for coarse, own, fine, finer in zip(lines[::2], weights[::2], lines[1::2], weights[1::2], strict=True)
    ]
    shift, gain = jnp.stack(changes).sum(axis=0)
    better = jnp.sqrt(jnp.maximum(std**2 + gain, 0.0))
    scale = jnp.maximum(better, std) + 1e-11 * abs(lines[0][jnp.argmax(weights[0])])
    return ~(abs(shift) > _MEAN_ERROR * scale), ~(abs(better - std) > _STD_ERROR * scale)
