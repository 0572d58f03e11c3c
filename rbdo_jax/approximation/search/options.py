"""The options that the searches share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Real
from rbdo_jax.checks import ModelError, count, finite, require, scalar
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_jax.results.status import Code

TOL = 1e-8  # the error in β is about its square, which is rounding
MAX_ITER = 1000  # over all restarts; it bounds the cost of a search that cannot converge


class Limits(NamedTuple):
    """When a search stops. These are run-time numbers, so changing them does not compile."""

    tol: Any  # NumPy or JAX at the entry point, and always JAX inside a search
    max_iter: Any

    def judge(self, code: Array, valid: Array) -> Array:
        """The search's code, unless the model or a traced option was out of range."""
        return jnp.where(valid & ~jnp.isnan(self.tol + self.max_iter), code, Code.INVALID_MODEL).astype(int)


def read_limits(tol: object, max_iter: object) -> Limits:
    value = scalar(tol, "tol")
    checked = require(value, (value > 0) & (value < 1), "tol must lie between 0 and 1")
    return Limits(checked, count(max_iter, "max_iter"))


def read_start(u0: object, layout: Layout) -> Real:
    """A checked starting point in standard normal space. The default is the origin."""
    start = np.zeros(layout.dimension) if u0 is None else finite(u0, "u0")
    if start.shape != (layout.dimension,) and not (start.shape == () and layout.dimension == 1):
        raise ModelError(
            f"u0 must have shape ({layout.dimension},), with one standard normal variable for each random "
            f"element of {', '.join(layout.random)}; it has shape {start.shape}."
        )
    return start.reshape(-1)
