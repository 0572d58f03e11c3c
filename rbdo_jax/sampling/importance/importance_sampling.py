"""Importance sampling around the design points (Sasaki, 2000).

``Pf = E[1(g <= 0) φ(u) / q(u)]``, where ``q(u) = Σ share_k φ(u - u_k)`` is a mixture on the design points.
"""

from typing import Unpack

import numpy as np
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, KeyWords, NdArray, Numbers, Real
from rbdo_jax.checks import require, scalar
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.model.model import Model
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.design_point_centres import locate, read_centres, shares_of
from rbdo_jax.sampling.engine.request import Outcome, SamplingOptions, read_request, sample, sampling_method
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.importance.mixture import Components, defended
from rbdo_kernels.backend import control_flow


@sampling_method
def importance_sampling(
    model: Model,
    design: Design = None,
    *,
    centres: "Numbers | None" = None,
    defensive: ArrayLike = 0.05,
    **options: Unpack[SamplingOptions],
) -> SamplingResult:
    """The failure probability of any system, from samples around its design points (Sasaki, 2000).

    The samples come from unit normal distributions on the design points of all failure modes, or on the joint
    ones of all cut sets. The search for them takes some hundreds of calls for each. The sample size hardly
    depends on Pf. The method is poor where failure does not gather around a few points, as for a curved sum
    of very many inputs, and it can miss a region that the search misses.

    Args:
        centres: Points in standard normal space to use in place of the search, such as ``form(model).u``.
        defensive: The share of samples from a wide distribution on the origin, which bounds the weights.
        **options: ``key``, ``n``, ``target_cov``, ``max_calls``, ``nan``, ``devices``, ``dtype``,
            ``checkpoint`` and ``throw``, as for ``monte_carlo``. ``max_calls`` includes the search, and is
            1e7 by default for ``target_cov``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=0, std=1)}, lambda x: 4 - x["x"])
        >>> round(float(rb.importance_sampling(model).beta), 1)
        4.0
    """
    request = read_request(model, design, options)
    points = read_centres(centres, request.bound.layout, "importance_sampling")
    share = scalar(defensive, "defensive")
    share = require(share, (share >= 0) & (share < 1), "defensive must be at least 0 and below 1")
    return sample(_importance, request, points, share, ranked=False)


def _importance(
    margin: Margin, key: KeyWords, plan: loop.Plan, given: NdArray | None, defence: Real
) -> Outcome:
    xp = control_flow.arrays()
    points, plan = locate(margin, given, plan)
    shares, log_pf = shares_of(points)
    log_pf = xp.where((points.u != 0).any(), log_pf, 0.0)
    no_subspace = np.zeros((margin.dimension, 0))
    mixture = defended(key, no_subspace, Components.round(shares, points.u, 0), defence, log_pf)
    estimate, _ = loop.run(mixture, margin, plan)
    # A zero is no answer when the search has seen the failure region.
    missed = (estimate.pf == 0) & (estimate.code == Code.CONVERGED) & points.real.any() & (given is None)
    code = xp.where(xp.isnan(defence), Code.INVALID_MODEL, xp.where(missed, Code.FEW_SAMPLES, points.code))
    return estimate.after(code, points.n_calls, points.n_grads), mixture
