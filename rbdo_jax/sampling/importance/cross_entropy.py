"""Importance sampling from a mixture fitted by cross-entropy (Chan and Kroese, 2012).

The mixture ``q`` maximises ``E[1(g <= 0) log q(u)]``, and then ``Pf = E_q[1(g <= 0) φ(u) / q(u)]``.
"""

from typing import Unpack

import numpy as np

from rbdo_jax.aliases import Design, KeyWords
from rbdo_jax.checks import ModelError, count, require
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.model.model import Model
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.request import Outcome, SamplingOptions, read_request, sample, sampling_method
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.engine.running_sums import NONE_SEEN
from rbdo_jax.sampling.importance.mixture_adaptation import Effort, learn, uncovered_share
from rbdo_jax.sampling.subset.subset_simulation import Levels, population_size
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random.philox import substream
from rbdo_kernels.tracing.pytree import is_traced

_MOST_COMPONENTS = 256  # each takes eight chains, and adds to the cost of every weight
# The subset simulation only seeds the chains, so it is small: its samples a level, and the failures kept.
_PILOT, _KEPT = 2000, 200


@sampling_method
def cross_entropy(
    model: Model, design: Design = None, *, components: int = 12, **options: Unpack[SamplingOptions]
) -> SamplingResult:
    """The failure probability of any system, by importance sampling from a fitted normal mixture.

    The mixture minimises its cross-entropy to the distribution of the failures. Instead of being led there
    level by level, which loses regions on the way, it is fitted to Markov chains inside the failure regions
    (Chan and Kroese, 2012), and refined on its own weighted samples. The chains start from a small subset
    simulation, which follows g, and from wide samples, which do not. That takes about 50,000 calls, or a
    share of a smaller ``max_calls``. It needs no design point, and copes with kinks, jumps and plateaus.

    Args:
        components: The most separate regions, up to 256. The run does not converge if the subset simulation
            found failures that they leave out.
        **options: As for ``importance_sampling``. ``n`` counts the samples that come after the fit.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=0, std=1)}, lambda x: 4 - x["x"])
        >>> round(float(rb.cross_entropy(model, target_cov=0.03).beta), 1)
        4.0
    """
    request = read_request(model, design, options)
    if is_traced(components):
        raise ModelError("cross_entropy needs components as a plain number, since it sets array sizes.")
    most = count(components, "components")
    require(most, most <= _MOST_COMPONENTS, f"components must be at most {_MOST_COMPONENTS}")
    size = min(_PILOT, population_size(request.bound.skeleton.largest_array(), request.plan.max_calls / 4))
    pilot = Levels(substream(request.key, 0), size, _KEPT)
    chains = min(max(128, 8 * int(most)), max(4 * (size // 8), 16))
    return sample(_cross_entropy, request, pilot, Effort(chains, components=int(most), tries=256))


def _cross_entropy(margin: Margin, key: KeyWords, plan: loop.Plan, pilot: Levels, effort: Effort) -> Outcome:
    xp, fixed = control_flow.arrays(), control_flow.arrays().isfinite(plan.n)
    budget = xp.minimum(xp.where(fixed, xp.maximum(plan.max_calls - plan.n, 0), plan.max_calls / 2), 1e9)
    one_run = loop.Plan(np.float64(pilot.size), np.float64(np.inf), budget / 2)
    rough, (_, failures) = loop.run(pilot, margin, one_run)
    learnt = learn(margin, substream(key, 1), effort, failures, rough.pf > 0, budget - rough.n_calls)
    spent = rough.n_calls + learnt.n_calls
    # With no failure to learn from, the mixture is the inputs' own distribution.
    estimate, _ = loop.run(learnt.mixture, margin, plan.less(spent))
    uncovered = uncovered_share(learnt.mixture, estimate, failures)
    missed = (rough.pf > 0) & (uncovered > xp.maximum(estimate.cov, 0.02))
    lost = learnt.found & (estimate.pf == 0)
    doubt = xp.where(lost, Code.FEW_SAMPLES, xp.where(missed, Code.TOO_MANY_POINTS, Code.CONVERGED))
    code = xp.where(estimate.code == Code.CONVERGED, doubt, estimate.code)
    pilot_ceiling = xp.where(rough.pf > 0, 1.0, NONE_SEEN / xp.maximum(rough.n_samples, 1))
    ceiling = xp.minimum(estimate.ceiling, pilot_ceiling)
    return estimate._replace(ceiling=ceiling).after(code, spent, learnt.n_grads), learnt.mixture
