"""One result of each kind, for R - S with β = 3. The files in format-1 came from these calls."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import rbdo_jax as rb

FORMAT_1 = Path(__file__).parent / "format-1"
PF = stats.norm.sf(3)
MODEL = rb.Model(
    lambda d: {"R": rb.Normal(mean=d["r"], std=0.8), "S": rb.Normal(mean=7, std=0.6)},
    lambda x: x["R"] - x["S"],
)
SYSTEM = rb.Model(MODEL.inputs, lambda x: {"a<b>": x["R"] - x["S"], "far": x["R"] - 1})
DESIGN, BOUNDS = {"r": 10.0}, {"r": (7, 12)}
PROBLEM = rb.DesignProblem(MODEL, lambda d: d["r"], BOUNDS, beta=3)
FRAME = pd.DataFrame({"r": [10, np.nan, 11], "note": ["x", "y", "z"]}, pd.Index(["A", "B", "C"], name="beam"))
FAMILIES = {
    "normal": rb.Normal(mean=1, std=1),
    "lognormal": rb.LogNormal(mean=1, std=0.1),
    "exponential": rb.Exponential(rate=1),
    "gumbel": rb.Gumbel(mean=1, std=1),
    "gumbel_min": rb.GumbelMin(mean=1, std=1),
    "weibull": rb.Weibull(shape=2, scale=1),
    "frechet": rb.Frechet(shape=9, scale=1),
    "gamma": rb.Gamma(shape=2, scale=1),
    "cut": rb.Truncated(rb.Normal(mean=1, std=1), lower=0),
    "cut_beta": rb.Beta(a=2, b=2, lower=0, upper=1),
    "uniform": rb.Uniform(lower=0, upper=1),
    "student": rb.from_scipy(stats.t(9, loc=2)),
}


def _chaos():
    """Of 2 * normal + 1. The correlations make it keep the bounded distributions too."""
    model = rb.Model(FAMILIES, lambda x: 2 * x["normal"] + 1, correlation={("cut_beta", "uniform"): 0.3})
    table = rb.experiment(model, n=40)
    return rb.PolynomialChaos.fit(model, table.runs, table.values, max_degree=1)


def _process():
    table = CALLS["experiment"]()
    return rb.GaussianProcess.fit(table.runs, table.values)


CALLS = {
    "form": lambda: rb.form(MODEL, DESIGN),
    "sweep": lambda: rb.sweep(rb.form, MODEL, FRAME.fillna(np.inf)),
    "inverse_form": lambda: rb.inverse_form(MODEL, DESIGN, beta=2),
    "design_points": lambda: rb.design_points(MODEL, DESIGN),
    "sorm": lambda: rb.sorm(MODEL, DESIGN),
    "system_form": lambda: rb.system_form(SYSTEM, DESIGN),
    "sensitivities": lambda: rb.sensitivities(MODEL, DESIGN),
    "partial_factors": lambda: rb.partial_factors(MODEL, DESIGN, quantiles={"R": 0.05, "S": 0.95}),
    "monte_carlo": lambda: rb.monte_carlo(MODEL, DESIGN, key=7, n=10**6),
    "no_failure": lambda: rb.monte_carlo(MODEL, {"r": 99.0}, n=100),
    "importance_sampling": lambda: rb.importance_sampling(MODEL, DESIGN, target_cov=0.02),
    "analyze": lambda: rb.analyze(MODEL, DESIGN),
    "discretize": lambda: rb.discretize(MODEL, DESIGN, points=201, span=6, thresholds=[0, 3]),
    "optimize": lambda: rb.optimize(PROBLEM),
    "maximize_reliability": lambda: rb.maximize_reliability(MODEL, {"r": (7, 10)}),
    "verify": lambda: rb.verify(PROBLEM, DESIGN),
    "pareto": lambda: rb.pareto(
        rb.DesignProblem(MODEL, lambda d: {"cost": d["r"], "sag": 1 / d["r"]}, BOUNDS, beta=3), points=6
    ),
    "experiment": lambda: rb.experiment(MODEL, DESIGN, n=10, spread=3),
    "active_learning": lambda: rb.active_learning(MODEL, DESIGN),
    "gaussian_process": _process,
    "polynomial_chaos": _chaos,
}


def stored(name):
    return rb.load(FORMAT_1 / f"{name}.json")
