"""Plots of what results hold."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rbdo_jax.checks import ModelError
from rbdo_jax.design.multiobjective.result import ParetoResult
from rbdo_jax.report.canvas import FAILURE, axes, places, text
from rbdo_jax.results.columns import by_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS, _MOST_LINES = 20, 10


def importance(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Bars of the importance factors, for the 20 greatest inputs of the 10 likeliest modes at most.

    Args:
        result: Of ``form``, ``sorm`` or ``system_form``; or a ``PolynomialChaos`` of one mode, for its total
            Sobol' indices.
        ax: Where to draw; by default a new figure.
    """
    groups, label = _shares(result)
    names = [*next(iter(groups.values()))]
    shares = 100 * np.array([[np.sum(group[name]) for name in names] for group in groups.values()])
    if np.isnan(shares).all():
        raise ModelError(
            "The result did not converge, or the surrogate does not fit, so it has no importance factors."
        )
    order, ax, height = np.argsort(-np.nanmax(shares, axis=0))[:_MOST_BARS], axes(ax), 0.8 / len(groups)
    for place, (mode, row) in enumerate(zip(groups, shares, strict=True)):
        bars = ax.barh(
            np.arange(len(order)) - 0.4 + (place + 0.5) * height, row[order], height, label=text(mode)
        )
        if len(groups) == 1:
            ax.bar_label(bars, fmt="%.1f", padding=3)
    ax.set_yticks(range(len(order)), [text(names[place]) for place in order])
    ax.margins(x=0.1)
    ax.set(xlabel=f"{label}, %", ylim=(len(order) - 0.4, -0.6))
    if len(groups) > 1:
        ax.legend(title="Mode")
    return ax


def _shares(result: Any) -> tuple[dict[Any, Mapping[str, Any]], str]:
    if hasattr(type(result), "sobol_total") and not result._modes:
        return {"": result.sobol_total}, "Total Sobol' index"
    modes = getattr(result, "modes", None) or {"": getattr(result, "form", result)}
    if not all(hasattr(mode, "importance") and np.ndim(mode.beta) == 0 for mode in modes.values()):
        raise ModelError(
            "importance takes one result of form, sorm or system_form, or a PolynomialChaos of one mode, "
            f"not this {type(result).__name__}."
        )
    likeliest = sorted(modes, key=lambda name: np.nan_to_num(modes[name].beta, nan=np.inf))[:_MOST_LINES]
    return {name: modes[name].importance for name in likeliest}, "Importance"


def convergence(results: Any, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
    """An estimate of Pf and its 95% interval, against the calls spent.

    Args:
        results: A sampler's results for growing ``n`` or falling ``target_cov``, as a list or a batch; or one
            result of ``active_learning``.
        ax: Where to draw; by default a new figure.
        label: For the legend, to compare samplers in one plot.
    """
    estimates, ax, is_learnt = _estimates(results), axes(ax), hasattr(results, "history")
    calls, pf, low, high = estimates[:, np.argsort(estimates[0], kind="stable")]
    (line,) = ax.plot(calls, np.where(pf > 0, pf, np.nan), ".-", label=text(label or "Estimate"))
    floor = np.min(estimates[1:], where=estimates[1:] > 0, initial=1.0) / 1.5  # 0 has no place on this scale
    band = None if label else "The surrogate's doubt" if is_learnt else "95% interval"
    ax.fill_between(calls, np.maximum(low, floor), high, color=line.get_color(), alpha=0.2, lw=0, label=band)
    if is_learnt:  # its earlier estimates are rough, and their band leaves out the error of sampling
        ends = np.maximum(results.ci, floor)
        ax.plot([results.n_calls] * 2, ends, "_-", color="k", label=None if label else "Final 95% interval")
    ax.set(xlabel="Calls of the limit state", ylabel="Pf", yscale="log")
    ax.set_xscale("log" if calls.max() > 30 * calls.min() else "linear")
    ax.legend()
    return ax


def _estimates(results: Any) -> np.ndarray:
    if "low" in getattr(results, "history", ()):
        return np.array([results.history[name] for name in ("n_calls", "pf", "low", "high")], float)
    if np.ndim(getattr(results, "pf", 0)):
        results = [*results]
    if not isinstance(results, Sequence) or not results or not all(hasattr(one, "ci") for one in results):
        raise ModelError(
            "convergence takes a sampler's results for several sizes, as in [rb.monte_carlo(model, design, "
            "n=n) for n in sizes], or a result of active_learning."
        )
    return np.array([(one.n_calls, one.pf, *one.ci) for one in results], float).T


def evidence(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """What each method of ``analyze`` gave, with two standard errors, against the interval of its answer."""
    if not hasattr(result, "evidence") or np.ndim(result.pf):
        raise ModelError("evidence takes one result of analyze.")
    seen = {name: (float(own.pf), float(own.cov)) for name, own in result.evidence.items() if own.pf > 0}
    if not seen:
        raise ModelError("No method found a failure, so there is no estimate to draw.")
    ax, (pf, cov) = axes(ax), np.array([*seen.values()]).T
    factor = np.exp(2 * np.sqrt(np.log1p(np.nan_to_num(cov, posinf=10) ** 2)))
    ax.axvspan(max(float(result.ci[0]), pf.min() / 10), float(result.ci[1]), alpha=0.2, label="95% interval")
    ax.errorbar(pf, range(len(pf)), xerr=[pf - pf / factor, pf * factor - pf], fmt="o", color="k", capsize=3)
    ax.set_yticks(range(len(pf)), [*seen])
    ax.set(xlabel="Pf", xscale="log" if pf.max() > 5 * pf.min() else "linear", ylim=(len(pf) - 0.5, -0.5))
    if ax.get_xscale() == "linear":
        ax.locator_params("x", nbins=5)
    ax.legend()
    return ax


def beta_map(
    designs: Any, results: Any, *, variables: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Contours of β over two design variables, or its curve over one. A cross marks each failed row.

    Args:
        designs: The table that was swept. Its points need not form a grid, but should fill a convex region.
        results: What the sweep gave: a result, or an array of β.
        variables: The two names for the axes. By default, those that vary.
        ax: Where to draw; by default a new figure.
    """
    beta = np.asarray(getattr(results, "beta", results), float)
    columns = {name: np.asarray(designs[name]) for name in designs}
    varying = [n for n, c in columns.items() if c.ndim == 1 and c.dtype.kind in "iuf" and np.ptp(c) > 0]
    names = (
        varying
        if variables is None
        else [varying[i] for i in places("variables", variables, varying, "column")]
    )
    if len(names) not in (1, 2) or beta.shape != columns[names[0]].shape:
        raise ModelError(
            f"beta_map needs one β for each row, and one or two variables that vary. β has the shape "
            f"{beta.shape}, and these vary: {varying}."
        )
    points, ax = np.column_stack([columns[name] for name in names]), axes(ax)
    failed = np.isnan(beta)
    if len(names) == 1:
        order = np.argsort(points[:, 0])
        ax.plot(points[order, 0], beta[order])
        marks, where = (points[failed, 0], np.full(failed.sum(), 0.02)), ax.get_xaxis_transform()
    else:
        _contours(ax, points, beta)
        marks, where = (points[failed, 0], points[failed, 1]), ax.transData
    if failed.any():
        ax.plot(*marks, "x", color=FAILURE, transform=where, label="Not converged")
        ax.legend()
    ax.set(xlabel=text(names[0]), ylabel=text([*names, "β"][1]))
    return ax


def _contours(ax: "Axes", points: np.ndarray, beta: np.ndarray) -> None:
    from matplotlib.tri import Triangulation

    known, scaled = np.isfinite(beta), (points - points.min(axis=0)) / np.ptp(points, axis=0)
    if len(np.unique(points, axis=0)) < len(points):
        raise ModelError(
            "Several rows have the same values of these two variables. Plot one slice at a time."
        )
    mesh = None
    if np.linalg.matrix_rank(scaled - scaled[0], tol=1e-9) == 2:
        triangles = Triangulation(*scaled.T).triangles
        triangles = triangles[known[triangles].all(axis=1)]
        mesh = Triangulation(points[:, 0], points[:, 1], triangles) if len(triangles) else None
    if mesh is None or np.ptp(beta[known]) == 0:
        ax.figure.colorbar(ax.scatter(points[known, 0], points[known, 1], c=beta[known]), ax=ax, label="β")
        return
    filled = ax.tricontourf(mesh, np.where(known, beta, beta[known][0]), levels=12)
    lines = ax.tricontour(
        mesh, np.where(known, beta, beta[known][0]), filled.levels, colors="k", linewidths=0.4
    )
    ax.clabel(lines, fontsize="x-small")
    ax.figure.colorbar(filled, ax=ax, label="β")


def history(result: Any, *, design: bool = False, ax: "Axes | None" = None) -> "Axes":
    """The objective at each iterate of an optimisation.

    Args:
        result: Of ``optimize``, or of ``maximize_reliability``, whose objective is β.
        design: Whether to draw the design variables instead; the first ten, if there are more.
        ax: Where to draw; by default a new figure.
    """
    if "design" not in getattr(result, "history", ()) or np.ndim(result.status.code):
        raise ModelError("history takes one result of optimize or maximize_reliability.")
    label, values = next((name, row) for name, row in result.history.items() if name != "design")
    lines = by_rows(result.history["design"] if design else {label: values}, np.shape(values))
    ax = axes(ax)
    for name, line in [*lines.items()][:_MOST_LINES]:
        ax.plot(line, ".-", label=text(name))
    ax.set(xlabel="Iteration", ylabel="Design" if design else {"beta": "β"}.get(label, "Objective"))
    ax.locator_params("x", integer=True)
    if design:
        ax.legend()
    return ax


def pareto(fronts: Any, *, objectives: Sequence[Any] | None = None, ax: "Axes | None" = None) -> "Axes":
    """Pareto fronts, with a star at each knee.

    Args:
        fronts: A result of ``pareto``, or a dict of them by target β or by label.
        objectives: The two names or positions for the axes; by default the first two.
        ax: Where to draw; by default a new figure.
    """
    named = fronts if isinstance(fronts, Mapping) else {"Front": fronts}
    if not named or not all(isinstance(front, ParetoResult) for front in named.values()):
        raise ModelError("pareto takes a result of rb.pareto, or a dict of them by β.")
    names = next(iter(named.values())).objective_names
    if objectives is None or all(isinstance(place, int) for place in objectives):
        pair = places("objectives", objectives or (0, 1), range(len(names)), "objective")
    else:
        pair = places("objectives", objectives, names, "objective")
    ax = axes(ax)
    for key, front in named.items():
        label = text(key) if isinstance(key, str) else f"β = {key:g}"
        values, remark = (
            np.asarray(front.objectives)[:, pair],
            "" if front.converged else f" ({front.status.name})",
        )
        (dots,) = ax.plot(*values.T, ".", markersize=4, label=label + remark)
        ax.plot(*values[front.knee], "*", markersize=12, color=dots.get_color(), markeredgecolor="k")
    x, y = (text(names[i]) if isinstance(names[i], str) else f"Objective {i + 1}" for i in pair)
    ax.set(xlabel=x, ylabel=y)
    ax.legend()
    return ax
