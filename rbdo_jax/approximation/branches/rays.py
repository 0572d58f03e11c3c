"""Failure points on scattered rays, which show the cut sets that the corners found so far do not.

A search from each branch finds one corner for it, but a k-out-of-n system has one for every k branches.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.approximation.branches.screening import Screening
from rbdo_jax.evaluation.branches import Branches
from rbdo_kernels.arrays.vectors import norm, scattered_directions
from rbdo_kernels.autodiff.derivatives import Scalar

# Enough for each of a hundred equally near corners to be met several times.
_RAYS, _HALVINGS = 1024, 8
RAY_CALLS = _RAYS * (_HALVINGS + 2)
_WORK_AT_ONCE = 2**25  # operations, which bound the memory


class Rays(NamedTuple):
    """Each point is just past the surface g = 0, and the nearest come first."""

    points: Array
    failing: Array  # for each point, whether each branch that was screened fails there
    unexplained: Array

    @classmethod
    def none(cls, seen: Screening) -> "Rays":
        count, dimension = seen.normal.shape
        flags = jnp.zeros((_RAYS, count), bool)
        return cls(jnp.zeros((_RAYS, dimension)), flags, flags[:, 0])

    def explained_by(self, cut_set: Array) -> "Rays":
        """Without the points at which all of these branches fail."""
        return self._replace(unexplained=self.unexplained & (cut_set & ~self.failing).any(axis=1))


def crossing(g: Scalar, safe: Array, failing: Array, halvings: int = 2 * _HALVINGS) -> Array:
    """A point between the two at which ``g`` has just failed, by bisection."""

    def halve(step: int, share: Array) -> Array:
        trial = share - 0.5 ** (step + 1)
        return jnp.where(g(safe + trial * (failing - safe)) <= 0, trial, share)

    return safe + lax.fori_loop(0, halvings, halve, jnp.ones(())) * (failing - safe)


def cast_rays(branches: Branches, seen: Screening, beta: Array) -> Rays:
    """They end at normal samples with a standard deviation of β or more, of which a good share fails."""
    dimension = seen.normal.shape[1]
    ends = jnp.asarray(scattered_directions(_RAYS, dimension)) * dimension**0.5 * (1 + beta)

    def follow(end: Array) -> tuple[Array, Array, Array]:
        point = crossing(branches.g, jnp.zeros(dimension), end, _HALVINGS)
        values, guards = (part[seen.branch - branches.numbers[0]] for part in branches.values(point))
        return point, (values <= 0) & (guards <= 0), branches.g(point) <= 0

    at_once = 2 ** (min(max(_WORK_AT_ONCE // branches.work, 1), _RAYS).bit_length() - 1)
    points, failing, fails = lax.map(follow, ends, batch_size=at_once)
    unexplained, order = fails & ~(failing & seen.suffices).any(axis=1), jnp.argsort(norm(points))
    return Rays(points[order], failing[order], unexplained[order])
