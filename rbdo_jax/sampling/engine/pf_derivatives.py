"""Derivatives of a sampled Pf, as the flux of probability through the surface g = 0.

In standard normal space every parameter, of a distribution or of the limit state, only moves that surface:

    dPf = -∫ ∂g / |∇g| φ(u) dS.

A line sampler has points on the surface already. A point sampler gets them from its failures: from each,
the circle ``u cos t + v sin t`` with a fresh normal ``v`` is followed both ways until it leaves the failure
region. That path is a stationary Gaussian process, so by Rice's formula (1944) its two ends, weighted by
``√(π/2)`` over the length between them, estimate the integral without bias. There is no smoothing.
Where g jumps across zero, autodiff cannot see the surface move.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import KeyWords, Numeric
from rbdo_jax.evaluation.standard_space import StandardModel
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.sampling.engine.loop import Sampler
from rbdo_kernels.arrays.order_statistics import positions
from rbdo_kernels.autodiff.derivatives import gradient, value_and_gradient
from rbdo_kernels.backend.dispatch import throughput_jit
from rbdo_kernels.random.philox import normal_rows, substream
from rbdo_kernels.solvers.line_roots import TOLERANCE, Grid, find_crossings
from rbdo_kernels.tracing.pytree import is_traced

# More surface points would only refine a gradient that is already good to about 0.1%.
_ENOUGH_POINTS = 2**21
_PATHS = 128  # followed together: more fill the vector units, but all wait for the longest
# About how much longer the gradient takes than the run itself.
_COST_OF_PATHS = 2
# So many take about as long to interpret as their loop takes to compile.
_FEW_PATHS = 2**15
_VELOCITIES = 1001  # a substream of the key that no sampler uses
# The share of the surface on which jumps are ignored.
_HARMLESS_JUMPS = 1e-3
# The gradient of log Pf by the model's moving leaves, whether any sample met g = 0, and whether g jumps.
LogGradient = tuple[list[Array], Array, Array]


class Flux(NamedTuple):
    """Sums in the units of the sampler's terms."""

    gradient: list[Array]  # by the model's moving leaves
    mass: Array  # of the terms themselves
    area: Array
    jumps: Array  # the part of the area on which g has no usable gradient
    points: Array

    @classmethod
    def empty(cls, margin: Margin) -> "Flux":
        return cls([*map(jnp.zeros_like, moving_leaves(margin.model, margin.moving))], *[jnp.zeros(())] * 4)

    def plus(self, other: "Flux") -> "Flux":
        return jax.tree.map(jnp.add, self, other)


def _is_real(leaf: ArrayLike) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def real_leaves(tree: object) -> list[Array]:
    """The leaves that can have a derivative."""
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree) if _is_real(leaf)]


def moving_leaves(model: StandardModel, moving: tuple[bool, ...]) -> list[Array]:
    """The real ones among those that are marked. A solver may refuse a derivative in its own settings."""
    return real_leaves([*itertools.compress(jax.tree.leaves(model), moving)])


def surface_flux(margin: Margin, points: Array, weights: Array, along: Array | None = None) -> Flux:
    """``-Σ weight ∂g / |∇g|`` at points just on the safe side. With ``along``, ∇g is projected on it."""
    values, normals = jax.vmap(lambda u: value_and_gradient(margin.at, u), in_axes=-1, out_axes=-1)(points)
    largest = jnp.abs(normals).max(axis=0)
    norm = largest * jnp.sqrt(jnp.sum((normals / largest) ** 2, axis=0))  # g may have any unit
    rate = norm if along is None else jnp.abs(jnp.sum(normals * along, axis=0))
    smooth = (jnp.abs(values) < 1e3 * TOLERANCE * norm) & (rate > 0) & jnp.isfinite(norm)
    used = (weights > 0) & smooth
    # An unused point could give NaN, which a zero weight would not remove.
    points = jnp.where(used, points, points[:, jnp.argmax(used), None])
    factors = jnp.where(used, -weights / rate, 0.0)
    leaves, structure = jax.tree.flatten(margin.model)
    marked = [*zip(leaves, margin.moving, strict=True)]

    def weighted(moved: list[Array]) -> Array:
        new = iter(moved)
        leaves = [next(new) if moves and _is_real(old) else old for old, moves in marked]
        model = jax.tree.unflatten(structure, leaves)
        return jnp.sum(factors * jax.vmap(margin._replace(model=model).at, in_axes=-1)(points))

    gradients = gradient(weighted, moving_leaves(margin.model, margin.moving))
    flux = [jnp.where(used.any(), leaf, 0.0) for leaf in gradients]
    return Flux(flux, jnp.zeros(()), weights.sum(), jnp.sum(weights, where=~smooth), 1.0 * used.sum())


def flux_of_failures(
    margin: Margin, key: KeyWords, samples: Array, weights: Array, points_of: Callable[[Array], Array]
) -> Flux:
    """The flux for the samples with a positive weight. ``points_of`` takes their places in the block."""
    size, hits = min(len(samples), margin.block_size(_PATHS)), jnp.sum(weights > 0)

    def add_batch(batch: Array, total: Flux) -> Flux:
        ranks = batch * size + jnp.arange(size)
        chosen = positions(weights > 0, ranks)
        u, v = points_of(chosen), normal_rows(substream(key, _VELOCITIES), samples[chosen], margin.dimension)
        u, v = jnp.tile(u, 2), jnp.concatenate([v, -v], axis=1)

        def path(t: Array) -> Array:
            return u * jnp.cos(t) + v * jnp.sin(t)

        grid = Grid(*map(jnp.asarray, (0.0, 2 * math.pi, 0.2, 0.0)))
        ends = find_crossings(
            lambda t: margin(path(t)), grid, jnp.tile(ranks < hits, 2), capacity=1, nan_value=margin.nan_value
        )
        t, left = ends.roots[0], (ends.n_roots > 0) & ends.starts_inside
        weight = weights[chosen] * math.sqrt(math.pi / 2) / (t[:size] + t[size:])
        weight = jnp.where(left[:size] & left[size:], weight, 0.0)
        return total.plus(surface_flux(margin, path(t + TOLERANCE), jnp.tile(weight, 2)))

    flux = lax.fori_loop(0, (hits + size - 1) // size, add_batch, Flux.empty(margin))
    return flux._replace(mass=weights.sum())


def log_pf_gradient(sampler: Sampler, margin: Margin, n: Numeric, pf: Numeric) -> LogGradient:
    """The gradient of log Pf from the first ``n`` samples."""
    is_short = (
        not is_traced((n, pf))
        and margin.is_short(int(n) * sampler.typical_calls * _COST_OF_PATHS)
        # The more of the space fails, the longer a path stays inside it.
        and int(n) * max(float(pf), sampler.failing_share) < _FEW_PATHS * (1 - float(pf)) ** 2
    )
    return _log_pf_gradient.run(is_short, sampler, margin, n)


@throughput_jit
def _log_pf_gradient(sampler: Sampler, margin: Margin, n: Array) -> LogGradient:
    margin = margin.in_float64()  # it must place points on the surface finely
    size = sampler.block_size(margin) * sampler.blocks_per_flux

    def add_block(state: tuple[Array, Flux]) -> tuple[Array, Flux]:
        samples = state[0] + jnp.arange(size)
        return state[0] + size, state[1].plus(sampler.flux(margin, margin.padded(samples, n), samples < n))

    start = jnp.zeros((), jnp.int64), Flux.empty(margin)
    _, flux = lax.while_loop(lambda at: (at[0] < n) & (at[1].points < _ENOUGH_POINTS), add_block, start)
    jumps = flux.jumps > _HARMLESS_JUMPS * flux.area
    return [leaf / flux.mass for leaf in flux.gradient], flux.area > 0, jumps
