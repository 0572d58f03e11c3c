"""Importance sampling from a mixture fitted by cross-entropy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rbdo_jax.checks import ModelError, count, require
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.execution.checkpoint_option import resumable
from rbdo_jax.model.model import Model
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.request import hand_over, read_request, sample
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.engine.running_sums import NONE_SEEN, Estimate
from rbdo_jax.sampling.importance.mixture import Mixture
from rbdo_jax.sampling.importance.mixture_adaptation import Effort, learn, uncovered_share
from rbdo_jax.sampling.subset.subset_simulation import Levels, population_size
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random.philox import substream
from rbdo_kernels.tracing.pytree import is_traced

_MOST_COMPONENTS = 256
_PILOT, _KEPT = 2000, 200


@entry_point
@resumable
def cross_entropy(
    model: Model,
    design: Any = None,
    *,
    key: Any = 0,
    n: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
    max_calls: ArrayLike | None = None,
    components: int = 12,
    nan: str | None = None,
    devices: Sequence[Any] | None = None,
    dtype: DTypeLike = "float64",
    checkpoint: Path | None = None,
    throw: bool = True,
) -> SamplingResult:
    """The failure probability of any system, by importance sampling from a fitted normal mixture.

    The mixture minimises its cross-entropy to the distribution of the failures. Instead of being led there
    level by level, which loses regions on the way, it is fitted to Markov chains inside the failure regions
    (Chan and Kroese, 2012), and refined on its own weighted samples. The chains start from a small subset
    simulation, which follows g, and from wide samples, which do not. That takes about 50,000 calls, or a
    share of a smaller ``max_calls``. It needs no design point, and copes with kinks, jumps and plateaus.

    Args:
        n: A fixed number of samples for the estimate, which come after the fit.
        components: The most separate regions, up to 256. The run does not converge if the subset simulation
            found failures that they leave out. The other arguments are those of ``importance_sampling``.
    """
    request = read_request(model, design, key, n, target_cov, max_calls, nan, devices, dtype)
    if is_traced(components):
        raise ModelError(
            "cross_entropy needs components as a plain number, since it sets the size of arrays."
        )
    most = count(components, "components")
    require(most, most <= _MOST_COMPONENTS, f"components must be at most {_MOST_COMPONENTS}")
    size = min(_PILOT, population_size(request.bound.skeleton.largest_array(), request.plan.max_calls / 4))
    pilot = Levels(substream(request.key, 0), size, _KEPT)
    effort = Effort(
        chains=min(max(128, 8 * int(most)), max(4 * (size // 8), 16)), components=int(most), tries=256
    )
    return hand_over(sample("cross_entropy", _cross_entropy, request, pilot, effort), model, design, throw)


def _cross_entropy(
    margin: Margin, key: Array, plan: loop.Plan, pilot: Levels, effort: Effort
) -> tuple[Estimate, Mixture]:
    xp, fixed = control_flow.arrays(), control_flow.arrays().isfinite(plan.n)
    budget = xp.minimum(xp.where(fixed, xp.maximum(plan.max_calls - plan.n, 0), plan.max_calls / 2), 1e9)
    rough, (_, failures) = loop.run(
        pilot, margin, loop.Plan(np.float64(pilot.size), np.float64(np.inf), budget / 2)
    )
    learnt = learn(margin, substream(key, 1), effort, failures, rough.pf > 0, budget - rough.n_calls)
    spent = rough.n_calls + learnt.n_calls
    # With no failure to learn from, the mixture is the inputs' own distribution.
    estimate, _ = loop.run(learnt.mixture, margin, plan.less(spent))
    missed = (rough.pf > 0) & (
        uncovered_share(learnt.mixture, estimate, failures) > xp.maximum(estimate.cov, 0.02)
    )
    lost = learnt.found & (estimate.pf == 0)
    doubt = xp.where(lost, Code.FEW_SAMPLES, xp.where(missed, Code.TOO_MANY_POINTS, Code.CONVERGED))
    code = xp.where(estimate.code == Code.CONVERGED, doubt, estimate.code)
    ceiling = xp.minimum(
        estimate.ceiling, xp.where(rough.pf > 0, 1.0, NONE_SEEN / xp.maximum(rough.n_samples, 1))
    )
    return estimate._replace(ceiling=ceiling).after(code, spent, learnt.n_grads), learnt.mixture
