"""How time, compilation and memory grow when a job is ten times as large. Each runs in a fresh process."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import rbdo_jax as rb
from frame import MODEL
from measure import peak_megabytes, print_table, seconds


def _named_inputs(count: int) -> rb.Model:
    inputs = {f"x{i}": rb.LogNormal(mean=1 + i / count, cov=0.2) for i in range(count)}
    return rb.Model(inputs, lambda x: 1.5 * count + 0.9 * count**0.5 - sum(x.values()))


def _array_input(count: int) -> rb.Model:
    inputs = {"x": rb.LogNormal(mean=1 + np.arange(count) / count, cov=0.2)}
    return rb.Model(inputs, lambda x: 1.5 * count + 0.9 * count**0.5 - x["x"].sum())


def _modes(count: int, named: bool) -> rb.Model:
    normals = np.abs(np.random.default_rng(0).normal(size=(count, 6)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def limit_state(x: dict) -> Any:
        if named:
            return {
                f"g{i}": 3.5 - normal @ x["u"] + 0.02 * x["u"][i % 6] ** 2 for i, normal in enumerate(normals)
            }
        return 3.5 - normals @ x["u"] + 0.02 * x["u"][jnp.arange(count) % 6] ** 2

    return rb.Model({"u": rb.Normal(mean=np.zeros(6), std=1)}, limit_state)


def _sweep(rows: int) -> Callable[[], Any]:
    return partial(rb.sweep, lambda m, d: rb.form(m, d).beta, MODEL, {"size": np.linspace(0.8, 1.3, rows)})


_SAMPLED = partial(partial, rb.monte_carlo, n=2 * 10**6)
_BOUNDED = partial(partial, rb.system_form, combine="ditlevsen")
_JOBS: dict[str, tuple[int, Callable[[int], Callable[[], Any]]]] = {
    "Samples of `monte_carlo`": (10**7, lambda n: partial(rb.monte_carlo, MODEL, {"size": 1}, n=n)),
    "Designs of a FORM `sweep`": (5 * 10**5, _sweep),
    "Named inputs of `form`": (20, lambda n: partial(rb.form, _named_inputs(n))),
    "Named inputs of `monte_carlo`": (20, lambda n: _SAMPLED(_named_inputs(n))),
    "Elements of an input of `form`": (1000, lambda n: partial(rb.form, _array_input(n))),
    "Elements of an input of `monte_carlo`": (100, lambda n: _SAMPLED(_array_input(n))),
    "Named modes of `system_form`": (5, lambda n: _BOUNDED(_modes(n, named=True))),
    "Modes of `system_form`, as an array": (20, lambda n: _BOUNDED(_modes(n, named=False))),
    "Named modes of `monte_carlo`": (5, lambda n: _SAMPLED(_modes(n, named=True))),
    "Modes of `monte_carlo`, as an array": (20, lambda n: _SAMPLED(_modes(n, named=False))),
}


def _measured(name: str, size: int) -> list[float]:
    return [*map(float, subprocess.check_output([sys.executable, __file__, name, str(size)]).split())]


def growth() -> None:
    rows = []
    for name, (size, _) in _JOBS.items():
        time, compilation, memory = zip(_measured(name, size), _measured(name, 10 * size), strict=True)
        cells = (
            f"{1e3 * time[0]:,.1f} → {1e3 * time[1]:,.1f} ms ({time[1] / time[0]:.1f}×)",
            "{:.1f} → {:.1f} s".format(*compilation),
            "{:,.0f} → {:,.0f} MB".format(*memory),
        )
        rows.append([name, f"{size:,} → {10 * size:,}", *cells])
    print_table("Ten times the size", ["What grows", "Size", "Time", "Compilation", "Peak memory"], rows)


if __name__ == "__main__":
    work = _JOBS[sys.argv[1]][1](int(sys.argv[2]))
    first = seconds(work)
    warm = min(seconds(work) for _ in range(1 if first > 7 else 3))
    print(warm, first - warm, peak_megabytes())
