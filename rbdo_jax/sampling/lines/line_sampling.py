"""Line sampling (Koutsourelakis et al., 2004).

Write ``u = z + t α``, with ``z`` normal to a direction ``α``. Then ``Pf = E_z[∫ 1(g <= 0) φ(t) dt]``.
"""

from typing import ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, KeyWords, NdArray, Numbers, Numeric, Real
from rbdo_jax.approximation.rough_design_points import RoughPoints
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.model.model import Model
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine.design_point_centres import locate, read_centres, shares_of
from rbdo_jax.sampling.engine.loop import Plan
from rbdo_jax.sampling.engine.request import Outcome, SamplingOptions, read_request, sample, sampling_method
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.lines.line_integration import Lines, LineSampler, read_step, run_lines
from rbdo_kernels.arrays.sample_blocks import column_sums
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random.philox import normal_rows
from rbdo_kernels.special.normal import log_density, ndtr

# Lines end where t² is this much above the least β² of the design points, at a billionth of its probability.
_BEYOND = 40.0


@sampling_method
def line_sampling(
    model: Model,
    design: Design = None,
    *,
    centres: "Numbers | None" = None,
    step: ArrayLike = 1.0,
    **options: Unpack[SamplingOptions],
) -> SamplingResult:
    """The failure probability of any system, integrated along lines (Koutsourelakis et al., 2004).

    Random lines run parallel to the directions of the design points, which are found as in
    ``importance_sampling``. Each direction takes the points that are nearer to it in angle than to any
    other, so nothing counts twice. A line costs about 20 calls, and may cross the surface many times. On a
    nearly plane surface it is the most precise method for its cost, in any dimension.

    Args:
        centres: Points in standard normal space, whose directions are used in place of the search.
        step: The distance in ``u`` between the nodes at which a line looks for a change of sign. Narrower
            intervals are found where g dips towards them. If they turn up and matter, the run is repeated
            with finer steps until that changes nothing.
        **options: As for ``importance_sampling``. ``n`` is the number of lines.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=0, std=1)}, lambda x: 4 - x["x"])
        >>> round(float(rb.line_sampling(model, n=10).beta), 1)
        4.0
    """
    request = read_request(model, design, options)
    points = read_centres(centres, request.bound.layout, "line_sampling")
    return sample(_lines, request, points, read_step(step))


class ParallelLines(LineSampler):
    """Lines along one of several directions, each drawn with its share."""

    directions: Array
    shares: Array
    reach: Array
    reference: Array
    rarest: Real

    first_round: ClassVar[int] = 256
    blocks_per_task: ClassVar[int] = 1

    def block_size(self, margin: Margin) -> int:
        return margin.block_size(512)

    @property
    def log_unit(self) -> Numeric:
        return self.reference

    @property
    def largest_weight(self) -> Numeric:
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


def _towards(key: KeyWords, points: RoughPoints, step: Numeric, given: Array | None) -> ParallelLines:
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
    rarest = shares.min(where=shares > 0, initial=1)
    return ParallelLines(key, step, np.float64(0), points.directions, shares, reach, log_pf, rarest)


def along_lines(
    margin: Margin, key: KeyWords, plan: Plan, points: RoughPoints, step: Numeric, shares: Array | None = None
) -> Outcome:
    """Line sampling towards the given points, by default with shares from their distances."""
    xp = control_flow.arrays()
    estimate, sampler = run_lines(_towards(key, points, step, shares), margin, plan)
    unsearched = xp.exp(-(sampler.reach**2) / 2) / sampler.reach
    too_short = (estimate.code == Code.CONVERGED) & (unsearched > 1e-3 * estimate.pf)
    too_short &= (estimate.pf > 0) | points.real.any()
    code = xp.where(xp.isnan(step), Code.INVALID_MODEL, xp.where(too_short, Code.UNRESOLVED, points.code))
    return estimate.after(code, points.n_calls, points.n_grads), sampler


def _lines(margin: Margin, key: KeyWords, plan: Plan, centres: NdArray | None, step: Real) -> Outcome:
    points, plan = locate(margin, centres, plan)
    return along_lines(margin, key, plan, points, step)
