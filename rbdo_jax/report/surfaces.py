"""Plots of the surface g = 0."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rbdo_jax as rb
from rbdo_jax.aliases import Design
from rbdo_jax.approximation.design_points import design_points
from rbdo_jax.approximation.form_options import Search, read_search
from rbdo_jax.approximation.search.options import MAX_ITER, TOL
from rbdo_jax.checks import ModelError, choose
from rbdo_jax.evaluation.standard_space import Bound, bind, diagnose
from rbdo_jax.model.failure_modes import system_margin
from rbdo_jax.model.model import Model
from rbdo_jax.report.canvas import FAILURE, axes, places, text
from rbdo_jax.results.columns import by_rows
from rbdo_jax.runtime.external_scope import SessionNeeded
from rbdo_jax.surrogates.training_data import Column, by_column, gathered
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.dispatch import interpreted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The grid's nodes on each axis, the longest search path that is drawn, and matplotlib's number of colours.
_NODES, _MOST_STEPS, _MOST_MODES = 161, 60, 10
# Points this far from the plane of the plot, in standard deviations, are drawn hollow.
_IN_PLANE = 0.05


def limit_state(
    model: Model,
    design: Design = None,
    *,
    inputs: Sequence[str] | None = None,
    space: Literal["standard", "physical"] = "standard",
    solver: str = "auto",
    ax: "Axes | None" = None,
) -> "Axes":
    """The failure region, each mode's surface and design points, and the path of FORM's search.

    With more than two inputs it is a slice through the nearest design point, on which the path and the other
    points are projected. It makes 26,000 limit-state calls, so for a costly model plot its surrogate.

    Args:
        model: A model of up to ten modes.
        design: The values that the model's functions receive.
        inputs: Two names, with ``"name[i]"`` for an element of an array. By default the two that matter most.
        space: ``"standard"`` normal space, or the ``"physical"`` values.
        solver: The solver whose path is drawn, as for ``form``.

    Examples:
        >>> inputs = {"R": rb.Normal(mean=5, std=1), "S": rb.Gumbel(mean=2, std=1)}
        >>> ax = rb.plot.limit_state(rb.Model(inputs, lambda x: x["R"] - x["S"]))
    """
    physical, bound = choose("space", space, {"standard": False, "physical": True}), _bound(model, design)
    layout = bound.layout
    search = read_search(layout, solver, "local", None, TOL, MAX_ITER)
    columns = tuple(map(Column, layout.random, layout.shapes))
    names = [*by_rows(by_column(columns, np.zeros(layout.dimension)), ())]
    pair = None if inputs is None else places("inputs", inputs, names, "random input")
    found = [design_points(model._mode_at(i), design, throw=False) for i in range(len(layout.modes))]
    points = np.vstack([np.asarray(own.u) for own in found])
    owners = np.repeat(np.arange(len(found)), [len(own) for own in found])
    nearest = np.argmin(np.linalg.norm(points, axis=1)) if len(points) else None
    centre = np.zeros(layout.dimension) if nearest is None else points[nearest]
    plane = [*(pair or sorted(np.argsort(-abs(centre), kind="stable")[:2]))]
    path = _path(bind(model._mode_at(0 if nearest is None else owners[nearest]), design), search)

    reach = 1.2 * np.clip(abs(np.vstack([points, path])[:, plane]).max(), 4, 2 * max(abs(centre).max(), 4))
    grid = np.tile(centre, (_NODES, _NODES, 1))
    grid[..., plane] = np.stack(np.meshgrid(*[np.linspace(-reach, reach, _NODES)] * 2), axis=-1)
    u_all = np.vstack([grid.reshape(-1, layout.dimension), points, path])
    modes, margin, values = jax.tree.map(np.asarray, _evaluate(bound, u_all))
    shown = (np.asarray(gathered(columns, values)) if physical else u_all)[:, plane]
    nodes, at_points, at_path = np.split(shown, [_NODES**2, _NODES**2 + len(points)])

    ax, (x, y) = axes(ax), nodes.T.reshape(2, _NODES, _NODES)
    _shade(ax, x, y, margin[: _NODES**2].reshape(x.shape))
    for index, name in enumerate(layout.modes):
        label = "g = 0" if len(layout.modes) == 1 else text(name)
        _surface(ax, x, y, modes[: _NODES**2, index].reshape(x.shape), f"C{index}", label)
    if not physical:
        radius, angles = float(np.linalg.norm(centre[plane])), np.linspace(0, 2 * np.pi, 200)
        ax.plot(radius * np.cos(angles), radius * np.sin(angles), ":", color="0.5", linewidth=0.8)
        ax.set_aspect("equal")
    ax.plot(*at_path.T, ".-", color="0.3", linewidth=0.8, label="Search path")
    on_plane = np.linalg.norm(np.delete(points - centre, plane, axis=1), axis=1) < _IN_PLANE
    for point, u, is_on in zip(at_points, points, on_plane, strict=True):
        ax.plot(*point, "o", color="k", markerfacecolor="k" if is_on else "none")
        label = f"|β| = {np.linalg.norm(u):.3f}"
        ax.annotate(label, point, (6, 6), textcoords="offset points", fontsize="small")
    labels = [text(names[i]) if physical else f"u of {text(names[i])}" for i in plane]
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    if layout.dimension > 2:
        through = "medians" if nearest is None else "design point"
        ax.set_title(f"A slice through the {through}", fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def _bound(model: Model, design: Design) -> Bound:
    try:
        bound = bind(model, design)
    except SessionNeeded:
        raise ModelError("A plot would take thousands of runs of this solver. Plot its surrogate.") from None
    diagnose(model, design)
    if bound.layout.dimension < 2 or len(bound.layout.modes) > _MOST_MODES:
        raise ModelError(f"limit_state needs two or more random inputs, and at most {_MOST_MODES} modes.")
    return bound


@interpreted
def _evaluate(bound: Bound, u_all: Array) -> tuple[Array, Array, dict[str, Array]]:
    model = bound.open()

    def at(u: Array) -> tuple[Array, Array, dict[str, Array]]:
        values = model.modes(u)
        return jnp.asarray(values), system_margin(model.layout.system, values), model.physical(u)

    return lax.map(at, u_all, batch_size=max(2**17 // model.largest_array(), 1))


@interpreted
def _last_point(bound: Bound, search: Search) -> tuple[Array, Array]:
    found = search.run(bound.open().mode())
    return found.point.u, found.code


def _path(bound: Bound, search: Search) -> np.ndarray:
    """The search keeps no history, so it is stopped after one step, after two, and so on."""
    path = []
    for steps in range(1, _MOST_STEPS):
        limits = search.limits._replace(max_iter=np.float64(steps))
        u, code = fetch(_last_point(bound, search._replace(limits=limits)))
        path.append(u)
        if not code:
            break
    return np.array([u for u in [search.start, *path] if np.isfinite(u).all()])


def _shade(ax: "Axes", x: np.ndarray, y: np.ndarray, margin: np.ndarray) -> None:
    for mask, colour, label in (margin <= 0, FAILURE, "Failure"), (np.isnan(margin), "0.4", "g is NaN"):
        if mask.any():
            smooth = np.nan_to_num(-margin, nan=-1e300, posinf=1e300, neginf=-1e300)
            inside = smooth if colour == FAILURE else mask - 0.5  # a mask alone gives a jagged edge
            ax.contourf(x, y, inside, [-1e-300, np.inf], colors=colour, alpha=0.15)
            ax.fill([], [], color=colour, alpha=0.15, label=label)


def _surface(ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, colour: str, label: str) -> None:
    if (values <= 0).any() and (values > 0).any():
        ax.contour(x, y, values, [0], colors=colour)
        ax.plot([], [], color=colour, label=label)


def surrogate(
    result: "rb.ActiveLearningResult | rb.ExperimentResult",
    fitted: Callable[..., object] | None = None,
    *,
    inputs: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A surrogate's training runs, marked by whether any mode failed, and its surfaces g = 0.

    With more than two inputs the runs are projected, and the surfaces are a slice through the mean of the
    runs nearest to failure.

    Args:
        result: A result of ``active_learning`` or ``experiment``.
        fitted: A surrogate of those runs; by default that of the result, if it has one.
        inputs: Two names, with ``"name[i]"`` for an element of an array. By default the two that correlate
            most with g.

    Examples:
        >>> inputs = {"R": rb.Normal(mean=5, std=1), "S": rb.Gumbel(mean=2, std=1)}
        >>> ax = rb.plot.surrogate(rb.experiment(rb.Model(inputs, lambda x: x["R"] - x["S"]), n=20))
    """
    if not hasattr(result, "runs"):
        raise ModelError(
            f"surrogate takes a result of active_learning or experiment, not a {type(result).__name__}."
        )
    columns = tuple(Column(name, np.shape(column)[1:]) for name, column in result.runs.items())
    runs = np.asarray(gathered(columns, result.runs))
    names, margin = [*by_rows(result.runs, (len(runs),))], _modes(result.values, len(runs))
    margin = np.min([*margin.values()], axis=0)
    if len(names) < 2:
        raise ModelError("surrogate needs two or more random inputs.")
    covariances = np.nan_to_num(margin - np.nanmean(margin)) @ (runs - runs.mean(0))
    correlations = abs(covariances) / (runs.std(0) + 1e-300)
    pair = None if inputs is None else places("inputs", inputs, names, "input")
    plane = [*(pair or sorted(np.argsort(-correlations)[:2]))]
    ax, fitted = axes(ax), fitted or getattr(result, "surrogate", None)
    if fitted is not None:
        low, high = runs[:, plane].min(axis=0), runs[:, plane].max(axis=0)
        x, y = np.meshgrid(*np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), _NODES).T)
        grid = np.tile(runs[np.argsort(abs(margin))[: len(runs) // 3 + 1]].mean(axis=0), (x.size, 1))
        grid[:, plane] = np.column_stack([x.ravel(), y.ravel()])
        predicted = _modes(fitted(by_column(columns, grid)), x.size)
        for index, (name, values) in enumerate([*predicted.items()][:_MOST_MODES]):
            label = "Surrogate's g = 0" if len(predicted) == 1 else text(name)
            _surface(ax, x, y, values.reshape(x.shape), f"C{index}", label)
    masks = {"Safe": margin > 0, "Failed": margin <= 0, "NaN": np.isnan(margin)}
    for (kind, mask), marker, colour in zip(masks.items(), "oXs", ("0.25", FAILURE, "0.6"), strict=True):
        if mask.any():
            label = f"{kind}: {mask.sum():,}"
            ax.plot(*runs[mask][:, plane].T, marker, color=colour, markersize=5, label=label)
    ax.set(xlabel=text(names[plane[0]]), ylabel=text(names[plane[1]]))
    ax.legend(fontsize="small")
    return ax


def _modes(values: object, rows: int) -> dict[str, np.ndarray]:
    return by_rows(values if isinstance(values, dict) else {"g": jax.device_get(values)}, (rows,))
