"""The peak memory of a whole process that runs one analysis of the frame problem."""

import subprocess
import sys

from measure import peak_megabytes, print_table

_TARGET_MB = 500
_WORK = {
    "Monte Carlo, 1e6 samples": ("monte_carlo", {"n": 10**6}),
    "Monte Carlo, 1e10 samples": ("monte_carlo", {"n": 10**10}),
    "Tensor grid, 1.07e9 points": ("discretize", {"points": 32, "span": 4.9}),
}


def peak_memory() -> None:
    rows = []
    for name in _WORK:
        run = subprocess.run([sys.executable, __file__, name], capture_output=True, text=True, check=True)
        pf, peak = map(float, run.stdout.split())
        verdict = f"target {_TARGET_MB}{'' if peak < _TARGET_MB else ', MISSED'}"
        rows.append([name, f"{pf:.5g}", f"{peak:.0f} MB ({verdict})"])
    print_table("Memory", ["", "Pf", "Peak of the whole process"], rows)


if __name__ == "__main__":
    import rbdo_jax as rb
    from frame import MODEL

    analysis, options = _WORK[sys.argv[1]]
    print(getattr(rb, analysis)(MODEL, {"size": 1}, **options).pf, peak_megabytes())
