"""Crude Monte Carlo."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.core.errors import deliver
from rbdo_jax.core.model import Model
from rbdo_jax.core.result import Result, nan_unless
from rbdo_jax.core.standard import Bound, bind, diagnose
from rbdo_jax.core.status import Code, Status
from rbdo_jax.probability.checks import ModelError, choose, count, namespace, positive, require, scalar
from rbdo_jax.sampling.binomial import clopper_pearson
from rbdo_jax.sampling.counting import count_range, count_range_on_threads, most_samples
from rbdo_jax.sampling.scores import read_key
from rbdo_kernels.derivatives import with_derivative
from rbdo_kernels.dispatch import is_ordinary_code, latency_jit

_DEFAULT_COV = 0.05
_DEFAULT_MAX_CALLS = 10**9
_FIRST_ROUND = 4096
# NaN samples cannot change the answer while they move it by less than this share of its standard error.
_HARMLESS_NAN = 0.1


class MonteCarloResult(Result):
    """What ``monte_carlo`` returns. ``n_calls`` is the number of samples.

    Attributes:
        pf: The share of samples that failed.
        beta: ``-Φ⁻¹(pf)``, infinite if none or all did.
        cov: The standard error of ``pf`` over ``pf``, infinite if no sample failed.
        ci: The exact 95% interval of ``pf``, as ``(low, high)``. It holds even if the run did not converge.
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


class _Plan(NamedTuple):
    first: Any
    most: Any
    target_cov: Any  # infinite for a fixed sample size
    # The share of NaN samples that surely count as failures, and the share that may.
    nan_low: Any
    nan_high: Any


def monte_carlo(
    model: Model,
    design: Any = None,
    *,
    key: Any = 0,
    n: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
    max_calls: ArrayLike | None = None,
    nan: str | None = None,
    throw: bool = True,
) -> MonteCarloResult:
    """The failure probability of any system, as the share of random samples that fail.

    It needs about ``1 / (pf * cov²)`` samples, and constant memory. Sample ``i`` depends only on the key
    and ``i``. With ``target_cov`` the sample size depends on the samples, so the interval is close to
    exact rather than exact. A count has no derivative: ``jax.grad`` raises.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        key: An int or a JAX key.
        n: A fixed number of samples.
        target_cov: Instead, sample until ``cov`` is at most this. With neither, it is 0.05.
        max_calls: The most samples to spend on ``target_cov``; 1e9 by default.
        nan: Count samples that give NaN as ``"fail"`` or ``"safe"``. By default they count as failures,
            widen ``ci`` both ways, and make the run unconverged if they move ``pf`` by over a tenth of
            its standard error.
        throw: Whether an unconverged run raises ``ConvergenceError`` in ordinary code.

    >>> import rbdo_jax as rb
    >>> model = rb.Model({"x": rb.Uniform(lower=0, upper=1)}, lambda x: x["x"] - 0.8)
    >>> low, high = rb.monte_carlo(model, key=0, n=10**6).ci
    >>> bool(low < 0.8 < high)
    True
    """
    bound, words = bind(model, design), read_key(key)
    plan = _read_plan(n, target_cov, max_calls, nan, most_samples(bound.skeleton))
    result = _on_host(bound, words, plan) if is_ordinary_code() else _in_trace(bound, words, plan)
    return deliver(result, "monte_carlo", throw, lambda: diagnose(model, design))


def _read_plan(n: Any, target_cov: Any, max_calls: Any, nan: Any, limit: int) -> _Plan:
    def size(value: Any, what: str) -> Any:
        value = count(value, what)
        return require(value, value <= limit, f"{what} must be at most {limit:.3g} for this model")

    shares = (0.0, 1.0) if nan is None else choose("nan", nan, {"fail": (1.0, 1.0), "safe": (0.0, 0.0)})
    if n is None:
        most = size(_DEFAULT_MAX_CALLS if max_calls is None else max_calls, "max_calls")
        target = positive(
            scalar(_DEFAULT_COV if target_cov is None else target_cov, "target_cov"), "target_cov"
        )
        return _Plan(namespace(most).minimum(_FIRST_ROUND, most), most, target, *shares)
    if target_cov is not None:
        raise ModelError(
            "Give n= or target_cov=, not both. To limit the work for target_cov, use max_calls=."
        )
    n = size(n, "n")
    if max_calls is not None:
        n = require(n, n <= count(max_calls, "max_calls"), "n must not exceed max_calls")
    return _Plan(n, n, np.inf, *shares)


def _estimate(xp: Any, counts: Any, n: Any, plan: _Plan) -> tuple[Any, Any, Any, Any]:
    """The fewest and most failures, the cov, and whether NaN spoils them."""
    fewest, most = counts[0] + plan.nan_low * counts[1], counts[0] + plan.nan_high * counts[1]
    error = xp.sqrt(most * (1 - most / xp.maximum(n, 1)))
    cov = xp.where(most > 0, error / xp.maximum(most, 1), xp.inf)
    return fewest, most, cov, most - fewest > _HARMLESS_NAN * error


def _next_size(xp: Any, counts: Any, n: Any, plan: _Plan) -> Any:
    """The sample size to reach next. It stays ``n`` when the run is over."""
    _, _, cov, spoilt = _estimate(xp, counts, n, plan)
    # A rough early cov must not commit the run to far more samples than it needs.
    growth = xp.clip((cov / xp.minimum(plan.target_cov, 1e300)) ** 2, 1.05, 4.0)
    wanted = xp.where((cov <= plan.target_cov) | spoilt, n, xp.minimum(xp.ceil(n * growth), plan.most))
    return xp.where(n == 0, plan.first, wanted).astype(xp.int64)


_open = latency_jit(Bound.open)


def _on_host(bound: Bound, key: Array, plan: _Plan) -> MonteCarloResult:
    model = _open(bound)
    n, counts = 0, np.zeros(2, np.int64)
    while model.valid and (size := int(_next_size(np, counts, n, plan))) > n:
        n, counts = size, counts + count_range_on_threads(model, key, n, size)
    return _summarise(counts, np.int64(n), plan, model.valid)


@jax.jit
def _in_trace(bound: Bound, key: Array, plan: _Plan) -> MonteCarloResult:
    model, plan = lax.stop_gradient((bound.open(), plan))
    valid = model.valid & ~jnp.isnan(plan.most + plan.target_cov)
    next_size = functools.partial(_next_size, jnp, plan=plan)

    def one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, n = state
        # Under vmap the entries that have finished run too; give them nothing to do.
        size = jnp.where(valid, next_size(counts, n), n)
        return counts + count_range(model, key, n, size), size

    start = jnp.zeros(2, jnp.int64), jnp.zeros((), jnp.int64)
    counts, n = lax.while_loop(lambda state: valid & (next_size(*state) > state[1]), one_round, start)
    result = _summarise(counts, n, plan, valid)
    pf, beta, cov, ci = with_derivative(
        (result.pf, result.beta, result.cov, result.ci), _no_derivative, bound
    )
    return result._replace(pf=pf, beta=beta, cov=cov, ci=ci)


def _no_derivative(*_: Any) -> None:
    raise ModelError(
        "monte_carlo counts failures, and a count has no useful derivative: autodiff would give a false "
        "zero. Differentiate form instead, or pass the design through jax.lax.stop_gradient."
    )


@latency_jit
def _summarise(counts: Array, n: Array, plan: _Plan, valid: Array) -> MonteCarloResult:
    fewest, most, cov, spoilt = _estimate(jnp, counts, n, plan)
    code = jnp.select(
        [~valid, spoilt, cov > plan.target_cov],
        [Code.INVALID_MODEL, Code.NAN_SAMPLES, Code.MAX_CALLS],
        Code.CONVERGED,
    ).astype(int)
    pf, beta = nan_unless(code == Code.CONVERGED, (most / n, -ndtri(most / n)))
    cov, ci = nan_unless(valid, (cov, clopper_pearson(fewest, most, n)))
    return MonteCarloResult(
        Status(code), n, jnp.zeros_like(n), pf, beta, cov, ci, most.astype(int), counts[1]
    )
