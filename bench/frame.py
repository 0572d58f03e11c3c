"""The frame problem, for this library and for its peers."""

from typing import Any

import numpy as np

import rbdo_jax as rb

MEANS = np.array([120.0, 120, 120, 120, 50, 40])
STDS = np.array([12.0, 12, 12, 12, 10, 8])
WEIGHTS = np.array([1.0, 2, 2, 1, -5, -5])
NAMES = [f"x{i}" for i in range(1, 7)]
PF = 7.898e-4

# The design scales the four plastic moments; 1 is the published problem.
MODEL = rb.Model(
    {name: rb.LogNormal(mean=mean, std=std) for name, mean, std in zip(NAMES, MEANS, STDS, strict=True)},
    lambda x, d: d["size"] * (x["x1"] + 2 * x["x2"] + 2 * x["x3"] + x["x4"]) - 5 * x["x5"] - 5 * x["x6"],
)


class OpenTurns:
    """Its fastest form: a symbolic function with exact gradients, and one distribution for all designs."""

    def __init__(self) -> None:
        import openturns as ot

        self.ot = ot
        marginals = [ot.LogNormalMuSigma(m, s).getDistribution() for m, s in zip(MEANS, STDS, strict=True)]
        self.distribution = ot.JointDistribution(marginals)
        self.inputs = ot.RandomVector(self.distribution)
        self.function = ot.SymbolicFunction(
            [*NAMES, "size"], ["size * (x1 + 2*x2 + 2*x3 + x4) - 5*x5 - 5*x6"]
        )
        self.published = ot.SymbolicFunction(NAMES, ["x1 + 2*x2 + 2*x3 + x4 - 5*x5 - 5*x6"])

    def _event(self, function: Any) -> Any:
        return self.ot.ThresholdEvent(
            self.ot.CompositeRandomVector(function, self.inputs), self.ot.LessOrEqual(), 0.0
        )

    def monte_carlo(self, n: int, block: int) -> float:
        run = self.ot.ProbabilitySimulationAlgorithm(
            self._event(self.published), self.ot.MonteCarloExperiment()
        )
        run.setBlockSize(block)
        run.setMaximumOuterSampling(n // block)
        run.setMaximumCoefficientOfVariation(0.0)
        run.run()
        return run.getResult().getProbabilityEstimate()

    def form(self, size: float, solver: str) -> float:
        search = getattr(self.ot, solver)()
        search.setStartingPoint(self.distribution.getMean())
        run = self.ot.FORM(search, self._event(self.ot.ParametricFunction(self.function, [6], [size])))
        run.run()
        return run.getResult().getHasoferReliabilityIndex()


def numpy_monte_carlo(n: int, block: int) -> float:
    """Hand-vectorised, in place, with NumPy's fastest generator. It uses one core."""
    sigma = np.sqrt(np.log1p((STDS / MEANS) ** 2))[:, None]
    mu = np.log(MEANS)[:, None] - sigma**2 / 2
    generator, x, failures = np.random.Generator(np.random.SFC64(0)), np.empty((6, block)), 0
    for _ in range(n // block):
        generator.standard_normal(out=x)
        x *= sigma
        x += mu
        failures += np.count_nonzero(WEIGHTS @ np.exp(x, out=x) <= 0)
    return failures / n
