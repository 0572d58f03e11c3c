"""Plots of what results hold."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import numpy.typing as npt

import rbdo_jax as rb
from rbdo_jax.aliases import Numbers
from rbdo_jax.checks import ModelError
from rbdo_jax.design.multiobjective.result import ParetoResult
from rbdo_jax.report.canvas import FAILURE, axes, places, text
from rbdo_jax.results.columns import by_rows
from rbdo_jax.results.result import Result

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

Label = TypeVar("Label", bound=str | float)

# More bars would crowd their labels, and matplotlib has ten colours for lines.
_MOST_BARS, _MOST_LINES = 20, 10


def importance(
    result: "rb.FormResult | rb.SormResult | rb.SystemFormResult | rb.PolynomialChaos",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Bars of the importance factors, for at most the 20 leading inputs of the 10 likeliest modes.

    Args:
        result: A result of ``form``, ``sorm`` or ``system_form``. A ``PolynomialChaos`` of one mode gives its
            total Sobol' indices.

    Examples:
        >>> inputs = {"R": rb.Normal(mean=5, std=1), "S": rb.Gumbel(mean=2, std=1)}
        >>> ax = rb.plot.importance(rb.form(rb.Model(inputs, lambda x: x["R"] - x["S"])))
    """
    groups, label = _shares(result)
    names = [*next(iter(groups.values()))]
    shares = 100 * np.array([[np.sum(group[name]) for name in names] for group in groups.values()])
    if np.isnan(shares).all():
        raise ModelError("A result that did not converge, or a poor surrogate, has no importance factors.")
    order, ax, height = np.argsort(-np.nanmax(shares, axis=0))[:_MOST_BARS], axes(ax), 0.8 / len(groups)
    for place, (mode, row) in enumerate(zip(groups, shares, strict=True)):
        rows = np.arange(len(order)) - 0.4 + (place + 0.5) * height
        bars = ax.barh(rows, row[order], height, label=text(mode))
        if len(groups) == 1:
            ax.bar_label(bars, fmt="%.1f", padding=3)
    ax.set_yticks(range(len(order)), [text(names[place]) for place in order])
    ax.margins(x=0.1)
    ax.set(xlabel=f"{label}, %", ylim=(len(order) - 0.4, -0.6))
    if len(groups) > 1:
        ax.legend(title="Mode")
    return ax


def _shares(result: Any) -> tuple[dict[str, Mapping[str, np.ndarray]], str]:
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


def convergence(
    results: Result | Sequence[Result], *, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """An estimate of Pf and its 95% interval, against the number of limit-state calls.

    Args:
        results: A sampler's results for growing ``n`` or falling ``target_cov``, as a list or a batch; or one
            result of ``active_learning``.
        label: For the legend, to compare samplers in one plot.

    Examples:
        >>> model = rb.Model({"load": rb.Normal(mean=0, std=1)}, lambda x: 2 - x["load"])
        >>> ax = rb.plot.convergence([rb.monte_carlo(model, n=n) for n in (1000, 4000, 16000)])
    """
    estimates, ax = _estimates(results), axes(ax)
    calls, pf, low, high = estimates[:, np.argsort(estimates[0], kind="stable")]
    (line,) = ax.plot(calls, np.where(pf > 0, pf, np.nan), ".-", label=text(label or "Estimate"))
    floor = np.min(estimates[1:], where=estimates[1:] > 0, initial=1.0) / 1.5  # 0 has no place on this scale
    band = None if label else "Surrogate's uncertainty" if hasattr(results, "history") else "95% interval"
    ax.fill_between(calls, np.maximum(low, floor), high, color=line.get_color(), alpha=0.2, lw=0, label=band)
    if isinstance(results, rb.ActiveLearningResult):  # its band leaves out the sampling error
        ends = np.maximum(results.ci, floor)
        ax.plot([results.n_calls] * 2, ends, "_-", color="k", label=None if label else "Final 95% interval")
    ax.set(xlabel="Limit-state calls", ylabel="Pf", yscale="log")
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


def evidence(result: "rb.AnalyzeResult", *, ax: "Axes | None" = None) -> "Axes":
    """What each method of ``analyze`` gave, with two standard errors, against the interval of its answer.

    Examples:
        >>> model = rb.Model({"load": rb.Normal(mean=0, std=1)}, lambda x: 2 - x["load"])
        >>> ax = rb.plot.evidence(rb.analyze(model))
    """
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
    designs: "Mapping[str, npt.ArrayLike] | pandas.DataFrame",
    results: "Result | Numbers",
    *,
    variables: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Contours of β over two design variables, or its curve over one. A cross marks each failed row.

    Args:
        designs: The table that was swept. Its points need not form a grid, but should fill a convex region.
        results: What the sweep gave: a result, or an array of β.
        variables: The two names for the axes. By default, those that vary.

    Examples:
        >>> model = rb.Model({"load": rb.Normal(mean=0, std=1)}, lambda x, d: d["w"] * d["t"] - x["load"])
        >>> designs = rb.grid(w=[1, 2, 3], t=[1, 2])
        >>> ax = rb.plot.beta_map(designs, rb.sweep(rb.form, model, designs))
    """
    beta = np.asarray(getattr(results, "beta", results), float)
    columns = {name: np.asarray(designs[name]) for name in designs}
    varying = [n for n, c in columns.items() if c.ndim == 1 and c.dtype.kind in "iuf" and np.ptp(c) > 0]
    names = varying
    if variables is not None:
        names = [varying[i] for i in places("variables", variables, varying, "column")]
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
        raise ModelError("Several rows have the same values of both variables. Plot one slice at a time.")
    mesh = None
    if np.linalg.matrix_rank(scaled - scaled[0], tol=1e-9) == 2:
        triangles = Triangulation(*scaled.T).triangles
        triangles = triangles[known[triangles].all(axis=1)]
        mesh = Triangulation(points[:, 0], points[:, 1], triangles) if len(triangles) else None
    if mesh is None or np.ptp(beta[known]) == 0:
        ax.figure.colorbar(ax.scatter(points[known, 0], points[known, 1], c=beta[known]), ax=ax, label="β")
        return
    heights = np.where(known, beta, beta[known][0])
    filled = ax.tricontourf(mesh, heights, levels=12)
    lines = ax.tricontour(mesh, heights, filled.levels, colors="k", linewidths=0.4)
    ax.clabel(lines, fontsize="x-small")
    ax.figure.colorbar(filled, ax=ax, label="β")


def history(
    result: "rb.OptimizeResult | rb.MaximizeResult", *, design: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """The objective at each iterate of an optimisation.

    Args:
        result: A result of ``optimize``, or of ``maximize_reliability``, whose objective is β.
        design: Whether to draw the design variables instead; the first ten, if there are more.

    Examples:
        >>> model = rb.Model({"load": rb.Normal(mean=0, std=1)}, lambda x, d: d["r"] - x["load"])
        >>> problem = rb.DesignProblem(model, lambda d: d["r"], {"r": (1, 9)}, beta=3)
        >>> ax = rb.plot.history(rb.optimize(problem))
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


def pareto(
    fronts: ParetoResult | Mapping[Label, ParetoResult],
    *,
    objectives: Sequence[str | int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Pareto fronts, with a star at each knee.

    Args:
        fronts: A result of ``pareto``, or a dict of them by target β or by label.
        objectives: The two names or positions for the axes; by default the first two.

    Examples:
        >>> model = rb.Model({"load": rb.Normal(mean=0, std=1)}, lambda x, d: d["r"] - x["load"])
        >>> problem = rb.DesignProblem(model, lambda d: {"a": d["r"], "b": 1 / d["r"]}, {"r": (1, 9)}, beta=3)
        >>> ax = rb.plot.pareto(rb.pareto(problem, points=6))
    """
    named = fronts if isinstance(fronts, Mapping) else {"Front": fronts}
    if not named or not all(isinstance(front, ParetoResult) for front in named.values()):
        raise ModelError("pareto takes a result of rb.pareto, or a dict of them by β.")
    names = next(iter(named.values())).objective_names
    known = range(len(names)) if all(isinstance(place, int) for place in objectives or ()) else names
    pair = places("objectives", objectives or (0, 1), known, "objective")
    ax = axes(ax)
    for key, front in named.items():
        label = text(key) if isinstance(key, str) else f"β = {key:g}"
        values = np.asarray(front.objectives)[:, pair]
        remark = "" if front.converged else f" ({front.status.name})"
        (dots,) = ax.plot(*values.T, ".", markersize=4, label=label + remark)
        ax.plot(*values[front.knee], "*", markersize=12, color=dots.get_color(), markeredgecolor="k")
    x, y = (text(names[i]) if isinstance(names[i], str) else f"Objective {i + 1}" for i in pair)
    ax.set(xlabel=x, ylabel=y)
    ax.legend()
    return ax
