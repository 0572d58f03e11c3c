"""FORM's estimate of Pf, for comparison with a sampled one. Several modes get Ditlevsen's upper bound."""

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

_MOST_MODES = 200  # the same limit as system_form
_CHECKS = 250  # about the most calls that the checks of a search take, besides its steps


@interpreted
def first_order_pf(model: StandardModel, max_calls: Array) -> tuple[Array, Array, Array]:
    """Pf, the calls, and the gradients among them. Pf is NaN except for a smooth series system."""
    layout, count = model.layout, len(model.layout.modes)
    nothing = jnp.array(jnp.nan), jnp.zeros((), int), jnp.zeros((), int)
    is_series = layout.system == "series" or count == 1
    if not is_series or count > _MOST_MODES or layout.discrete or not model.has_gradient:
        return nothing
    steps = jnp.floor(max_calls / count) - _CHECKS
    # The dtypes are those that form uses, so that both share one trace.
    search = Search(np.zeros(layout.dimension), Limits(np.float64(TOL), steps))

    def estimate() -> tuple[Array, Array, Array]:
        found = lax.map(lambda index: search.run(model.mode(index)), jnp.arange(count))
        beta = found.point.beta
        pf = ndtr(-beta[0]) if count == 1 else ditlevsen_bounds(-found.point.normal, beta)[1]
        converged = jnp.all(found.code == Code.CONVERGED)
        return jnp.where(converged, jnp.minimum(pf, 1.0), jnp.nan), found.n_calls.sum(), found.n_grads.sum()

    return lax.cond(steps > 0, estimate, lambda: nothing)
