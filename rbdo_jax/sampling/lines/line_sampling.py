"""Line sampling."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike

from rbdo_jax.approximation.rough_design_points import RoughPoints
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
from rbdo_jax.sampling.lines.line_integration import Lines, LineSampler, read_step, run_lines
from rbdo_kernels.arrays.sample_blocks import column_sums
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random.philox import normal_rows
from rbdo_kernels.special.normal import log_density, ndtr

# Lines end where t² is this much above the nearest point's β², at a billionth of its probability.
_BEYOND = 40.0


@entry_point
@resumable
def line_sampling(
    model: Model,
    design: Any = None,
    *,
    key: Any = 0,
    n: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
    max_calls: ArrayLike | None = None,
    centres: ArrayLike | None = None,
    step: ArrayLike = 1.0,
    nan: str | None = None,
    devices: Sequence[Any] | None = None,
    dtype: DTypeLike = "float64",
    checkpoint: Path | None = None,
    throw: bool = True,
) -> SamplingResult:
    """The failure probability of any system, integrated along lines (Koutsourelakis et al., 2004).

    Random lines run parallel to the directions of the design points, which are found as in
    ``importance_sampling``. Each direction takes the points that are nearer to it in angle than to any
    other, so nothing counts twice. A line costs about 20 calls, and may cross the surface many times. On a
    nearly plane surface it is the most precise method for its cost, in any dimension.

    Args:
        n: A fixed number of lines.
        centres: Points in standard normal space, whose directions are used in place of the search.
        step: The distance in ``u`` between the nodes at which a line looks for a change of sign. Narrower
            intervals are found where g dips towards them. If they turn up and matter, the run is repeated
            with finer steps until that changes nothing. The other arguments are those of
            ``importance_sampling``.
    """
    request = read_request(model, design, key, n, target_cov, max_calls, nan, devices, dtype)
    centres = read_centres(centres, request.bound.layout, "line_sampling")
    return hand_over(sample("line_sampling", _lines, request, centres, read_step(step)), model, design, throw)


class ParallelLines(LineSampler):
    """Lines along one of several directions, each drawn with its share."""

    directions: Array
    shares: Array
    reach: Array
    reference: Array
    rarest: Array

    first_round: ClassVar[int] = 256
    blocks_per_task: ClassVar[int] = 1

    @property
    def log_unit(self) -> Any:
        return self.reference

    @property
    def largest_weight(self) -> Any:
        return 1 / self.rarest

    def lines(self, samples: Array, dimension: int) -> Lines:
        rows = normal_rows(self.key, samples, dimension + 1)
        boundaries = ndtri(jnp.minimum(jnp.cumsum(self.shares)[:-1] / self.shares.sum(), 1.0))
        chosen = jnp.searchsorted(boundaries, rows[-1], method="scan_unrolled")
        direction = self.directions.T[:, chosen]
        along = column_sums(rows[:-1] * direction)
        foot = rows[:-1] - along * direction
        # From this t on, the line's own direction is the nearest in angle.
        apart = 1 - self.directions @ direction
        rivals = (self.shares[:, None] > 0) & (apart > 1e-12)
        lower = jnp.where(rivals, (self.directions @ foot) / apart, -jnp.inf).max(axis=0)
        weight = jnp.exp(-self.reference) / self.shares[chosen]
        reach = jnp.minimum(self.reach, -ndtri(self.negligible))
        return Lines(foot, direction, lower, jnp.clip(lower, -reach, reach), reach, weight, ndtr(along))

    def middle(self, dimension: int) -> float:
        return 0.0

    def tail(self, t: Array, dimension: int) -> Array:
        return ndtr(-jnp.abs(t))

    def density(self, t: Array, dimension: int) -> Array:
        return jnp.exp(log_density(t))


def towards(key: Array, points: RoughPoints, step: Array, given: Array | None) -> ParallelLines:
    """The sampler for some points. One that lies behind another, or hardly matters, gets no lines."""
    xp, (shares, log_pf) = control_flow.arrays(), shares_of(points)
    shares = shares if given is None else given
    order = xp.arange(len(shares))
    better = (shares > shares[:, None]) | ((shares == shares[:, None]) & (order < order[:, None]))
    behind = xp.any(better & (points.directions @ points.directions.T > 0.999), axis=1)
    shares = xp.where(behind | (shares < 1e-3 * shares.max()), 0.0, shares)
    nearest = xp.where(points.real, xp.sum(points.u**2, axis=1), xp.inf).min()
    reach = xp.sqrt(_BEYOND + xp.where(points.real.any(), xp.maximum(nearest, 9.0), _BEYOND))
    shares = shares / shares.sum()
    return ParallelLines(
        key,
        step,
        np.float64(0),
        points.directions,
        shares,
        reach,
        log_pf,
        shares.min(where=shares > 0, initial=1),
    )


def along_lines(
    margin: Margin,
    key: Array,
    plan: loop.Plan,
    points: RoughPoints,
    step: Any,
    shares: Array | None = None,
) -> tuple[Estimate, ParallelLines]:
    """Line sampling towards the given points, by default with shares from their distances."""
    xp = control_flow.arrays()
    estimate, sampler = run_lines(towards(key, points, step, shares), margin, plan)
    unsearched = xp.exp(-(sampler.reach**2) / 2) / sampler.reach
    too_short = (estimate.code == Code.CONVERGED) & (unsearched > 1e-3 * estimate.pf)
    too_short &= (estimate.pf > 0) | points.real.any()
    code = xp.where(xp.isnan(step), Code.INVALID_MODEL, xp.where(too_short, Code.UNRESOLVED, points.code))
    return estimate.after(code, points.n_calls, points.n_grads), sampler


def _lines(
    margin: Margin, key: Array, plan: loop.Plan, centres: Any, step: Any
) -> tuple[Estimate, ParallelLines]:
    points, plan = locate(margin, centres, plan)
    return along_lines(margin, key, plan, points, step)
