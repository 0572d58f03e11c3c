"""Every optimisation method on the four reference problems, beside SciPy's SLSQP around OpenTURNS's FORM."""

import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

import rbdo_jax as rb
from measure import against, fastest, print_table, rates, seconds

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from problems import OPTIMA

_METHODS = "auto", "slsv", "sora", "sfa", "pma", "ria", "sampling"
_REPEATS = 20


class Formulas(NamedTuple):
    """A problem for OpenTURNS, with the design in ``p`` and ``q``."""

    inputs: dict[str, tuple[float, float]]
    modes: list[str]


_A, _B = "(p + a)", "(q + b)"
_Y, _Z = f"(0.9063*{_A} + 0.4226*{_B} - 6)", f"(0.4226*{_A} - 0.9063*{_B})"
_SCATTER, _OTHERS = {"a": (0, 0.3), "b": (0, 0.3)}, [f"{_A}^2*{_B}/20 - 1", f"80/({_A}^2 + 8*{_B} + 5) - 1"]
_FORMULAS = {
    "Youn-Choi": Formulas(_SCATTER, [*_OTHERS, f"({_A} + {_B} - 5)^2/30 + ({_A} - {_B} - 12)^2/120 - 1"]),
    "Youn-Choi, hard": Formulas(_SCATTER, [*_OTHERS, f"1 - {_Y}^2 - {_Y}^3 + 0.6*{_Y}^4 - {_Z}"]),
    "short column": Formulas(
        {"P": (500, 100), "M": (2000, 400), "Y": (5, 0.5)}, ["1 - 4*M/(p*q^2*Y) - (P/(p*q*Y))^2"]
    ),
    "cantilever": Formulas(
        {"R": (4e4, 2e3), "E": (2.9e7, 1.45e6), "X": (500, 100), "Y": (1000, 100)},
        ["1 - (600*Y/(p*q^2) + 600*X/(p^2*q))/R", "1 - 4e6*sqrt(Y^2/q^4 + X^2/p^4)/(2.2535*E*p*q)"],
    ),
}


class Peer:
    """Symbolic limit states, and β's gradient from its sensitivity formula, so that no FORM is repeated."""

    def __init__(self, name: str) -> None:
        import openturns as ot

        ot.Log.Show(ot.Log.NONE)
        self.ot, (self.problem, self.start, _, self.best), (inputs, modes) = ot, OPTIMA[name], _FORMULAS[name]
        marginals, matrix = (
            [ot.Normal(*moments) for moments in inputs.values()],
            ot.CorrelationMatrix(len(inputs)),
        )
        if name == "short column":
            marginals[2], matrix[0, 1] = ot.LogNormalMuSigma(*inputs["Y"]).getDistribution(), 0.5
        self.inputs = ot.JointDistribution(marginals, ot.NormalCopula(matrix))
        self.modes = [ot.SymbolicFunction([*inputs, "p", "q"], [mode]) for mode in modes]

    def _index(self, mode: Any, design: np.ndarray, solver: str) -> tuple[float, np.ndarray]:
        ot, size = self.ot, self.inputs.getDimension()
        g = ot.ParametricFunction(mode, [size, size + 1], design)
        search = getattr(ot, solver)()
        search.setStartingPoint(self.inputs.getMean())
        output = ot.CompositeRandomVector(g, ot.RandomVector(self.inputs))
        run = ot.FORM(search, ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
        run.run()
        result = run.getResult()
        slopes = np.ravel(mode.gradient([*result.getPhysicalSpaceDesignPoint(), *design]))
        stretch = self.inputs.getInverseIsoProbabilisticTransformation().gradient(
            result.getStandardSpaceDesignPoint()
        )
        return result.getGeneralisedReliabilityIndex(), slopes[size:] / np.linalg.norm(
            np.array(stretch) @ slopes[:size]
        )

    def solve(self, solver: str) -> float:
        """The least cost, or NaN if a FORM fails."""
        known: dict[bytes, list[tuple[float, np.ndarray]]] = {}

        def column(index: int, design: np.ndarray) -> np.ndarray:
            if design.tobytes() not in known:
                known[design.tobytes()] = [self._index(mode, design, solver) for mode in self.modes]
            return np.array([row[index] for row in known[design.tobytes()]])

        limit = {"type": "ineq", "fun": lambda d: column(0, d) - self.problem.beta, "jac": partial(column, 1)}
        try:
            return minimize(
                lambda d: self.problem.objective(dict(zip(self.start, d, strict=True))),
                list(self.start.values()),
                bounds=list(self.problem.bounds.values()),
                constraints=limit,
                method="SLSQP",
            ).fun
        except (RuntimeError, TypeError):  # OpenTURNS raises both for a search that fails
            return np.nan


def design_methods() -> None:
    rows = []
    for name, (problem, start, _, _) in OPTIMA.items():
        for method in _METHODS:
            work = partial(rb.optimize, problem, start, method=method, throw=False)
            first_call, result, warm = seconds(work), work(), min(seconds(work) for _ in range(3))
            cost = f"{result.objective:.5g}" if result.converged else result.status.name
            times = f"{warm * 1e3:,.0f} ms", f"{max(first_call - warm, 0):.0f} s"
            rows.append(
                [name, f"`{method}`", cost, f"{min(result.beta.values()):.3f}", f"{result.n_calls:,}", *times]
            )
    print_table(
        "Design methods", ["Problem", "Method", "Cost", "Least β", "Calls", "Time", "Compilation"], rows
    )


def design_speed() -> None:
    rows = []
    for name, (problem, start, _, best) in OPTIMA.items():
        peer = Peer(name)
        solvers = {s: partial(peer.solve, s) for s in ("AbdoRackwitz", "SQP", "Cobyla")}
        solvers = {solver: work for solver, work in solvers.items() if abs(work() / best - 1) < 1e-3}
        if not solvers:
            rows.append([name, "", "fails with all three solvers", "", ""])
            continue
        solver, ours = fastest(solvers), partial(rb.optimize, problem, start)
        compiled = partial(jax.jit(partial(rb.optimize, problem)), start)
        compilation = seconds(compiled)
        assert all(abs(run().objective / best - 1) < 1e-3 for run in (ours, compiled))
        rate = rates(
            {
                "ours": (lambda ours=ours: [ours() for _ in range(_REPEATS)], _REPEATS),
                "jit": (lambda run=compiled: [run() for _ in range(_REPEATS)], _REPEATS),
                "peer": (solvers[solver], 1),
            }
        )
        times = f"{1e3 / rate['ours']:.1f} ms", f"{1e3 / rate['peer']:,.0f} ms ({solver})"
        under_jit = f"{against(rate['jit'] / rate['peer'], 100)} after {compilation:.0f} s"
        rows.append([name, *times, f"{rate['ours'] / rate['peer']:.1f}×", under_jit])
    print_table(
        "The default method beside SLSQP and OpenTURNS",
        ["Problem", "`auto`", "Peer", "Faster by", "Under `jit`"],
        rows,
    )
