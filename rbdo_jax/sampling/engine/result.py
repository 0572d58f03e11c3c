"""What the samplers return, with its derivative."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.aliases import Numeric
from rbdo_jax.checks import ModelError
from rbdo_jax.evaluation.standard_space import Bound
from rbdo_jax.results.result import R, Result, nan_unless
from rbdo_jax.results.status import Code, Status
from rbdo_jax.sampling.engine.pf_derivatives import LogGradient, moving_leaves
from rbdo_jax.sampling.engine.running_sums import Z_95, Estimate, student_95
from rbdo_kernels.autodiff.derivatives import Push, with_derivative
from rbdo_kernels.autodiff.undefined_derivative import refused
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.special.normal import log_density
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import is_traced, static

_NO_SURFACE = (
    "No sample met the surface g = 0, so there is nothing from which to estimate a derivative. "
    "Use more samples, or a rare-event sampler."
)
_JUMPS = (
    "The limit state jumps across zero, or is flat or NaN there, so autodiff cannot see its surface move and "
    "the sampled Pf has no sound derivative. Write g as a margin that passes through zero continuously."
)
_DISCRETE = (
    "A Discrete input makes the limit state jump across zero, so the sampled Pf has no sound derivative. "
    "Differentiate the Pf at each of its values, and weight those."
)


class SamplingResult(Result):
    """What a rare-event sampler returns.

    Attributes:
        pf: The failure probability.
        beta: The reliability index, ``-Φ⁻¹(pf)``.
        cov: The coefficient of variation of ``pf``, which is infinite if nothing failed.
        ci: The 95% interval of ``pf``, as ``(low, high)``. It is kept if the run did not converge, and is
            then only a guide.
        ess: The effective sample size: the number of equally weighted failures that would be as precise.
        n_samples: The points, lines or directions behind the estimate.
        n_nan: The calls at which NaN hid whether the system failed.
    """

    _summary = ("pf", "ci", "beta", "cov", "ess", "n_samples")

    pf: Array
    beta: Array
    cov: Array
    ci: tuple[Array, Array]
    ess: Array
    n_samples: Array
    n_nan: Array
    _analysis: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._analysis.replace("_", " ").capitalize()

    def _failure_details(self) -> str:
        return f" (after {int(self.n_calls):,} calls, pf lies between {self.ci[0]:.3g} and {self.ci[1]:.3g})"


def headline(
    code: ArrayLike, obstacle: ArrayLike, pf: Numeric, cov: Numeric, ci: tuple[Array, Array]
) -> tuple[Status, Array, Array, Array, tuple[Array, Array]]:
    """The status, ``pf``, ``beta``, ``cov`` and ``ci``. The last two are kept unless the run never began."""
    valid = obstacle == Code.CONVERGED
    code = jnp.where(valid, code, obstacle).astype(int)
    answers = nan_unless(code == Code.CONVERGED, (jnp.asarray(pf), -ndtri(pf)))
    return Status(code), *answers, *nan_unless(valid, (jnp.asarray(cov), ci))


@interpreted
def conclude(estimate: Estimate, obstacle: Array) -> SamplingResult:
    """The result. Its interval is formed in log Pf, since the error of a rare-event estimate is skewed."""
    spread, reach = jnp.sqrt(jnp.log1p(estimate.cov**2)), student_95(estimate.freedom)
    low = estimate.pf * (1 - estimate.hidden) * jnp.exp(-reach * spread)
    # Skewed terms push the upper end out (Johnson, 1978), by more than the log alone allows for.
    beyond = jnp.maximum(estimate.skewness * (2 * Z_95**2 + 1) / 6 - spread * Z_95**2 / 2, 0.0)
    factor = jnp.exp((reach + beyond) * spread)
    high = jnp.where(estimate.pf > 0, jnp.minimum(estimate.pf * factor, 1.0), estimate.ceiling)
    ci = jnp.nan_to_num(low), jnp.nan_to_num(high, nan=1.0)
    status, pf, beta, cov, ci = headline(estimate.code, obstacle, estimate.pf, estimate.cov, ci)
    counts = estimate.n_calls, estimate.n_grads, estimate.n_samples, estimate.n_nan
    calls, grads, samples, n_nan = (jnp.round(n).astype(int) for n in counts)
    ess = jnp.asarray(estimate.ess)
    return SamplingResult(status, calls, grads, pf, beta, cov, ci, ess, samples, n_nan, "")


def _no_second_derivative(*_: object) -> NoReturn:
    raise ModelError("A sampled Pf has first derivatives only. For higher ones, use form or sorm.")


@functools.partial(interpreted, static_argnames=("moving",))
def linearised(gradient: list[Array], bound: Bound, *, moving: tuple[bool, ...]) -> Array:
    """A function of the model and design whose gradient is that of log Pf."""
    pairs = zip(gradient, moving_leaves(bound.open(), moving), strict=True)
    return sum((jnp.sum(part * leaf) for part, leaf in pairs), jnp.zeros(()))


def differentiable(result: R, bound: Bound, gradient_of: Callable[..., LogGradient], *data: object) -> R:
    """Give ``pf`` and ``beta`` their derivatives in the model, and refuse those of the other fields.

    ``gradient_of(*data, pf)`` is as ``log_pf_gradient``, and runs only if a derivative is asked for.
    """
    if is_eager_code():
        return result
    # Under plain `grad` the rule sees numbers and can raise. Otherwise it is better traced only once.
    return (_attach_once if is_traced(result.status) else _attach)(result, bound, gradient_of, data)


def _attach(result: R, bound: Bound, gradient_of: Callable[..., LogGradient], data: tuple[Any, ...]) -> R:
    def rule(result: Any, push: Push, bound: Bound, data: tuple[Any, ...]) -> R:
        (sampler, margin, *sizes), moving = lax.stop_gradient(data), bound.moves(push.moving(0))
        margin, pf = margin._replace(moving=moving), lax.stop_gradient(result.pf)
        gradient, met, jumps = gradient_of(sampler, margin, *sizes, pf)
        if not is_traced((met, result.status)) and result.converged and (jumps or not met):
            raise ModelError((_DISCRETE if bound.layout.discrete else _JUMPS) if jumps else _NO_SURFACE)
        gradient = with_derivative(nan_unless(met & ~jumps, gradient), _no_second_derivative, bound)
        change = result.pf * push(lambda bound, _: linearised(gradient, bound, moving=moving))

        def refuse(leaf: Array) -> object:
            if leaf.dtype != jnp.float64:
                return jax.custom_derivatives.zero_from_primal(leaf)
            return refused(leaf, change, ModelError, "In this result only pf and beta have derivatives.")

        of_beta = -change * jnp.exp(-log_density(result.beta))
        return jax.tree.map(refuse, result)._replace(pf=change, beta=of_beta)

    return with_derivative(result, rule, bound, data)


_attach_once = jax.jit(_attach, static_argnums=2)
