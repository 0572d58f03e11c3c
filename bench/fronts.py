"""Pareto fronts beside pymoo's NSGA-II, under the same reliability constraints."""

import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rbdo_jax as rb
from measure import print_table, seconds

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from front_problems import OSY, PAPER, REDUCER, osy_modes, reducer_modes

_KEYS = 10
_STEP, _SETTLED, _MOST_STEPS = 1e-30, 1e-8, 30
_POPULATION, _GENERATIONS = 160, (10, 40, 160)


class Case(NamedTuple):
    problem: rb.DesignProblem
    reference: tuple[float, float]
    exact: float | None = None
    modes: Callable[[Any], Any] | None = None


_CASES = {
    name: Case(*PAPER[name])
    for name in ("example 1, β = 3", "example 2, case 1, β = 3", "example 2, case 2, β = 0", "example 3")
}
_CASES |= {
    "OSY": Case(OSY, (0, 80), None, osy_modes),
    "speed reducer": Case(REDUCER, (6000, 1400), None, reducer_modes),
}


class Peer:
    """NSGA-II, whose constraints are inverse FORM by the advanced mean-value iteration, in NumPy.

    The whole population is done at once, with exact gradients that count as part of a call. A mode that is
    clearly safe or unsafe is not iterated further, and the final front gets no separate check.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.problem, self.calls = case, case.problem, 0
        self.lower, self.upper = (
            np.hstack([b[side] for b in self.problem.bounds.values()]) for side in (0, 1)
        )
        inputs = self.problem.model.inputs(self.design(self.lower))
        self.std = float(next(iter(inputs.values())).std.ravel()[0])
        self.size = len(self.lower) if case.modes else 2

    def design(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        return {"d": columns} if self.case.modes else dict(zip(self.problem.bounds, columns, strict=True))

    def _linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All modes and their gradients in u, by complex steps."""
        moved = x[:, None] + 1j * _STEP * np.eye(self.size)[..., None]
        named = self.problem.model.limit_state
        values = np.array(
            self.case.modes(moved) if self.case.modes else [*named({"x1": moved[0], "x2": moved[1]}).values()]
        )
        self.calls += x.shape[1]
        return values[:, 0].real, values.imag / _STEP * self.std

    def least_values(self, columns: np.ndarray) -> np.ndarray:
        beta = self.problem.beta(self.design(columns)) if callable(self.problem.beta) else self.problem.beta
        means, beta = columns[: self.size], np.broadcast_to(beta, columns.shape[1])
        values, slopes = self._linearised(means)
        for mode, slope in enumerate(slopes):
            reach = beta * np.linalg.norm(slope, axis=0)
            values[mode] -= reach
            open_ = np.flatnonzero(abs(values[mode]) < reach)
            for _ in range(_MOST_STEPS):
                if not len(open_):
                    break
                way = -slope[:, open_] / np.linalg.norm(slope[:, open_], axis=0)
                value, new = (
                    part[mode] for part in self._linearised(means[:, open_] + self.std * beta[open_] * way)
                )
                values[mode, open_], slope[:, open_] = value, new
                open_ = open_[1 + (way * new).sum(axis=0) / np.linalg.norm(new, axis=0) > _SETTLED]
        return values

    def run(self, key: int) -> list[tuple[float, int, float]]:
        """Hypervolume, calls and seconds after each of the listed generations."""
        from pymoo.algorithms.moo.nsga2 import NSGA2
        from pymoo.core.problem import Problem

        peer, rows = self, []

        class Reliable(Problem):
            def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
                objectives = peer.problem.objective(peer.design(x.T))
                out["F"] = np.column_stack(
                    [*objectives.values()] if isinstance(objectives, dict) else objectives
                )
                out["G"] = -peer.least_values(x.T).T

        modes = len(self.least_values(self.upper[:, None]))
        posed = Reliable(n_var=len(self.lower), n_obj=2, n_ieq_constr=modes, xl=self.lower, xu=self.upper)
        search, self.calls, start = NSGA2(pop_size=_POPULATION), 0, time.perf_counter()
        search.setup(posed, seed=key, termination=("n_gen", _GENERATIONS[-1]))
        for generation in range(1, _GENERATIONS[-1] + 1):
            search.next()
            if generation in _GENERATIONS:
                front = search.opt.get("F")[search.opt.get("feas")]
                rows.append(
                    (rb.hypervolume(front, self.case.reference), self.calls, time.perf_counter() - start)
                )
        return rows


_OURS: dict[str, dict[str, Any]] = {
    "`auto`, 20 points": {"points": 20},
    "`auto`": {},
    "`mopso`, 30 generations": {"method": "mopso", "generations": 30},
    "`mopso`": {"method": "mopso"},
    "`mopso`, no turbulence": {"method": "mopso", "turbulence": False},
}


def _ours(case: Case, key: int, **options: Any) -> tuple[float, int, float]:
    start, front = time.perf_counter(), rb.pareto(case.problem, key=key, **options)
    return front.hypervolume(case.reference), front.n_calls, time.perf_counter() - start


def pareto_fronts() -> None:
    rows = []
    for name, case in _CASES.items():
        runs, compilation = {}, {}
        for label, options in _OURS.items():
            run = functools.partial(_ours, case, **options)
            first = seconds(functools.partial(run, 0))
            runs[label] = np.array([run(key) for key in range(_KEYS)])
            compilation[label] = (
                f"{first - runs[label][0, 2]:.0f} s" if first > runs[label][0, 2] + 1.5 else ""
            )
        peer = np.array([Peer(case).run(key) for key in range(_KEYS)])
        runs |= {f"NSGA-II, {n} generations": peer[:, i] for i, n in enumerate(_GENERATIONS)}
        best = case.exact or max(run[:, 0].max() for run in runs.values())
        for place, (label, run) in enumerate(runs.items()):
            (volume, calls, elapsed), least = np.median(run, axis=0), run[:, 0].min()
            shares = f"{100 * volume / best:.2f} ({100 * least / best:.2f})"
            rows.append(
                [
                    name * (place == 0),
                    label,
                    shares,
                    f"{calls:,.0f}",
                    f"{elapsed:.1f} s",
                    compilation.get(label, ""),
                ]
            )
    header = ["Problem", "Method", "Hypervolume, %", "Calls", "Time", "Compilation"]
    print_table(f"Pareto fronts: medians of {_KEYS} keys, and the least hypervolume", header, rows)
