"""Crude Monte Carlo."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from rbdo_jax.checks import ModelError, choose, count, require
from rbdo_jax.evaluation.standard_space import diagnose
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.execution.checkpoint_option import resumable
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.engine.loop import Sampler, gather
from rbdo_jax.sampling.engine.pf_derivatives import log_slopes
from rbdo_jax.sampling.engine.request import Request, begin, out_of_sight, read_request
from rbdo_jax.sampling.engine.result import differentiable
from rbdo_jax.sampling.monte_carlo.failure_count import FailureCount, most_samples
from rbdo_jax.sampling.monte_carlo.randomised_qmc import count_in_repeats
from rbdo_jax.sampling.monte_carlo.result import MonteCarloResult, binomial_error, summarise
from rbdo_jax.sampling.monte_carlo.samplers import Crude
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random import point_sets
from rbdo_kernels.tracing.pytree import is_traced

_SCHEMES = {
    "random": None,
    "sobol": point_sets.sobol,
    "latin_hypercube": point_sets.latin_hypercube,
    "stratified": point_sets.stratified,
}
_DEFAULT_MAX_CALLS = 10**9
_DEFAULT_REPEATS = 16


@entry_point
@resumable
def monte_carlo(
    model: Model,
    design: Any = None,
    *,
    key: Any = 0,
    n: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
    max_calls: ArrayLike | None = None,
    scheme: str = "random",
    repeats: ArrayLike | None = None,
    chunk_size: int | None = None,
    nan: str | None = None,
    devices: Sequence[Any] | None = None,
    dtype: DTypeLike = "float64",
    checkpoint: Path | None = None,
    throw: bool = True,
) -> MonteCarloResult:
    """The failure probability of any system, as the share of random samples that fail.

    It needs about ``1 / (pf * cov²)`` samples, and constant memory. Sample ``i`` depends only on the key
    and ``i``. With ``target_cov`` the sample size depends on the samples, so the interval is close to
    exact rather than exact.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        key: An int or a JAX key.
        n: A fixed number of samples.
        target_cov: Instead, sample until ``cov`` is at most this. With neither, it is 0.05.
        max_calls: The most samples to spend on ``target_cov``; 1e9 by default.
        scheme: ``"random"``, or points that are more even: scrambled ``"sobol"``, ``"latin_hypercube"`` or
            ``"stratified"``. They gain most with few inputs and a Pf that is not small. Their ``cov`` and
            ``ci`` come from the scatter of independent repeats.
        repeats: For those, the sets into which ``n`` is divided, rounding down; 16 by default, and more if a
            set would exceed 2**20 points. Sobol' sets are best at a power of 2.
        chunk_size: For random points, the samples that a core or device takes at a time. It never changes
            the result.
        nan: Count samples that give NaN as ``"fail"`` or ``"safe"``. By default they count as failures,
            widen ``ci`` both ways, and make the run unconverged if they move ``pf`` by over a tenth of
            its standard error.
        devices: JAX devices to share the samples, such as ``jax.devices()``. Counts do not depend on them.
        dtype: ``"float32"`` evaluates the same samples in single precision, for a GPU. Counts and sums stay
            exact. The run first spends about 7,000 calls on checking that float32 can place the failure
            surface, and does not converge if it cannot.
        checkpoint: A file in which to keep the run's progress, and from which it resumes.
        throw: Whether an unconverged run raises ``ConvergenceError`` in ordinary code.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Uniform(lower=0, upper=1)}, lambda x: x["x"] - 0.8)
        >>> low, high = rb.monte_carlo(model, key=0, n=10**6).ci
        >>> bool(low < 0.8 < high)
        True
    """
    request = read_request(
        model, design, key, n, target_cov, max_calls, nan, devices, dtype, _DEFAULT_MAX_CALLS, least_calls=1
    )
    plan, limit = request.plan, most_samples(request.bound.skeleton)
    name, size = ("max_calls", plan.max_calls) if n is None else ("n", plan.n)
    size = require(size, size <= limit, f"{name} must be at most {limit:.3g} for this model")
    point_set = choose("scheme", scheme, _SCHEMES)
    if point_set is None:
        if repeats is not None:
            raise ModelError('repeats is for the schemes "sobol", "latin_hypercube" and "stratified".')
        request = request._replace(plan=plan._replace(**{name: size}))
        result, sampler, margin, end = _independent(request, chunk=_read_chunk(chunk_size))
    else:
        if chunk_size is not None:
            raise ModelError('chunk_size is for scheme="random".')
        repeats = _read_repeats(repeats, size, scheme, request.bound.layout.dimension)
        result, sampler, margin, end = _repeated(request, repeats, point_set=point_set)
    result = differentiable(result, request.bound, log_slopes, sampler, margin, end)
    return deliver(result, "monte_carlo", throw, lambda: diagnose(model, design))


def _read_chunk(chunk_size: Any) -> int | None:
    if is_traced(chunk_size):
        raise ModelError("monte_carlo needs chunk_size as a plain number.")
    return None if chunk_size is None else int(count(chunk_size, "chunk_size"))


def _read_repeats(repeats: Any, size: Any, scheme: str, dimension: int) -> Any:
    if scheme == "sobol" and dimension > point_sets.MAX_SOBOL_DIMENSION:
        raise ModelError(
            f"Sobol' points serve at most {point_sets.MAX_SOBOL_DIMENSION:,} inputs, not {dimension:,}."
        )
    repeats = count(_DEFAULT_REPEATS if repeats is None else repeats, "repeats")
    return require(
        repeats, (repeats >= 4) & (repeats <= size), "repeats must be from 4 to the number of samples"
    )


@functools.partial(out_of_sight, static=("chunk",))
def _independent(request: Request, *, chunk: int | None) -> tuple[MonteCarloResult, Sampler, Margin, Any]:
    margin, plan, obstacle = begin(request, ranked=False)
    tally, _ = gather(FailureCount(request.key, request.bound, chunk), margin, plan)
    sizes = tally.n, tally.n + margin.setup_calls, None
    counts = tally.first, tally.n_nan, binomial_error(tally)
    result = summarise(*counts, *sizes, plan.target_cov, request.nan_rule, obstacle)
    return result, Crude(request.key), margin, control_flow.arrays().asarray(tally.n).astype(np.int64)


@functools.partial(out_of_sight, static=("point_set",))
def _repeated(
    request: Request, repeats: Any, *, point_set: Any
) -> tuple[MonteCarloResult, Sampler, Margin, Any]:
    margin, plan, obstacle = begin(request, ranked=False)
    obstacle = control_flow.arrays().where(repeats == repeats, obstacle, int(Code.INVALID_MODEL))
    counts, sampler = count_in_repeats(margin, request.key, plan, repeats, point_set)
    sizes = counts.size * counts.repeats, counts.n_calls + margin.setup_calls, counts.repeats - 1
    result = summarise(
        counts.failures, counts.n_nan, counts.error, *sizes, plan.target_cov, request.nan_rule, obstacle
    )
    return result, sampler, margin, counts.repeats * sampler.pitch
