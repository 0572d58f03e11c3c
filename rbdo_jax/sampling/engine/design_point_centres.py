"""The points that importance and line sampling work around, and the share of samples for each."""

import numpy as np
from jax import Array

from rbdo_jax.aliases import Flag, NdArray
from rbdo_jax.approximation.rough_design_points import RoughPoints, require_few_cut_sets, rough_design_points
from rbdo_jax.checks import ModelError, finite
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine.loop import Plan
from rbdo_kernels.backend import control_flow

_MOST_CENTRES = 1000  # the cost of a sample's weight grows with their number
# First-order probabilities can be far off, so this share is spread evenly over the points that matter.
_EVEN_SHARE = 0.1
_MATTERS = 1e-3  # relative to the likeliest point


def read_centres(given: object, layout: Layout, analysis: str) -> NdArray | None:
    """Checked points in standard normal space, one for each row, or ``None``."""
    if given is None:
        require_few_cut_sets(layout, analysis)
        return None
    centres = finite(given, "centres")
    if centres.shape[-1:] != (layout.dimension,) or centres.ndim > 2 or not centres.size:
        raise ModelError(
            f"centres must be one point in standard normal space, of shape ({layout.dimension},), or a row "
            f"for each of several, as in design_points(model).u; it has shape {centres.shape}."
        )
    if centres.size > _MOST_CENTRES * layout.dimension:
        raise ModelError(f"centres must have at most {_MOST_CENTRES} rows, but has {centres.shape[0]}.")
    return centres.reshape(-1, layout.dimension)


def locate(margin: Margin, centres: NdArray | None, plan: Plan) -> tuple[RoughPoints, Plan]:
    """The user's points or else the design points, and the plan after the search."""
    xp = control_flow.arrays()
    if centres is None:
        points = control_flow.fetch(rough_design_points(margin.model, plan.max_calls))
        return points, plan.less(points.n_calls, points.code != Code.MAX_CALLS)
    valid = ~xp.isnan(centres).any()
    code = xp.where(valid, Code.CONVERGED, Code.INVALID_MODEL)
    return given_points(centres, xp.ones(len(centres), bool))._replace(code=code), plan.less(0, valid)


def given_points(u: NdArray, real: Flag) -> RoughPoints:
    """Points that needed no search."""
    xp, zero = control_flow.arrays(), control_flow.arrays().zeros((), int)
    directions = xp.where(xp.any(u != 0, axis=1, keepdims=True), u, 1.0)
    directions = directions / xp.linalg.norm(directions, axis=1, keepdims=True)
    return RoughPoints(xp.asarray(u), directions, xp.asarray(real), zero, zero, zero)


def shares_of(points: RoughPoints) -> tuple[Array, Array]:
    """The points' shares, and the log of the largest Φ(-β). The origin stands in for none."""
    xp = control_flow.arrays()
    real = points.real | (~points.real.any() & (np.arange(len(points.u)) == 0))
    logs = xp.where(real, control_flow.special().log_ndtr(-xp.linalg.norm(points.u, axis=1)), -np.inf)
    relative = xp.exp(logs - logs.max())
    even = xp.minimum(relative / _MATTERS, 1.0)
    return (1 - _EVEN_SHARE) * relative / relative.sum() + _EVEN_SHARE * even / even.sum(), logs.max()
