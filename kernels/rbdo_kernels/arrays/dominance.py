"""Sets of points in which less is better: dominance, the zones that a set leaves open, and its volume."""

from typing import NamedTuple

import numpy as np
from jax import Array

from rbdo_kernels.aliases import V


def dominates(a: Array, b: Array) -> Array:
    """Whether ``a`` is nowhere worse than ``b`` and somewhere better, along the last axis."""
    return (a <= b).all(axis=-1) & (a < b).any(axis=-1)


def non_dominated(points: V, live: V) -> V:
    """Which live points no other live point dominates. Of equal points, only the first counts."""
    rivals, order = points[:, None], np.arange(len(points))
    beats = (rivals <= points).all(axis=-1) & ((rivals < points).any(axis=-1) | (order[:, None] < order))
    return live & ~(beats & live[:, None]).any(axis=0)


class Zones(NamedTuple):
    """The corners below which a new point would be non-dominated (Klamroth, Lacour and Vanderpooten, 2015).

    Coordinate ``j`` of a corner is that of the point ``owners[:, j]``, or the ceiling's where that is -1.
    ``held[:, j]`` is that whole point; for the ceiling its other coordinates are ``-inf``.
    """

    owners: np.ndarray
    held: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        return np.diagonal(self.held, axis1=1, axis2=2)


def open_zones(points: np.ndarray, ceiling: np.ndarray) -> Zones:
    """The zones of points that lie below the ceiling."""
    count, size = points.shape
    own = np.eye(size, dtype=bool)
    # Ranks break all ties, which the update rule needs.
    ranks = np.vstack([points.argsort(axis=0, kind="stable").argsort(axis=0), np.where(own, count, -1)])
    owners = count + np.arange(size)[None]
    for index in np.argsort(ranks[:count, -1]):
        split = (ranks[index] < ranks[owners, np.arange(size)]).all(axis=1)
        others = np.where(own, -1, ranks[owners[split]]).max(axis=1)
        parents, sides = np.nonzero(ranks[index] > others)
        owners = np.vstack([owners[~split], np.where(own[sides], index, owners[split][parents])])
    held = np.vstack([points, np.where(own, ceiling, -np.inf)])[owners]
    return Zones(np.where(owners < count, owners, -1), held)


def dominated_volume(points: np.ndarray, ceiling: np.ndarray) -> float:
    """The volume that the points dominate below the ceiling (Lacour, Klamroth and Fonseca, 2017)."""
    zones = open_zones(points[(points < ceiling).all(axis=1)], ceiling)
    real = zones.owners[:, 0] >= 0
    held, corners = zones.held[real], zones.corners[real]
    volumes = ceiling[0] - corners[:, 0]
    for side in range(1, len(ceiling)):
        volumes = volumes * (corners[:, side] - held[:, :side, side].max(axis=1))
    return float(volumes.sum())
