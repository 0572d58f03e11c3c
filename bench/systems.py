"""The accuracy and cost of the multivariate normal integral, for 50 equally correlated linear modes."""

import time
from functools import partial

import numpy as np
from scipy import integrate, special, stats

import rbdo_jax as rb
from measure import print_table

MODES = 50
CASES = {
    "series": [(0.3, 2.0), (0.5, 7.5), (0.9, 4.0), (0.99, 7.2)],
    "parallel": [(0.1, 0.7), (0.5, 3.6), (0.99, 6.7)],
}


def _exact(system: str, rho: float, beta: float) -> float:
    z = np.linspace(-14, 14, 56_001)
    score = (np.sqrt(rho) * z - beta) / np.sqrt(1 - rho)
    given = (
        -np.expm1(MODES * special.log_ndtr(-score)) if system == "series" else special.ndtr(score) ** MODES
    )
    return integrate.trapezoid(given * stats.norm.pdf(z), z)


def _modes(x: dict, d: dict) -> np.ndarray:
    return d["beta"] - d["rho"] ** 0.5 * x["common"] - (1 - d["rho"]) ** 0.5 * x["own"]


def fifty_modes() -> None:
    inputs = {"common": rb.Normal(mean=0, std=1), "own": rb.Normal(mean=np.zeros(MODES), std=1)}
    rows = []
    for system, cases in CASES.items():
        run = partial(rb.system_form, rb.Model(inputs, _modes, system=system), throw=False)
        run({"rho": 0, "beta": 0.1})
        for rho, beta in cases:
            start = time.perf_counter()
            pf = float(run({"rho": rho, "beta": beta}).pf)
            elapsed, exact = time.perf_counter() - start, _exact(system, rho, beta)
            rows.append([system, f"{rho}", f"{exact:.2e}", f"{pf / exact - 1:+.1e}", f"{elapsed:.1f} s"])
    print_table(
        "Systems of 50 modes: the target error is 1e-3",
        ["System", "Correlation", "Exact Pf", "Relative error", "Time"],
        rows,
    )
