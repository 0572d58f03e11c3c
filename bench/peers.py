"""The problems of ``frame`` and ``variants`` for OpenTURNS, NumPy and C."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

from frame import MEANS, MUS, NAMES, SIGMAS, STDS, WEIGHTS
from rbdo_jax.structures import T300_5208
from variants import LAY_UP, LOADS, PAIRS, SKEWED_FAMILIES


class OpenTurns:
    """Its fastest form: a symbolic function with exact gradients, and one distribution for all designs."""

    def __init__(self, distribution: Any = None, function: Any = None) -> None:
        self.distribution = distribution or ot.JointDistribution(_marginals(["LogNormal"] * 6))
        self.inputs = ot.RandomVector(self.distribution)
        self.published = function or ot.SymbolicFunction(NAMES, ["x1 + 2*x2 + 2*x3 + x4 - 5*x5 - 5*x6"])
        self.sized = ot.SymbolicFunction([*NAMES, "size"], ["size * (x1 + 2*x2 + 2*x3 + x4) - 5*x5 - 5*x6"])

    def event_of(self, function: Any) -> Any:
        return ot.ThresholdEvent(ot.CompositeRandomVector(function, self.inputs), ot.LessOrEqual(), 0.0)

    def monte_carlo(self, n: int, block: int) -> float:
        run = ot.ProbabilitySimulationAlgorithm(self.event_of(self.published), ot.MonteCarloExperiment())
        run.setBlockSize(block)
        run.setMaximumOuterSampling(n // block)
        run.setMaximumCoefficientOfVariation(0.0)
        run.run()
        return run.getResult().getProbabilityEstimate()

    def form(self, size: float, solver: str) -> float:
        search = getattr(ot, solver)()
        search.setStartingPoint(self.distribution.getMean())
        run = ot.FORM(search, self.event_of(ot.ParametricFunction(self.sized, [6], [size])))
        run.run()
        return run.getResult().getHasoferReliabilityIndex()


def _marginals(families: list[str]) -> list[Any]:
    makers = (getattr(ot, f"{family.replace('Weibull', 'WeibullMin')}MuSigma") for family in families)
    return [make(mean, std).getDistribution() for make, mean, std in zip(makers, MEANS, STDS, strict=True)]


def skewed() -> OpenTurns:
    return OpenTurns(ot.JointDistribution(_marginals(SKEWED_FAMILIES)))


def correlated() -> OpenTurns:
    matrix, covs = ot.CorrelationMatrix(6), STDS / MEANS
    for (i, j), rho in PAIRS.items():
        matrix[i, j] = np.log1p(rho * covs[i] * covs[j]) / (SIGMAS[i] * SIGMAS[j])
    return OpenTurns(ot.JointDistribution(_marginals(["LogNormal"] * 6), ot.NormalCopula(matrix)))


def plate() -> OpenTurns:
    """Tsai and Wu's criterion in stress space, which takes fewer steps. It fails where the index is 1."""
    v1, v2, h = (f"({value})" for value in LAY_UP.values())
    steps = f"""
        var m := 1 / (1 - nu*nu*Ey/Ex); var xx := m*Ex; var yy := m*Ey; var xy := nu*yy;
        var u1 := (3*(xx + yy) + 2*xy + 4*Es) / 8; var u2 := (xx - yy) / 2;
        var u3 := (xx + yy - 2*xy - 4*Es) / 8; var u4 := (xx + yy + 6*xy - 4*Es) / 8;
        var a11 := u1 + {v1}*u2 + {v2}*u3; var a22 := u1 - {v1}*u2 + {v2}*u3; var a12 := u4 - {v2}*u3;
        var k := 1 / ({h} * (a11*a22 - a12*a12)); var e1 := k*(a22*N1 - a12*N2);
        var e2 := k*(a11*N2 - a12*N1);
        var e6 := N6 / ({h} * ((u1 - u4)/2 - {v2}*u3)); var fxx := 1/(Xt*Xc); var fyy := 1/(Yt*Yc);
        var fxy := -sqrt(fxx*fyy); var fx := 1/Xt - 1/Xc; var fy := 1/Yt - 1/Yc; var fs := Es*Es/(S*S);
        var ep := (e1 + e2 + e6)/2; var em := (e1 + e2 - e6)/2; var ed := e1 - e2;
    """
    for i, (x, y, s) in enumerate(
        [("e1", "e2", "e6"), ("e2", "e1", "e6"), ("ep", "em", "ed"), ("em", "ep", "ed")]
    ):
        steps += f"""
            var p{i} := xx*{x} + xy*{y}; var q{i} := xy*{x} + yy*{y};
            var f{i} := p{i}*(fxx*p{i} + fxy*q{i} + fx) + q{i}*(fyy*q{i} + fy) + fs*{s}*{s};
        """
    means = {name: getattr(T300_5208.mean, name) for name in T300_5208.cov}
    stds = [*(mean * T300_5208.cov[name] for name, mean in means.items()), *[30.0] * len(LOADS)]
    function = ot.SymbolicFunction([*means, *LOADS], ["g"], f"{steps} g := 1 - max(f0, f1, f2, f3);")
    return OpenTurns(ot.Normal([*means.values(), *LOADS.values()], stds), function)


def numpy_monte_carlo(n: int, block: int) -> float:
    """Hand-vectorised, in place, with NumPy's fastest generator. It uses one core."""
    generator, x, failures = np.random.Generator(np.random.SFC64(0)), np.empty((6, block)), 0
    for _ in range(n // block):
        generator.standard_normal(out=x)
        x *= SIGMAS[:, None]
        x += MUS[:, None]
        failures += np.count_nonzero(WEIGHTS @ np.exp(x, out=x) <= 0)
    return failures / n


def c_monte_carlo() -> Callable[[int], float] | None:
    """The loop in ``frame.c``, on all cores, or ``None`` if gcc cannot build it."""
    flags = "-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"
    with tempfile.TemporaryDirectory() as folder:
        try:
            # Linking with -ffast-math would change the rounding mode of the whole process.
            subprocess.run(["gcc", *flags, "-c", Path(__file__).with_name("frame.c")], cwd=folder, check=True)
            subprocess.run(["gcc", "-shared", "-fopenmp", "frame.o", "-lm"], cwd=folder, check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        failures = ctypes.CDLL(f"{folder}/a.out").failures
    failures.restype = ctypes.c_int64
    failures.argtypes = ctypes.c_int64, *[np.ctypeslib.ndpointer(np.float64)] * 3
    return lambda n: failures(n, MUS, SIGMAS, WEIGHTS) / n
