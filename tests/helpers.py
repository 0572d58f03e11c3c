"""Tools that several test files use."""

import contextlib

import jax
import numpy as np
import pytest

from rbdo_kernels.backend.dispatch import latency_jit

# jax.jit with the options that compile soonest.
quick_jit = latency_jit

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compilations.append(event) if "backend_compile" in event else None
)


def approx(expected, *args, **options):
    """``pytest.approx`` for JAX arrays too. It reads ``.flat`` of what is expected, which they refuse."""
    plain = jax.tree.map(lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf, expected)
    return pytest.approx(plain, *args, **options)


@contextlib.contextmanager
def counting_compilations():
    """Yields a list that, on exit, has one entry for each XLA compilation in the block."""
    before, seen = len(_compilations), []
    yield seen
    seen += _compilations[before:]


def finite_difference(function, point, step=1e-3):
    """The Jacobian by the fourth-order central rule, with the variables as its last axis."""
    point = np.asarray(point, float)
    columns = []
    for index in range(point.size):
        move = np.zeros(point.size)
        move[index] = step * (abs(point.flat[index]) or 1)
        at = lambda k, move=move: np.asarray(function(point + k * move.reshape(point.shape)))
        columns.append((8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * move[index]))
    return np.stack(columns, axis=-1).reshape(columns[0].shape + point.shape)[()]


def slow_except(cases, *quick):
    """Parameters of which only the named ones run in ``make test``."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]
