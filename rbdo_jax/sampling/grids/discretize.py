"""Moments and probabilities from a tensor grid (Chikata and Kobori).

With nodes ``x`` and weights ``w`` on each axis, ``E[h(g)] ≈ Σ w_i ... w_k h(g(x_i, ..., x_k))``.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, NanOption, Numbers, Real
from rbdo_jax.checks import ModelError, as_real, require
from rbdo_jax.evaluation.devices import read_machine
from rbdo_jax.evaluation.grid_transform import GridModel, on_grid
from rbdo_jax.evaluation.standard_space import Bound, diagnose
from rbdo_jax.evaluation.system_margin import read_nan_rule
from rbdo_jax.execution.checkpoint_option import bind_once, resumable
from rbdo_jax.model.model import Model
from rbdo_jax.probability.quadrature_rules import Nodes
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result, nan_unless
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.engine.pf_derivatives import real_leaves
from rbdo_jax.sampling.grids.grid_sums import GridJob, GridSums, centre_value, sum_grid
from rbdo_jax.sampling.grids.moment_check import resolved_moments
from rbdo_kernels.autodiff.derivatives import Push, with_derivative
from rbdo_kernels.autodiff.undefined_derivative import refused
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import first_match, is_traced

_MOST_THRESHOLDS = 1000  # each takes a sum of its own at every point
# A grid supports its Pf while the bracket stays within this factor. The source's coarsest grid just does.
_WIDEST_BRACKET, _ROUGH_BRACKET = 5.0, 1.5
_HARMLESS_NAN = 1e-4  # the share of pf that may rest on NaN
_NO_DERIVATIVE = (
    "A probability from discretize is a count of grid points, and has no useful derivative. "
    "Differentiate its mean, std or cornell_beta, or use a sampler."
)


class DiscretizeResult(Result):
    """What ``discretize`` returns. ``n_calls`` is the number of points that were kept.

    Attributes:
        pf: The weight of the points that fail; NaN if the grid is too coarse.
        beta: The reliability index, ``-Φ⁻¹(pf)``.
        pf_lower: What ``pf`` could fall to if the surface lay anywhere between the nodes of any one axis.
        pf_upper: What it could rise to, counting the tails that the grid leaves out as well.
        mean: The mean of g; NaN if the grid does not resolve it. For a system, g is the least over the cut
            sets of their greatest mode.
        std: Its standard deviation; NaN likewise.
        cornell_beta: ``mean / std``.
        exceedance: The weight of the points with ``g > t``, for each ``t`` in ``thresholds``.
    """

    _title = "Tensor grid"
    _summary = ("mean", "std", "cornell_beta", "pf", "pf_lower", "pf_upper", "beta")

    pf: Array
    beta: Array
    pf_lower: Array
    pf_upper: Array
    mean: Array
    std: Array
    cornell_beta: Array
    exceedance: Array

    @property
    def bracket_factor(self) -> Array:
        """``pf_upper / pf_lower``: 1 where ``pf`` is exact, and infinite where it could be 0."""
        return jnp.where(self.pf_upper == self.pf_lower, 1.0, jnp.divide(self.pf_upper, self.pf_lower))

    def _table(self) -> list[str]:
        lower, upper, converged = np.asarray([self.pf_lower, self.pf_upper, self.converged])
        remarks = []
        if (spread := (converged > 0) & (upper > lower)).any():
            with np.errstate(divide="ignore"):
                factor = np.max(upper[spread] / lower[spread])
            which = "the widest bracket" if lower.ndim else "the bracket"
            advice = "; pf is rough, so raise points or span, or use analyze" * bool(factor > _ROUGH_BRACKET)
            remarks.append(f"  {which} from pf_lower to pf_upper spans a factor of {factor:.3g}{advice}")
        if np.any(np.isnan(self.cornell_beta) & (np.asarray(self.std) != 0) & ~np.isnan(upper)):
            remarks.append(
                "  a moment is NaN because g is, or because the grid does not resolve it; raise points and "
                'span, or use rule="gauss"'
            )
        return remarks

    def _failure_details(self) -> str:
        return f" (on this grid pf could be anything from {self.pf_lower:.3g} to {self.pf_upper:.3g})"


@entry_point
@resumable
def discretize(
    model: Model,
    design: Design = None,
    *,
    points: ArrayLike | Mapping[str, ArrayLike] | None = None,
    span: ArrayLike | Mapping[str, ArrayLike] | None = None,
    rule: Literal["equal", "gauss"] = "equal",
    thresholds: Numbers = (),
    max_calls: float = 1e10,
    nan: NanOption = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: Path | None = None,
    throw: bool | None = None,
) -> DiscretizeResult:
    """The moments of g and its probabilities, from every combination of a few values of each input.

    The moments converge fast and are differentiable. The probabilities converge slowly: read ``pf`` with
    ``pf_lower`` and ``pf_upper``. If either is over a factor of 5 from it, or from ``1 - pf``, the result is
    not converged, and ``pf`` is NaN while the moments remain. Those are checked against a finer rule along
    each axis, and are NaN if the mean is off by 0.1 std or the std by 15%. That check is not counted in
    ``n_calls``, and is left out for an external solver. A ``Discrete`` input keeps its own values.
    Correlated and conditional inputs are gridded in their independent standard normal variables.

    Args:
        points: The values of each input: a number, or a dict by name. By default, as many as make a grid of
            about a million points. The limit is 1e6 for the equal rule and 100 for Gauss's.
        span: For the equal rule, the standard deviations on each side of the mean: a number, or a dict by
            name. The default is ``(points - 1) / 2``, kept within 3 to 8.
        rule: ``"equal"`` takes even steps, weighted by the density, and drops those outside the support
            (Chikata and Kobori). ``"gauss"`` is Gauss-Hermite quadrature in standard normal space, which
            gives the moments of a smooth g with far fewer points.
        thresholds: Up to 1,000 values of g, for ``exceedance``.
        max_calls: A larger grid is refused at once.
        nan: As for ``monte_carlo``. The moments are NaN if NaN has a weight of over 1e-8.
        devices: JAX devices to share the work, such as ``jax.devices()``.
        checkpoint: A file in which to keep the run's progress, and from which it resumes.
        throw: Whether an unconverged result raises ``ConvergenceError`` in eager code. By default it does,
            except that a Gauss grid, which is meant for moments, may be too coarse for ``pf``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=0, std=2)}, lambda x: 9 - x["x"] ** 2)
        >>> round(float(rb.discretize(model, rule="gauss", points=3).mean), 12)
        5.0
    """
    bound = on_grid(bind_once(model, design), rule, points, span, max_calls)
    levels, nan_rule = as_real(thresholds, "thresholds"), read_nan_rule(nan)
    rule_of_size = f"The number of thresholds must be at most {_MOST_THRESHOLDS}"
    require(levels.size, levels.size <= _MOST_THRESHOLDS, rule_of_size)
    levels = require(levels, levels == levels, "thresholds must be numbers")
    machine = read_machine(devices, "float64", bound.layout.external)
    grid, centre = _open(bound)
    nan_value = np.float64(np.inf if nan_rule > 0 else -np.inf)
    sums = sum_grid(GridJob(grid, machine, centre, levels.reshape(-1), nan_value))
    result = _summarise(grid, centre, sums, levels, nan_rule)
    result = result if is_eager_code() else _without_false_zeros(result, (bound, levels))
    if throw is None:
        throw = not (rule == "gauss" and not is_traced(result.status) and result.status == "grid_too_coarse")
    return deliver(result, "discretize", throw, lambda: _diagnose(model, design, grid))


def _diagnose(model: Model, design: Design, grid: GridModel) -> None:
    diagnose(model, design)
    owners = np.repeat(grid.layout.random, [int(np.prod(shape)) for shape in grid.layout.shapes])
    for name, axis in zip(owners.tolist(), grid.axes, strict=True):
        if not np.isfinite(axis.weights).all():
            raise ModelError(
                f"The grid has no point inside the support of {name!r}, or that input has no finite std. "
                'Use an odd number of points, a smaller span, or rule="gauss".'
            )


@interpreted
def _open(bound: Bound) -> tuple[GridModel, Array]:
    grid: Any = bound.open()
    return grid, centre_value(grid)


def _bracket(axis: Nodes, failing: Array, pf: Array) -> tuple[Array, Array, Array]:
    """The least and greatest Pf if the failing share may change anywhere between nodes; and beyond."""
    share = jnp.minimum(failing / jnp.maximum(axis.weights, 1e-300), 1.0)[axis.stand_ins]
    edges, outside, between = share[np.array([0, -1])], axis.gaps[np.array([0, -1])], axis.gaps[1:-1]
    # Beyond an end, the trend along the axis is taken to go on. With no trend, anything may happen.
    safe_end, failing_end = 2 * edges < edges[::-1], 2 * (1 - edges) < 1 - edges[::-1]
    failing_end |= safe_end[::-1]
    lower = between @ jnp.minimum(share[1:], share[:-1]) + outside @ (edges * failing_end)
    upper = between @ jnp.maximum(share[1:], share[:-1]) + outside @ edges
    continuous = axis.gaps.sum() > 0
    beyond = outside @ ((1 - edges) * ~(safe_end | failing_end[::-1]))
    return jnp.where(continuous, lower, pf), jnp.where(continuous, upper, pf), beyond


@interpreted
def _summarise(
    grid: GridModel, centre: Array, sums: GridSums, levels: Array, nan_rule: Array
) -> DiscretizeResult:
    axes, failing, nan = lax.stop_gradient((grid.axes, sums.failing, sums.nan))
    pf = failing[0].sum()
    pf = jnp.where(pf > 1 - 1e-13, 1.0, pf)
    lowers, uppers, beyond = map(jnp.stack, zip(*map(_bracket, axes, failing, [pf] * len(axes)), strict=True))
    hidden = jnp.where(jnp.isnan(nan_rule), nan, 0.0)
    lower = jnp.maximum(jnp.minimum(lowers.min(), pf) - hidden, 0.0)
    upper = jnp.minimum(jnp.maximum(uppers.max(), pf) + beyond.sum(), 1.0)
    wide = (upper > _WIDEST_BRACKET * pf) | (1 - lower > _WIDEST_BRACKET * (1 - pf) + 1e-12)
    wide |= (_WIDEST_BRACKET * lower < pf) | (_WIDEST_BRACKET * (1 - upper) < 1 - pf - 1e-12)
    valid = grid.model.valid & jnp.isfinite(pf) & ~jnp.isnan(levels).any()
    codes = [Code.INVALID_MODEL, Code.NAN_SAMPLES, Code.GRID_TOO_COARSE]
    code = first_match([~valid, hidden > _HARMLESS_NAN * pf, wide], codes, Code.CONVERGED).astype(int)

    first, second = sums.moments
    mean, std = centre + first, jnp.sqrt(jnp.maximum(second - first**2, 0.0))
    mean_holds, std_holds = resolved_moments(grid, std)
    defined = valid & (nan <= 1e-8)
    mean, std = nan_unless(defined & mean_holds, mean), nan_unless(defined & std_holds, std)
    lower, upper = nan_unless(valid, (lower, upper))
    calls = jnp.stack([jnp.sum(axis.weights > 0) for axis in axes]).prod()
    header = Status(code), calls, jnp.zeros_like(calls)
    pf, beta = nan_unless(code == Code.CONVERGED, (pf, -ndtri(pf)))
    exceedance = nan_unless(valid & (code != Code.NAN_SAMPLES), sums.exceeding.reshape(levels.shape))
    return DiscretizeResult(*header, pf, beta, lower, upper, mean, std, mean / std, exceedance)


@jax.jit
def _without_false_zeros(result: DiscretizeResult, inputs: tuple[Bound, Real]) -> DiscretizeResult:
    def rule(counts: dict[str, Array], push: Push, inputs: tuple[Bound, Real]) -> dict[str, Array]:
        anything = push(lambda inputs: sum(leaf.sum() for leaf in real_leaves(inputs)))
        return jax.tree.map(lambda leaf: refused(leaf, anything, ModelError, _NO_DERIVATIVE), counts)

    counts = {name: getattr(result, name) for name in ("pf", "beta", "pf_lower", "pf_upper", "exceedance")}
    return result._replace(**with_derivative(lax.stop_gradient(counts), rule, inputs))
