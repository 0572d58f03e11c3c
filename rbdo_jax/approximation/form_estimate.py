"""What FORM would say of a model, for comparison with a better answer."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.approximation.form_options import Search
from rbdo_jax.approximation.search.options import TOL, Limits
from rbdo_jax.evaluation.standard_space import StandardModel
from rbdo_jax.results.status import Code
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.mvn.bivariate import ditlevsen_bounds
from rbdo_kernels.special.normal import ndtr

_MOST_MODES = 200
# The checks of a search can take about as many calls as this, besides its steps.
_CHECKS = 250


@interpreted
def first_order_pf(model: StandardModel, max_calls: Array) -> tuple[Array, Array, Array]:
    """Pf or NaN, the calls, and the derivatives among them. Only a smooth series system is tried."""
    layout, count = model.layout, len(model.layout.modes)
    nothing = jnp.array(jnp.nan), jnp.zeros((), int), jnp.zeros((), int)
    if (layout.system != "series" and count > 1) or count > _MOST_MODES or layout.discrete:
        return nothing
    if not model.has_gradient:
        return nothing
    steps = jnp.floor(max_calls / count) - _CHECKS
    search = Search(
        np.zeros(layout.dimension), Limits(np.float64(TOL), steps)
    )  # typed as form has it, to share its trace

    def estimate() -> tuple[Array, Array, Array]:
        found = lax.map(lambda index: search.run(model.mode(index)), jnp.arange(count))
        beta = found.point.beta
        pf = ndtr(-beta[0]) if count == 1 else ditlevsen_bounds(-found.point.normal, beta)[1]
        converged = jnp.all(found.code == Code.CONVERGED)
        return jnp.where(converged, jnp.minimum(pf, 1.0), jnp.nan), found.n_calls.sum(), found.n_grads.sum()

    return lax.cond(steps > 0, estimate, lambda: nothing)
