"""The options that the searches share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.checks import ModelError, count, finite, require, scalar
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_jax.results.status import Code

TOL = 1e-8
MAX_ITER = 1000


class Limits(NamedTuple):
    """When a search stops. These are run-time numbers, so changing them does not compile."""

    tol: Any
    max_iter: Any

    def judge(self, code: Array, valid: Array) -> Array:
        """The search's code, unless the model or a traced option was out of range."""
        return jnp.where(valid & ~jnp.isnan(self.tol + self.max_iter), code, Code.INVALID_MODEL).astype(int)


def read_limits(tol: Any, max_iter: Any) -> Limits:
    """Checked limits."""
    tol = scalar(tol, "tol")
    return Limits(
        require(tol, (tol > 0) & (tol < 1), "tol must lie between 0 and 1"), count(max_iter, "max_iter")
    )


def read_start(u0: Any, layout: Layout) -> Any:
    """A checked start in standard normal space, or ``None``."""
    if u0 is None:
        return None
    u0 = finite(u0, "u0")
    if u0.shape != (layout.dimension,) and not (u0.shape == () and layout.dimension == 1):
        raise ModelError(
            f"u0 must have shape ({layout.dimension},), one standard normal score for each random element "
            f"of {', '.join(layout.random)}; it has shape {u0.shape}."
        )
    return u0.reshape(-1)
