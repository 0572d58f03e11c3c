"""Crude Monte Carlo: ``Pf ≈ k / n`` if ``k`` of ``n`` samples fail, and ``cov = √((1 - Pf) / (n Pf))``.

The interval for random points is that of Clopper and Pearson (1934).
"""

import functools
from typing import Literal, Unpack

import numpy as np
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, Numeric, Real
from rbdo_jax.checks import ModelError, choose, count, require
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.model.model import Model
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine.loop import Sampler, gather
from rbdo_jax.sampling.engine.pf_derivatives import log_pf_gradient
from rbdo_jax.sampling.engine.request import Request, SamplingOptions, begin, read_request, sampling_method
from rbdo_jax.sampling.engine.result import differentiable
from rbdo_jax.sampling.monte_carlo.failure_count import Crude, FailureCount, most_samples
from rbdo_jax.sampling.monte_carlo.randomised_qmc import count_in_replicates
from rbdo_jax.sampling.monte_carlo.result import MonteCarloResult, binomial_error, summarise
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random import point_sets
from rbdo_kernels.tracing.pytree import is_traced

Scheme = Literal["random", "sobol", "latin_hypercube", "stratified"]
_SCHEMES: dict[str, point_sets.PointSet | None] = {
    "random": None,
    "sobol": point_sets.sobol,
    "latin_hypercube": point_sets.latin_hypercube,
    "stratified": point_sets.stratified,
}
_DEFAULT_MAX_CALLS = 10**9  # enough for a cov of 0.05 at a Pf of 4e-7
_DEFAULT_REPLICATES = 16  # more give a surer error, but smaller and so less even sets
# The result, and for its derivative the sampler, the margin and the end of the samples.
_Counted = tuple[MonteCarloResult, Sampler, Margin, Numeric]


@sampling_method
def monte_carlo(
    model: Model,
    design: Design = None,
    *,
    scheme: Scheme = "random",
    repeats: ArrayLike | None = None,
    chunk_size: int | None = None,
    **options: Unpack[SamplingOptions],
) -> MonteCarloResult:
    """The failure probability of any system, as the share of random samples that fail.

    It needs about ``1 / (pf * cov²)`` samples, and constant memory. Sample ``i`` depends only on the key
    and ``i``. With ``target_cov`` the sample size depends on the samples, so the interval is close to
    exact rather than exact.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        scheme: ``"random"``, or quasi-Monte Carlo and stratified points: scrambled ``"sobol"``,
            ``"latin_hypercube"`` or ``"stratified"``. These gain most with few inputs and a Pf that is not
            small. Their ``cov`` and ``ci`` come from the scatter of independent replicates.
        repeats: For those, the replicates into which ``n`` is divided, rounding down; 16 by default, and more
            if one would exceed 2**20 points. Sobol' sets are best at a power of 2.
        chunk_size: For random points, the samples that a core or device takes at a time. It never changes
            the result.

    Keyword Args:
        key: An int or a JAX key.
        n: A fixed number of samples.
        target_cov: Instead, sample until the coefficient of variation is at most this; 0.05 by default.
        max_calls: The most samples to spend on ``target_cov``; 1e9 by default.
        nan: Count samples that give NaN as ``"fail"`` or ``"safe"``. By default they count as failures,
            widen ``ci`` both ways, and make the run unconverged if they move ``pf`` by over a tenth of
            its standard error.
        devices: JAX devices to share the samples, such as ``jax.devices()``. Counts do not depend on them.
        dtype: ``"float32"`` evaluates the same samples in single precision, for a GPU. Counts and sums stay
            exact. The run first spends about 7,000 calls on checking that float32 can place the failure
            surface, and does not converge if it cannot.
        checkpoint: A file in which to keep the run's progress, and from which it resumes.
        throw: Whether an unconverged run raises ``ConvergenceError`` in eager code.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Uniform(lower=0, upper=1)}, lambda x: x["x"] - 0.8)
        >>> low, high = rb.monte_carlo(model, key=0, n=10**6).ci
        >>> bool(low < 0.8 < high)
        True
    """
    request = read_request(model, design, options, _DEFAULT_MAX_CALLS, least=1)
    plan, limit = request.plan, most_samples(request.bound.skeleton)
    name, size = ("max_calls", plan.max_calls) if options.get("n") is None else ("n", plan.n)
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
        least = _read_replicates(repeats, size, scheme, request.bound.layout.dimension)
        result, sampler, margin, end = _replicated(request, least, point_set=point_set)
    return differentiable(result, request.bound, log_pf_gradient, sampler, margin, end)


def _read_chunk(chunk_size: object) -> int | None:
    if is_traced(chunk_size):
        raise ModelError("monte_carlo needs chunk_size as a plain number.")
    return None if chunk_size is None else int(count(chunk_size, "chunk_size"))


def _read_replicates(given: object, size: Numeric, scheme: Scheme, dimension: int) -> Real:
    if scheme == "sobol" and dimension > point_sets.MAX_SOBOL_DIMENSION:
        raise ModelError(
            f"Sobol' points serve at most {point_sets.MAX_SOBOL_DIMENSION:,} inputs, not {dimension:,}."
        )
    repeats = count(_DEFAULT_REPLICATES if given is None else given, "repeats")
    holds = (repeats >= 4) & (repeats <= size)
    return require(repeats, holds, "repeats must be from 4 to the number of samples")


@functools.partial(control_flow.out_of_sight, static=("chunk",))
def _independent(request: Request, *, chunk: int | None) -> _Counted:
    margin, plan, obstacle = begin(request, ranked=False)
    tally, _ = gather(FailureCount(request.key, request.bound, chunk), margin, plan)
    counts = tally.first, tally.n_nan, binomial_error(tally), tally.n, tally.n + margin.setup_calls
    result = summarise(counts, None, plan.target_cov, request.nan_rule, obstacle)
    return result, Crude(request.key), margin, control_flow.arrays().asarray(tally.n).astype(np.int64)


@functools.partial(control_flow.out_of_sight, static=("point_set",))
def _replicated(request: Request, least: Real, *, point_set: point_sets.PointSet) -> _Counted:
    margin, plan, obstacle = begin(request, ranked=False)
    obstacle = control_flow.arrays().where(least == least, obstacle, int(Code.INVALID_MODEL))
    sums, sampler = count_in_replicates(margin, request.key, plan, least, point_set)
    counts = sums.failures, sums.n_nan, sums.error, sums.size * sums.replicates
    calls = sums.n_calls + margin.setup_calls
    result = summarise((*counts, calls), sums.replicates - 1, plan.target_cov, request.nan_rule, obstacle)
    return result, sampler, margin, sums.replicates * sampler.pitch
