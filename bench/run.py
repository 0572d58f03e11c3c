"""Run all benchmarks, or the ones named on the command line."""

import os
import platform
import sys
from importlib.metadata import version

import jax

from branches import many_branches
from design import design_methods, design_speed
from first_calls import first_calls, real_models
from fronts import pareto_fronts
from growth import growth
from memory import peak_memory
from precision import single_precision
from random_trials import random_problems
from samplers import rare_events
from solvers import many_inputs, sasaki
from speed import form, monte_carlo, tensor_grid
from surrogates import active_learning, surrogate_design
from systems import fifty_modes
from trust import coverage, hard_problems

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        monte_carlo,
        form,
        first_calls,
        real_models,
        growth,
        single_precision,
        rare_events,
        tensor_grid,
        sasaki,
        many_inputs,
        many_branches,
        fifty_modes,
        design_methods,
        design_speed,
        pareto_fronts,
        active_learning,
        surrogate_design,
        peak_memory,
        coverage,
        hard_problems,
        random_problems,
    )
}

if __name__ == "__main__":
    # Some benchmarks start processes, which need a share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    chosen = sys.argv[1:] or list(BENCHMARKS)
    if not set(chosen) <= set(BENCHMARKS):
        sys.exit(f"The benchmarks are: {', '.join(BENCHMARKS)}")
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "openturns", "pystra", "pymoo")
    )
    print(f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores, {jax.default_backend()}")
    for name in chosen:
        BENCHMARKS[name]()
