"""The calls that active learning and optimisation on a surrogate take."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import rbdo_jax as rb
from measure import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from problems import COSTLY, OPTIMA

_KEYS = 10
_TRUE_OPTIMUM = 3.4539, 3.2750
_SETTINGS = {"values": {}, "batches of 4": {"batch_size": 4}, "gradients": {"gradients": True}}


def _over_keys(analysis: Callable[..., Any]) -> tuple[list[Any], list[str]]:
    """The results; and the median time, with what the first call took beyond that."""
    results, times = [], []
    for key in range(_KEYS):
        start = time.perf_counter()
        results.append(analysis(key=key))
        times.append(time.perf_counter() - start)
    return results, [f"{np.median(times):.0f} s", f"{max(times[0] - np.median(times), 0):.0f} s"]


def _calls(results: list[Any], target: int | None) -> str:
    calls = [result.n_calls for result in results]
    verdict = "" if target is None else f"; target {target}{', MISSED' * int(np.median(calls) > target)}"
    return f"{np.median(calls):g} ({max(calls)}){verdict}"


def _percent(errors: list[float]) -> str:
    return f"{100 * np.median(errors):.2g} ({100 * max(errors):.2g})"


def active_learning() -> None:
    rows = []
    for name, (model, pf, target) in COSTLY.items():
        for place, (setting, options) in enumerate(_SETTINGS.items()):
            results, times = _over_keys(partial(rb.active_learning, model, **options))
            errors = _percent([abs(result.pf / pf - 1) for result in results])
            covered = sum(result.ci[0] <= pf <= result.ci[1] for result in results)
            calls = _calls(results, None if options else target)
            rows.append([name * (place == 0), setting, calls, errors, f"{covered}", *times])
    header = ["Problem", "From", "Calls", "Error, %", "Intervals that cover", "Time", "Compilation"]
    print_table(f"Active learning: medians of {_KEYS} keys, and the worst", header, rows)


def surrogate_design() -> None:
    problem, start, _, _ = OPTIMA["Youn-Choi"]
    results, times = _over_keys(partial(rb.optimize, problem, start, method="surrogate"))
    errors = [abs(np.array([*result.design.values()]) / _TRUE_OPTIMUM - 1).max() for result in results]
    header = ["Calls", "Error of the design, %", "Time", "Compilation"]
    print_table("Youn-Choi on a surrogate", header, [[_calls(results, 60), _percent(errors), *times]])
