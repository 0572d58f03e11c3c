"""Whether the error estimates tell the truth: ``analyze`` on hard problems, and the samplers' intervals."""

import json
import subprocess
import sys
import time
from functools import partial

import numpy as np

import rbdo_jax as rb
from frame import MODEL, PF
from hard_problems import PROBLEMS
from measure import print_table

_KEYS = 200
_SECONDS = 20


def hard_problems() -> None:
    """Each runs in a fresh process, so that nothing is compiled already."""
    rows = []
    for name, problem in PROBLEMS.items():
        run = subprocess.run([sys.executable, __file__, name], capture_output=True, text=True, check=True)
        pf, cov, status, methods, calls, form, seconds = json.loads(run.stdout)
        error = (pf - problem.pf()) / (cov * pf)
        rows.append(
            [
                name,
                problem.kind,
                f"{problem.pf():.3g}",
                f"{error:+.1f}{'' if abs(error) <= 4 else ', MISSED'}" if status == "converged" else status,
                methods,
                "" if np.isnan(form) else f"{1 + form:.2g}",
                f"{calls / 1e6:.2f}",
                f"{seconds:.0f} s{'' if seconds < _SECONDS else ', MISSED'}",
            ]
        )
    header = ["Problem", "Kind", "Exact Pf", "Error", "Methods", "FORM / Pf", "Million calls", "Time"]
    print_table("analyze on hard problems", header, rows)


def coverage() -> None:
    cases = {"frame": (MODEL, {"size": 1}, PF)}
    cases |= {
        name: (PROBLEMS[name].model(), None, PROBLEMS[name].pf()) for name in ("parabola", "four-branch")
    }
    samplers = {
        f"`monte_carlo`, {scheme}": (partial(rb.monte_carlo, scheme=scheme), 2**16) for scheme in _SCHEMES
    }
    samplers |= {f"`{name}`": (getattr(rb, name), n) for name, n in _SIZES.items()}

    def covered(sampler: partial, case: tuple, **size: float) -> str:
        model, design, pf = case
        runs = (sampler(model, design, key=key, throw=False, **size) for key in range(_KEYS))
        share = np.mean([run.ci[0] <= pf <= run.ci[1] for run in runs])
        return f"{100 * share:.1f}{'' if share >= 0.9 else ' MISSED'}"

    rows = [
        [
            name,
            f"{n:,}",
            *(f"{covered(f, case, n=n)} / {covered(f, case, target_cov=0.1)}" for case in cases.values()),
        ]
        for name, (f, n) in samplers.items()
    ]
    print_table(
        f"Coverage over {_KEYS} keys, in percent: at a fixed n / at a cov of 0.1", ["", "n", *cases], rows
    )


_SCHEMES = "random", "sobol", "latin_hypercube", "stratified"
_SIZES = {
    "importance_sampling": 2000,
    "cross_entropy": 2000,
    "subset_simulation": 2000,
    "line_sampling": 200,
    "directional_sampling": 2000,
}

if __name__ == "__main__":
    start = time.perf_counter()
    result = rb.analyze(PROBLEMS[sys.argv[1]].model(), throw=False)
    elapsed = time.perf_counter() - start
    short = {
        "monte_carlo": "MC",
        "cross_entropy": "CE",
        "subset_simulation": "SS",
        "line_sampling": "LS",
        "": "",
    }
    used = f"{short[result.method]}, {short[result.checked_by]}"
    numbers = float(result.pf), float(result.cov), result.status.name, used, int(result.n_calls)
    print(json.dumps([*numbers, float(result.form_error), elapsed]))
