"""Grouping and thinning of a few thousand points, on the host."""

import numpy as np


def linked_groups(points: np.ndarray, least_gap: float) -> np.ndarray:
    """Single-linkage groups, numbered as they first appear.

    A link is cut if it is longer than ``least_gap``, and several times as long as most links.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    if len(points) < 2:
        return np.zeros(len(points), int)
    tree = linkage(points, "single", "chebyshev")
    groups = fcluster(tree, max(least_gap, 4 * np.quantile(tree[:, 2], 0.7)), "distance")
    _, firsts, labels = np.unique(groups, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[labels]


def least_crowded(points: np.ndarray, count: int, firsts: np.ndarray) -> np.ndarray:
    """The indices of ``count`` points: the ``firsts``, and then each time the furthest from those chosen."""
    if len(points) <= count:
        return np.arange(len(points))
    chosen, room = list(dict.fromkeys(firsts)), np.full(len(points), np.inf)
    for turn in range(count):
        if turn == len(chosen):
            chosen.append(np.argmax(room))
        room = np.minimum(room, np.linalg.norm(points - points[chosen[turn]], axis=1))
    return np.array(chosen)
