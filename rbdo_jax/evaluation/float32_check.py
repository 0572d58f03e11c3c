"""Whether float32 puts the failure surface where float64 does."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_kernels.random.philox import normal_rows

_RAYS, _NODES, _HALVINGS = 128, 17, 20  # more make a surer check, at a cost in calls
AUDIT_CALLS = _RAYS * (2 * _NODES + _HALVINGS + 2)
# Rays end at this multiple of a standard normal point, so they reach far out in every direction.
_REACH = 6.0
# A surface that is this close, relative to its distance, changes Pf by less than β² times as much.
_CLOSE = 1e-4
# A ray that grazes the surface is no test of it.
_TOLERATED = 0.1

Margins = Callable[[Array], Array]


def _kind(margins: Margins, points: Array) -> Array:
    values = margins(points)
    return jnp.where(jnp.isnan(values), 2, values <= 0)


def agree(exact: Margins, rounded: Margins, dimension: int) -> Array:
    """Along fixed rays: both agree up to the first crossing, and on each side of it."""
    rays = normal_rows(np.zeros(2, np.uint32), jnp.arange(_RAYS), dimension)
    nodes = jnp.linspace(1e-3, _REACH, _NODES)
    kinds = lax.map(lambda t: _kind(exact, t * rays), nodes)
    across = kinds != kinds[0]
    crosses, first = across.any(axis=0), jnp.argmax(across, axis=0)

    def halve(_: Array, ends: Array) -> Array:
        middle = ends.mean(axis=0)
        inside = _kind(exact, middle * rays) == kinds[0]
        return jnp.where(inside, ends.at[0].set(middle), ends.at[1].set(middle))

    near, far = lax.fori_loop(0, _HALVINGS, halve, nodes[jnp.stack([jnp.maximum(first - 1, 0), first])])
    beside = jnp.stack([near - _CLOSE * jnp.maximum(near, 0.1), far + _CLOSE * jnp.maximum(far, 0.1)])
    places = jnp.concatenate([jnp.broadcast_to(nodes[:, None], kinds.shape), beside])
    seen = lax.map(lambda t: _kind(rounded, t * rays), places)
    wrong = ((seen[:-2] != kinds) & (jnp.cumsum(across, axis=0) == 0)).any(axis=0)
    wrong |= crosses & ((seen[-2] != kinds[0]) | (seen[-1] == kinds[0]))
    return wrong.sum() <= _TOLERATED * (crosses | wrong).sum()
