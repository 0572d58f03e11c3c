"""What float32 changes, on the same samples."""

from functools import partial

import rbdo_jax as rb
from frame import MODEL
from measure import print_table, rates
from variants import LAY_UP, PLATE, SKEWED

_RUNS = {
    "Frame, `monte_carlo`": partial(rb.monte_carlo, MODEL, {"size": 1}, n=10**8),
    "Skewed inputs, `monte_carlo`": partial(rb.monte_carlo, SKEWED, {"size": 1}, n=3 * 10**7),
    "Plate, `monte_carlo`": partial(rb.monte_carlo, PLATE, LAY_UP, n=3 * 10**7),
    "Frame, `importance_sampling`": partial(rb.importance_sampling, MODEL, {"size": 1.8}, n=3 * 10**6),
    "Skewed inputs, `importance_sampling`": partial(rb.importance_sampling, SKEWED, {"size": 2.5}, n=10**6),
}


def single_precision() -> None:
    rows = []
    for name, run in _RUNS.items():
        exact, rounded = run(), run(dtype="float32")
        rate = rates({dtype: (partial(run, dtype=dtype), 1) for dtype in ("float64", "float32")})
        change = abs(rounded.pf / exact.pf - 1)
        speed = rate["float32"] / rate["float64"]
        rows.append([name, f"{exact.pf:.3g}", f"{change:.1e}", f"{exact.cov:.1e}", f"{speed:.1f}×"])
    print_table("Single precision", ["", "Pf", "Relative change", "Standard error", "Speed"], rows)
