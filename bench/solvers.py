"""The comparison of design-point solvers by Sasaki (2000), and a problem with 10,000 inputs."""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

import rbdo_jax as rb
from measure import print_table, seconds


class Example(NamedTuple):
    formula: str
    g: Callable[..., Any]
    inputs: list[tuple[str, float, float]]
    beta: float


EXAMPLES = [
    Example("x1 - x2", lambda x: x[0] - x[1], [("Weibull", 3.5, 0.7), ("Normal", 1, 0.35)], 2.957820),
    Example(
        "x1 * x2 - 78.12 * x3",
        lambda x: x[0] * x[1] - 78.12 * x[2],
        [("Normal", 2e10, 5e9), ("Normal", 1e-4, 2e-5), ("Normal", 4e3, 1e3)],
        3.294232,
    ),
    Example(
        "x1 + 2*x3 + 2*x4 + x5 - 5*x6 - 5*x7",
        lambda x: x[0] + 2 * x[2] + 2 * x[3] + x[4] - 5 * x[5] - 5 * x[6],
        [("LogNormal", 134.9, 13.49)] * 5 + [("LogNormal", 50, 15), ("LogNormal", 40, 12)],
        2.882499,
    ),
]
# Evaluations of g in the paper's tables 2, 4 and 6, those for finite differences included.
PAPER = {
    "auto": "",
    "hlrf": "failed, 96, 105",
    "zigzag": "",
    "mhlrf": "528, 3196, 112",
    "smhlrf": "93, 45, 105",
    "penalty": "1297, failed, 1148",
    "augmented_lagrangian": "384, 565, 516",
    "sqp": "75, 75, 155",
}
Run = tuple[float, int, int]  # beta, calls, and how many of them were derivatives


def _ours(solver: str, example: Example) -> Run:
    inputs = {f"x{i}": getattr(rb, kind)(mean=m, std=s) for i, (kind, m, s) in enumerate(example.inputs)}
    result = rb.form(rb.Model(inputs, lambda x: example.g(list(x.values()))), solver=solver, throw=False)
    return float(result.beta), int(result.n_calls), int(result.n_grads)


def _openturns(solver: str, example: Example) -> Run:
    import openturns as ot

    families = {
        "Normal": ot.Normal,
        "LogNormal": lambda m, s: ot.LogNormalMuSigma(m, s).getDistribution(),
        "Weibull": lambda m, s: ot.WeibullMinMuSigma(m, s).getDistribution(),
    }
    distribution = ot.JointDistribution([families[kind](m, s) for kind, m, s in example.inputs])
    g = ot.SymbolicFunction([f"x{i + 1}" for i in range(len(example.inputs))], [example.formula])
    search = getattr(ot, solver)()
    search.setStartingPoint(distribution.getMean())
    run = ot.FORM(
        search,
        ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(distribution)), ot.LessOrEqual(), 0.0),
    )
    try:
        run.run()
    except (RuntimeError, TypeError):
        return np.nan, 0, 0
    # As for ours, a value and a gradient at one point are one call.
    gradients, hessians = g.getGradientCallsNumber(), g.getHessianCallsNumber() * len(example.inputs)
    return (
        run.getResult().getHasoferReliabilityIndex(),
        max(g.getEvaluationCallsNumber(), gradients) + hessians,
        gradients + hessians,
    )


def _pystra(example: Example) -> Run:
    import pystra

    families = {"Normal": pystra.Normal, "LogNormal": pystra.Lognormal, "Weibull": pystra.Weibull}
    model, options = pystra.StochasticModel(), pystra.AnalysisOptions()
    for i, (kind, mean, std) in enumerate(example.inputs):
        model.addVariable(families[kind](f"x{i}", mean, std))
    options.setDiffMode("ddm")
    points = []

    def g(**x: Any) -> tuple[Any, Any]:
        points.append(np.array([np.ravel(x[f"x{i}"])[0] for i in range(len(x))]))
        value, gradient = jax.value_and_grad(example.g)(points[-1])
        return np.array([value]), np.array(gradient)[:, None]

    run = pystra.Form(stochastic_model=model, limit_state=pystra.LimitState(g), analysis_options=options)
    with contextlib.redirect_stdout(io.StringIO()):
        run.run()
    return float(run.getBeta()), len(points), len(points)


def sasaki() -> None:
    runs = {f"`{name}`": (partial(_ours, name), paper) for name, paper in PAPER.items()}
    runs |= {
        f"OpenTURNS, {name}": (partial(_openturns, name), "") for name in ("AbdoRackwitz", "SQP", "Cobyla")
    }
    runs["Pystra"] = _pystra, ""

    def cell(run: Callable[[Example], Run], example: Example) -> str:
        beta, calls, gradients = run(example)
        return f"{calls} ({gradients})" if abs(beta - example.beta) < 1e-3 else "failed"

    rows = [
        [name, *(cell(run, example) for example in EXAMPLES), paper] for name, (run, paper) in runs.items()
    ]
    header = ["Calls (with a derivative)", "Example 1", "Example 2", "Example 3", "The paper's calls"]
    print_table("Sasaki's examples: the target for `auto` is 25 calls", header, rows)


def many_inputs() -> None:
    size = 10_000
    covs = np.linspace(0.1, 0.5, size)
    model = rb.Model({"loads": rb.LogNormal(mean=1, cov=covs)}, lambda x: 9_700 - x["loads"].sum())
    first, warm = (seconds(lambda: rb.form(model)) for _ in range(2))
    result, workspace = (
        rb.form(model),
        jax.jit(rb.form).lower(model).compile().memory_analysis().temp_size_in_bytes,
    )

    sigma = np.sqrt(np.log1p(covs**2))  # at the design point, u = λ σ x for one number λ

    def point(multiplier: float) -> tuple[np.ndarray, float]:
        u = optimize.fixed_point(
            lambda u: multiplier * sigma * np.exp(sigma * u - sigma**2 / 2), 0 * sigma, method="iteration"
        )
        return u, np.exp(sigma * u - sigma**2 / 2).sum()

    exact = np.linalg.norm(point(optimize.brentq(lambda m: point(m)[1] - 9_700, 0, 1))[0])
    row = [
        f"{result.beta:.6f}",
        f"{exact:.6f}",
        f"{result.n_calls}",
        f"{warm * 1e3:.0f} ms",
        f"{first:.1f} s",
        f"{workspace / 1e6:.0f} MB",
    ]
    header = ["β", "Independent β", "Calls", "Time", "Compilation", "Workspace (one matrix is 800 MB)"]
    print_table("FORM with 10,000 inputs", header, [row])
