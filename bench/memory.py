"""The peak memory of a whole process that runs Monte Carlo on the frame problem."""

import resource
import subprocess
import sys

from measure import print_table

_TARGET_MB = 500


def monte_carlo_memory() -> None:
    rows = []
    for exponent in (6, 10):
        run = subprocess.run(
            [sys.executable, __file__, str(10**exponent)], capture_output=True, text=True, check=True
        )
        pf, peak = map(float, run.stdout.split())
        rows.append(
            [
                f"1e{exponent}",
                f"{pf:.5g}",
                f"{peak:.0f} MB (target {_TARGET_MB}{'' if peak < _TARGET_MB else ', MISSED'})",
            ]
        )
    print_table("Monte Carlo memory", ["Samples", "Pf", "Peak of the whole process"], rows)


def _peak_megabytes() -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:  # on Linux, getrusage would count the parent's peak too
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6


if __name__ == "__main__":
    import rbdo_jax as rb
    from frame import MODEL

    print(rb.monte_carlo(MODEL, {"size": 1}, n=int(sys.argv[1])).pf, _peak_megabytes())
