"""The most reliable design: ``max β(d)`` within bounds, subject to ``c(d) ≥ 0``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from rbdo_jax.aliases import NamedDesign, Numbers
from rbdo_jax.approximation.form import form
from rbdo_jax.approximation.system_form import system_form
from rbdo_jax.checks import ModelError, count
from rbdo_jax.design.constraints.analysis_index import Analysis, AnalysisIndices, Event, read_analysis
from rbdo_jax.design.constraints.evaluator import Evaluator
from rbdo_jax.design.methods import multistart
from rbdo_jax.design.problem.problem import Bounds, DesignFunction, DesignProblem
from rbdo_jax.design.problem.traced_problem import read_problem
from rbdo_jax.evaluation.standard_space import diagnose
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.formatting import show
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.backend.control_flow import special
from rbdo_kernels.tracing.context import is_eager_code


class MaximizeResult(Result):
    """What ``maximize_reliability`` returns. If it did not converge, ``design`` is the best that it reached.

    Attributes:
        design: The most reliable design by name.
        beta: Its reliability index; NaN unless converged.
        pf: ``Φ(-beta)``.
        constraints: The values of the constraints there, as one flat array.
        active_constraints: Whether each of those is at 0.
        history: ``"design"`` (a dict of arrays) and ``"beta"``, with one row for each iterate.
    """

    _title = "Most reliable design"
    _summary = ("beta", "pf", "design")

    design: NamedDesign
    beta: np.float64
    pf: np.float64
    constraints: Array
    active_constraints: Array
    history: dict[str, Any]

    def _failure_details(self) -> str:
        reached = f"{show(self.design)}, with beta {show(self.history['beta'][-1])}"
        return f" (it reached the design {reached} and constraints {show(self.constraints)})"


@entry_point
def maximize_reliability(
    model: Model,
    bounds: Bounds,
    start: Mapping[str, Numbers] | None = None,
    *,
    constraints: DesignFunction | None = None,
    analysis: Analysis | None = None,
    max_iter: int = 500,
    throw: bool = True,
) -> MaximizeResult:
    """The design with the greatest reliability index, of one mode or a system (Kogiso, 2009, problem 18).

    The optimum is local. It runs on the host, so call it in eager code.

    Args:
        model: The model.
        bounds: As for ``DesignProblem``, and so is ``constraints``, which typically limits the cost.
        analysis: What gives the index: ``form`` by default, or ``system_form`` for several modes. The other
            arguments are those of ``optimize``.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["r"] - x["load"])
        >>> best = rb.maximize_reliability(model, {"r": (0, 20)}, constraints=lambda d: 12 - d["r"])
        >>> round(float(best.beta), 4)
        4.0
    """
    if not is_eager_code():
        raise ModelError("maximize_reliability runs on the host, so it cannot run under jit, vmap or grad.")
    problem = DesignProblem(model, lambda _: 0.0, bounds, system_beta=0, constraints=constraints)
    evaluator = Evaluator(read_problem(problem, start, "maximize_reliability"))
    analysis = read_analysis(analysis) or (form if len(evaluator.layout.modes) == 1 else system_form)
    steps, space = int(count(max_iter, "max_iter")), evaluator.space
    multistart.check_start(evaluator)
    index = AnalysisIndices(evaluator, [Event(model, -1)], analysis)
    outcome = multistart.from_any_start(evaluator, lambda: [index], steps, maximise=True)

    betas = np.array([index.index(vector, 0).value for vector in outcome.iterates])
    if outcome.code == Code.CONVERGED and betas[-1] == -np.inf:  # a plateau on which failure is certain
        outcome = outcome._replace(code=Code.OPTIMIZER_FAILED)
    found = multistart.checked(evaluator, outcome, np.full(len(evaluator.layout.modes) + 1, np.nan))
    beta = betas[-1] if found.converged else np.float64(np.nan)
    result = MaximizeResult(
        found.status,
        found.n_calls,
        found.n_grads,
        design=found.design,
        beta=beta,
        pf=special().ndtr(-beta),
        constraints=found.constraints,
        active_constraints=found.active_constraints,
        history={"design": found.history["design"], "beta": betas},
    )
    return deliver(result, "maximize_reliability", throw, lambda: diagnose(model, space.design(space.start)))
