"""Importance sampling around the design points."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rbdo_jax.approximation.rough_design_points import RoughPoints
from rbdo_jax.checks import require, scalar
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.execution.checkpoint_option import resumable
from rbdo_jax.model.model import Model
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.design_point_centres import locate, read_centres, shares_of
from rbdo_jax.sampling.engine.request import hand_over, read_request, sample
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.engine.running_sums import Estimate
from rbdo_jax.sampling.importance.mixture import Components, Mixture, defended, no_subspace
from rbdo_kernels.backend import control_flow


@entry_point
@resumable
def importance_sampling(
    model: Model,
    design: Any = None,
    *,
    key: Any = 0,
    n: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
    max_calls: ArrayLike | None = None,
    centres: ArrayLike | None = None,
    defensive: ArrayLike = 0.05,
    nan: str | None = None,
    devices: Sequence[Any] | None = None,
    dtype: DTypeLike = "float64",
    checkpoint: Path | None = None,
    throw: bool = True,
) -> SamplingResult:
    """The failure probability of any system, from samples around its design points (Sasaki, 2000).

    ``Pf = E[1(g <= 0) φ(u) / q(u)]``, where ``q`` is a mixture of unit normal distributions on all the design
    points of all modes, or the joint ones of all cut sets. The search for them takes some hundreds of calls
    for each. The sample size hardly depends on Pf. It is poor where failure does not gather around a few
    points, as for a curved sum of very many inputs, and it can miss a region that the search misses.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        key: An int or a JAX key.
        n: A fixed number of samples.
        target_cov: Instead, sample until ``cov`` is at most this. With neither, it is 0.05.
        max_calls: The most calls, the search included; 1e7 by default for ``target_cov``.
        centres: Points in standard normal space to use in place of the search, such as ``form(model).u``.
        defensive: The share of samples from a wide distribution on the origin, which bounds the weights.
        nan: Count points that give NaN as ``"fail"`` or ``"safe"``. By default they count as failures, widen
            ``ci``, and make the run unconverged if they move ``pf`` by over a tenth of its standard error.
        devices: JAX devices to share the work, such as ``jax.devices()``.
        dtype: ``"float32"`` for a GPU, as for ``monte_carlo``.
        checkpoint: A file in which to keep the run's progress, and from which it resumes.
        throw: Whether an unconverged run raises ``ConvergenceError`` in ordinary code.
    """
    request = read_request(model, design, key, n, target_cov, max_calls, nan, devices, dtype)
    centres = read_centres(centres, request.bound.layout, "importance_sampling")
    share = scalar(defensive, "defensive")
    share = require(share, (share >= 0) & (share < 1), "defensive must be at least 0 and below 1")
    result = sample("importance_sampling", _importance, request, centres, share, ranked=False)
    return hand_over(result, model, design, throw)


def _around(key: Array, points: RoughPoints, defence: Array) -> Mixture:
    shares, log_pf = shares_of(points)
    log_pf = control_flow.arrays().where((points.u != 0).any(), log_pf, 0.0)
    return defended(
        key, no_subspace(points.u.shape[1]), Components.round(shares, points.u, 0), defence, log_pf
    )


def _importance(
    margin: Margin, key: Array, plan: loop.Plan, centres: Any, defence: Any
) -> tuple[Estimate, Mixture]:
    xp = control_flow.arrays()
    points, plan = locate(margin, centres, plan)
    mixture = _around(key, points, defence)
    estimate, _ = loop.run(mixture, margin, plan)
    # A zero is no answer when the search has seen the failure region.
    missed = (estimate.pf == 0) & (estimate.code == Code.CONVERGED) & points.real.any() & (centres is None)
    code = xp.where(xp.isnan(defence), Code.INVALID_MODEL, xp.where(missed, Code.FEW_SAMPLES, points.code))
    return estimate.after(code, points.n_calls, points.n_grads), mixture
