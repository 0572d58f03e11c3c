"""``analyze``: a failure probability from one sampler, confirmed by another and compared with FORM."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rbdo_jax.aliases import Design, KeyLike, NanOption, Numeric
from rbdo_jax.approximation.form_estimate import first_order_pf
from rbdo_jax.evaluation.standard_space import diagnose
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.execution.checkpoint_option import resumable
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.automatic.cross_check import CRUDE, METHODS, SUBSET, Verdict, cross_check
from rbdo_jax.sampling.engine.loop import Sampler
from rbdo_jax.sampling.engine.pf_derivatives import LogGradient, log_pf_gradient
from rbdo_jax.sampling.engine.request import Request, begin, read_request
from rbdo_jax.sampling.engine.result import SamplingResult, conclude, differentiable
from rbdo_jax.sampling.engine.running_sums import Estimate, first_verdict
from rbdo_jax.sampling.importance.mixture_adaptation import Effort
from rbdo_jax.sampling.subset.subset_simulation import Levels, population_size
from rbdo_kernels.backend import control_flow
from rbdo_kernels.backend.threads import in_background
from rbdo_kernels.random.philox import substream
from rbdo_kernels.tracing.pytree import is_traced, select

_MAX_CALLS, _MAX_NUMBERS = 2e8, 2e9  # these bound the time of a hopeless run
_KEPT = 500  # failures of the subset simulation, which seed the mixture and test its cover
_FORM_CALLS = 400  # for each mode
# FORM is reported as off if it misses by more than this share, and by more than the sampling error.
_FORM_TOLERANCE = 0.1


class Evidence(NamedTuple):
    """What one method gave. ``pf`` is NaN if it did not run or found no answer."""

    pf: Numeric
    cov: Numeric
    n_calls: Numeric


class AnalyzeResult(SamplingResult):
    """What ``analyze`` returns: the fields of ``SamplingResult``, and its evidence.

    Attributes:
        method: The name of the method that gave ``pf``; an array of them for a batch.
        checked_by: The name of the method that confirmed it. A Monte Carlo count may stand without one.
        evidence: The ``pf``, ``cov`` and ``n_calls`` of each method by name, ``"form"`` among them.
        form_error: FORM's Pf over ``pf``, less 1; NaN if FORM has no answer. For a series system FORM's Pf is
            Ditlevsen's upper bound. It is not tried for other systems.
    """

    _derived = ("method", "checked_by")

    evidence: dict[str, Evidence]
    form_error: Array
    _chosen: Array
    _checked_by: Array

    @property
    def method(self) -> Any:
        return _names(self._chosen)

    @property
    def checked_by(self) -> Any:
        return _names(self._checked_by)

    def _table(self) -> list[str]:
        if np.ndim(self.pf):
            return []
        roles = {self.method: "the answer", self.checked_by: "confirms it"}
        if abs(self.form_error) > max(_FORM_TOLERANCE, 3 * float(self.cov)):
            roles["form"] = f"is off: it gives {1 + self.form_error:.3g} times the answer"
        rows = (
            f"  {name:<17}  pf {pf:<10.4g}  cov {cov:<6.2g}  {int(calls):>11,} calls  {roles.get(name, '')}"
            for name, (pf, cov, calls) in self.evidence.items()
            if calls
        )
        return [row.replace("cov nan", "       ").rstrip() for row in rows]

    def _failure_details(self) -> str:
        return super()._failure_details() + "".join(f"\n{row}" for row in self._table()) + "\n"


def _names(places: Array) -> Any:
    """A string, or an array of them for a batch."""
    return np.array([*METHODS, ""], object)[np.asarray(places)]


@entry_point
@resumable
def analyze(
    model: Model,
    design: Design = None,
    *,
    key: KeyLike = 0,
    target_cov: ArrayLike = 0.02,
    max_calls: ArrayLike | None = None,
    nan: NanOption = None,
    devices: Sequence[jax.Device] | None = None,
    dtype: DTypeLike = "float64",
    checkpoint: Path | None = None,
    throw: bool = True,
) -> AnalyzeResult:
    """The failure probability of any model, by a method chosen for it and confirmed by another.

    A subset simulation comes first. If failures are common, Monte Carlo gives the answer. If they are rare,
    ``cross_entropy`` does, or subset simulation where no mixture fits. The answer stands if a second method
    agrees, none is clearly higher, and the mixture covers the failures that the subset simulation found.
    Otherwise it goes on to line sampling and to Monte Carlo, and reports no convergence if the doubt remains.

    It takes some hundred thousand calls, and a few million on a hard problem. No finite search is certain:
    a small region to which g gives no clue can escape if it holds under about 1e-5 of a wide distribution.

    Args:
        target_cov: The coefficient of variation of ``pf`` to reach.
        max_calls: The most calls in all. The default is 2e9 over the number of inputs, kept within 1e6 to
            2e8. Under a million, it also searches less widely. The other arguments are those of
            ``monte_carlo``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=0, std=1)}, lambda x: 2 - x["x"])
        >>> result = rb.analyze(model)
        >>> round(float(result.beta), 1), result.method, result.checked_by
        (2.0, 'monte_carlo', 'subset_simulation')
    """
    options = {"key": key, "target_cov": target_cov, "max_calls": max_calls, "nan": nan}
    request = read_request(model, design, options | {"devices": devices, "dtype": dtype})
    if max_calls is None:
        most = np.clip(_MAX_NUMBERS // request.bound.layout.dimension, 1e6, _MAX_CALLS)
        request = request._replace(plan=request.plan._replace(max_calls=most))
    size = population_size(request.bound.skeleton.largest_array(), request.plan.max_calls / 8)
    levels = Levels(substream(request.key, 0), size, _KEPT)
    effort = Effort(chains=min(256, max(4 * (size // 8), 16)), components=24, tries=512)
    result, samplers, margin = _analyze(request, levels, effort)
    data = samplers, margin, result._chosen, result.n_samples
    result = differentiable(result, request.bound, _gradient, *data)
    return deliver(result, "analyze", throw, lambda: diagnose(model, design))


@control_flow.out_of_sight
def _analyze(request: Request, levels: Levels, effort: Effort) -> tuple[AnalyzeResult, list[Sampler], Margin]:
    xp = control_flow.arrays()
    margin, plan, obstacle = begin(request, ranked=True)
    set_aside = xp.minimum(plan.max_calls / 10, _FORM_CALLS * len(margin.model.layout.modes))
    form = in_background(first_order_pf, margin.model, set_aside)
    verdict = cross_check(margin, request.key, plan.less(set_aside), levels, effort)
    form_pf, form_calls, form_grads = control_flow.fetch(form())

    runs = verdict.estimates.values()
    estimate = _answer(verdict, plan.target_cov)._replace(
        n_calls=sum(run.n_calls for run in runs) + form_calls + margin.setup_calls,
        n_grads=sum(run.n_grads for run in runs) + form_grads,
    )
    result = conclude(estimate, obstacle)
    evidence = {
        name: Evidence(xp.where(e.n_samples > 0, e.pf, np.nan), e.cov, xp.round(e.n_calls).astype(int))
        for name, e in verdict.estimates.items()
    }
    evidence["form"] = Evidence(form_pf, np.float64(np.nan), form_calls)
    own = evidence, form_pf / control_flow.fetch(result.pf) - 1, verdict.chosen, verdict.checked_by
    full = AnalyzeResult(*vars(result._replace(_analysis="analyze")).values(), *jax.device_put(own))
    return full, [verdict.samplers.get(name, levels) for name in METHODS[:3]], margin


def _answer(verdict: Verdict, target_cov: Numeric) -> Estimate:
    """The chosen estimate. With none, the largest, since the likely fault is a missed region."""
    xp, runs = control_flow.arrays(), verdict.estimates
    fields = [xp.stack(field) for field in zip(*runs.values(), strict=True)]
    stacked = Estimate(*fields)
    likeliest = xp.argmax(xp.where(stacked.pf > 0, stacked.pf / (1 + stacked.cov) ** 2, -1.0))
    best = Estimate(*(field[xp.where(verdict.chosen >= 0, verdict.chosen, likeliest)] for field in fields))
    ceiling = xp.minimum(runs[CRUDE].ceiling, runs[SUBSET].ceiling)
    reasons = {
        Code.CONVERGED: verdict.chosen >= 0,
        Code.NAN_SAMPLES: xp.any(stacked.code == Code.NAN_SAMPLES),
        Code.NO_FAILURE_FOUND: best.pf == 0,
        Code.MAX_CALLS: xp.all(xp.greater(stacked.cov, target_cov)[:3])
        & xp.all(best.pf < 3 * stacked.pf, where=stacked.cov < 0.25),
    }
    return best._replace(code=first_verdict(reasons, Code.METHODS_DISAGREE), ceiling=ceiling)


def _gradient(samplers: list[Sampler], margin: Margin, chosen: Array, n: Array, pf: Array) -> LogGradient:
    if not is_traced(chosen):
        return log_pf_gradient(samplers[max(int(chosen), 0)], margin, n, pf)
    each = [log_pf_gradient(own, margin, jnp.where(chosen == i, n, 0), pf) for i, own in enumerate(samplers)]
    return select(chosen == 0, each[0], select(chosen == 1, each[1], each[2]))
