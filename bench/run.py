"""Run all benchmarks, or the ones named on the command line."""

import os
import platform
import sys
from importlib.metadata import version

import jax

from memory import monte_carlo_memory
from solvers import many_inputs, sasaki
from speed import form_sweep, monte_carlo
from systems import fifty_modes

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (monte_carlo, form_sweep, sasaki, many_inputs, fifty_modes, monte_carlo_memory)
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(BENCHMARKS)
    if not set(chosen) <= set(BENCHMARKS):
        sys.exit(f"The benchmarks are: {', '.join(BENCHMARKS)}")
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "openturns", "pystra"))
    print(f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores, {jax.default_backend()}")
    for name in chosen:
        BENCHMARKS[name]()
