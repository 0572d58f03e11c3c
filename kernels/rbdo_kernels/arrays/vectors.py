"""Products of short vectors, and fixed sets of directions."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array


def dot(a: Array, b: Array) -> Array:
    """The product along the last axis. Unlike ``@``, it stays fused and fast under ``vmap``."""
    return jnp.sum(a * b, axis=-1)


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def reject(a: Array, unit: Array) -> Array:
    """The part of ``a`` that is perpendicular to a unit vector."""
    return a - dot(a, unit) * unit


@functools.cache
def scattered_directions(count: int, dimension: int) -> np.ndarray:
    """Unit vectors that are the same on every run, and share no symmetry with any problem."""
    directions = np.random.RandomState(dimension).standard_normal((count, dimension))
    if dimension == 1:
        directions[:, 0] = (-1.0) ** np.arange(count)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


@functools.cache
def spread_directions(count: int, dimension: int) -> np.ndarray:
    """At most ``count`` unit vectors in opposite pairs: the axes if they fit, then the widest gaps."""
    chosen = list(np.eye(dimension)) if 2 * dimension <= count else []
    candidates = scattered_directions(count if dimension > 64 else 32 * count, dimension)
    while len(chosen) < count // 2 and dimension > 1:
        overlap = np.abs(candidates @ np.array(chosen).T).max(axis=1) if chosen else [0]
        chosen.append(candidates[np.argmin(overlap)])
    return np.concatenate([chosen, np.negative(chosen)])
