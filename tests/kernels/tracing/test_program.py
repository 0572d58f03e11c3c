"""Traced functions as data."""

import jax.numpy as jnp
import numpy as np

from helpers import approx
from rbdo_kernels.tracing.program import trace


def test_programs_are_equal_only_if_they_differ_in_numbers_alone():
    first, second = (trace(lambda x, k=k: jnp.sin(x) * k, 1.0) for k in (2.0, 3.0))
    assert first.graph == second.graph
    assert second(1.0) == approx(3 * np.sin(1))
    assert first.graph != trace(lambda x: jnp.cos(x) * 2.0, 1.0).graph
    assert trace(lambda x: x**2, 1.0).graph != trace(lambda x: x**3, 1.0).graph
    assert trace(lambda x: x**2.5, 1.0).graph != trace(lambda x: x**3.5, 1.0).graph
    assert trace(lambda x, y: x - y, 1.0, 1.0).graph != trace(lambda x, y: y - x, 1.0, 1.0).graph
