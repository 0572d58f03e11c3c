"""What a count of failures says about Pf."""

import jax.numpy as jnp
from jax import Array, lax

from rbdo_jax.aliases import Numeric, Real
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine.result import headline
from rbdo_jax.sampling.engine.running_sums import HARMLESS_NAN, Z_95, Tally, student_95
from rbdo_kernels.backend.control_flow import arrays
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.special.gamma_beta import beta_logit_quantile
from rbdo_kernels.tracing.pytree import first_match, select

_FEW = 20  # failures or safe points, below which the scatter of replicates says too little


class MonteCarloResult(Result):
    """What ``monte_carlo`` returns. ``n_calls`` is the number of samples, plus any check of float32.

    Attributes:
        pf: The share of samples that failed.
        beta: The reliability index ``-Φ⁻¹(pf)``, which is infinite if none or all did.
        cov: The coefficient of variation of ``pf``, which is infinite if no sample failed.
        ci: The 95% interval of ``pf``, as ``(low, high)``, exact for random points. It holds even if the run
            did not converge.
        n_failures: The samples that were counted as failures.
        n_nan: The samples of which NaN hid whether they failed.
    """

    _title = "Monte Carlo"
    _summary = ("pf", "ci", "beta", "cov", "n_failures", "n_nan")

    pf: Array
    beta: Array
    cov: Array
    ci: tuple[Array, Array]
    n_failures: Array
    n_nan: Array

    def _failure_details(self) -> str:
        return (
            f" ({int(self.n_nan):,} of {int(self.n_calls):,} samples were NaN; "
            f"pf lies between {self.ci[0]:.3g} and {self.ci[1]:.3g})"
        )


def clopper_pearson(fewest: Array, most: Array, n: Array) -> tuple[Array, Array]:
    """The 95% interval (Clopper and Pearson, 1934), when between ``fewest`` and ``most`` of ``n`` fail."""
    a = jnp.maximum(jnp.stack([fewest, most + 1]), 1.0)
    b = jnp.maximum(jnp.stack([n - fewest + 1, n - most]), 1.0)
    low, high = lax.logistic(beta_logit_quantile(jnp.array([-Z_95, Z_95]), a, b))
    return jnp.where(fewest == 0, 0.0, low), jnp.where(most == n, 1.0, high)


def binomial_error(tally: Tally) -> Numeric:
    """The standard error of a count of independent failures."""
    xp = arrays()
    return xp.sqrt(tally.first * (1 - tally.first / xp.maximum(tally.n, 1)))


def judged(failures: Numeric, n_nan: Numeric, error: Numeric, nan_rule: Real) -> tuple[Array, Array, Array]:
    """The fewest failures that NaN allows, the cov, and whether NaN spoils the estimate."""
    xp = arrays()
    hidden = xp.where(xp.isnan(nan_rule), n_nan, 0)
    cov = xp.where(failures > 0, error / xp.maximum(failures, 1), xp.inf)
    return failures - hidden, cov, hidden > HARMLESS_NAN * error


@interpreted
def summarise(
    counts: tuple[Array, ...], freedom: Array | None, target_cov: Array, nan_rule: Array, obstacle: Array
) -> MonteCarloResult:
    """The result. ``freedom`` is the degrees of freedom of an error that comes from replicates."""
    failures, n_nan, error, n, n_calls = counts
    fewest, cov, spoilt = judged(failures, n_nan, error, nan_rule)
    ci = clopper_pearson(fewest, failures, n)
    if freedom is not None:
        # A handful of failures, or of safe points, is spread no more evenly than independent ones.
        reach, few = student_95(freedom) * error, jnp.minimum(failures, n - failures) < _FEW
        ci = select(few, ci, (jnp.maximum(fewest - reach, 0) / n, jnp.minimum(failures + reach, n) / n))
    code = first_match([spoilt, cov > target_cov], [Code.NAN_SAMPLES, Code.MAX_CALLS], Code.CONVERGED)
    status, pf, beta, cov, ci = headline(code, obstacle, failures / n, cov, ci)
    n_calls, failures, n_nan = (number.astype(int) for number in (n_calls, failures, n_nan))
    return MonteCarloResult(status, n_calls, jnp.zeros_like(n_calls), pf, beta, cov, ci, failures, n_nan)
