"""The entry point of design optimisation, and the choice of its method."""

from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np

from rbdo_jax.aliases import KeyLike, KeyWords, NamedDesign, Numbers, Real
from rbdo_jax.approximation.form import form
from rbdo_jax.approximation.sorm import sorm
from rbdo_jax.approximation.system_form import system_form
from rbdo_jax.checks import ModelError, choose, count
from rbdo_jax.design.constraints.analysis_index import Analysis, AnalysisIndices, events_of, read_analysis
from rbdo_jax.design.constraints.evaluator import Constraints, Evaluator
from rbdo_jax.design.constraints.pma_constraints import constraint_count, require_few_constraints
from rbdo_jax.design.methods import multistart, single_loop
from rbdo_jax.design.methods.decoupled import SafetyFactor, Sora
from rbdo_jax.design.methods.double_loop import PerformanceMeasure, ReliabilityIndex
from rbdo_jax.design.methods.outer_loop import NonlinearProgram
from rbdo_jax.design.methods.result import OptimizeResult
from rbdo_jax.design.methods.surrogate_based import SurrogateLoop
from rbdo_jax.design.problem.problem import DesignProblem
from rbdo_jax.design.problem.traced_problem import TracedProblem, read_problem
from rbdo_jax.evaluation.keys import read_key
from rbdo_jax.evaluation.standard_space import diagnose
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.status import Code
from rbdo_jax.runtime import progress
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.surrogates.gp_updating import read_budget
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import is_traced

DesignMethod = Literal["auto", "pma", "ria", "slsv", "sora", "sfa", "sampling", "surrogate"]
# The constraints that a method puts on the modes when it runs on the host, if they are not those of PMA.
_CONSTRAINTS = {"ria": ReliabilityIndex, "sora": Sora, "sfa": SafetyFactor}
# With more constraints than this in the compiled loop's dense quadratic program, the host is quicker.
_PREFERRED_CONSTRAINTS = 150


@entry_point
def optimize(
    problem: DesignProblem,
    start: Mapping[str, Numbers] | None = None,
    *,
    method: DesignMethod = "auto",
    analysis: Analysis | None = None,
    key: KeyLike | None = None,
    max_iter: int = 500,
    max_calls: int | None = None,
    throw: bool = True,
) -> OptimizeResult:
    """The cheapest design that meets its target reliability indices.

    It needs neither scaling nor a feasible start. The optimum is local. It has passed a test of the
    optimality conditions, and a separate analysis of each constraint. First-order indices can be well above
    the true ones: check the result with ``verify``, or use ``method="sampling"``.

    With first-order targets for the modes, ``"auto"`` and ``"slsv"`` work under ``jit``, ``vmap`` and
    ``grad``. There ``"auto"`` has at most 100 iterations, and no fallback.

    Args:
        problem: The problem.
        start: A design within the bounds. A variable that is left out starts midway between its bounds.
        method: ``"auto"``; the double loops ``"ria"`` and ``"pma"``; the single loop ``"slsv"``; the
            decoupled ``"sora"`` and ``"sfa"``; ``"sampling"``, for targets in true probability; or
            ``"surrogate"``, for those with few calls of a costly limit state.
        analysis: What gives the indices in place of FORM: ``sorm``, or any differentiable analysis, with
            ``functools.partial`` for its options. For ``system_beta`` the default is ``system_form``.
        key: An int or a JAX key, for ``"sampling"`` and ``"surrogate"``; 0 by default.
        max_iter: The most outer iterations from one start.
        max_calls: The most limit-state calls for ``"surrogate"``; 300 by default.
        throw: Whether a failed optimisation raises ``ConvergenceError`` in eager code.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["capacity"] - x["load"])
        >>> problem = rb.DesignProblem(model, lambda d: d["capacity"], {"capacity": (0, 50)}, beta=3)
        >>> round(float(rb.optimize(problem).design["capacity"]), 6)
        10.0
    """
    choose("method", method, dict.fromkeys(get_args(DesignMethod)))
    steps, words = count(max_iter, "max_iter"), read_key(0 if key is None else key)
    traced, analysis = read_problem(problem, start, "optimize"), read_analysis(analysis)
    if max_calls is not None and method != "surrogate":
        raise ModelError('max_calls is for method="surrogate". The others are limited by max_iter.')
    if analysis is not None and method in ("sampling", "surrogate"):
        raise ModelError(f'method="{method}" chooses its own samplers, so it takes no analysis.')
    first_order = analysis is None and problem.system_beta is None
    if method == "slsv" or not is_eager_code():
        _require_compiled(traced, method, first_order)
        result = single_loop.solve(traced, steps, slsv=method == "slsv")
        if is_eager_code() and not result.converged:
            multistart.check_start(Evaluator(traced))
    elif method == "sampling":
        result = _by_sampling(problem, traced, words, steps)
    elif method == "surrogate":
        result = _by_surrogate(problem, traced, words, steps, read_budget(max_calls))
    elif method == "auto" and first_order:
        result = _auto(problem, traced, steps)
    else:
        result = _on_host(problem, Evaluator(traced), method, analysis, int(steps))

    def explain() -> None:
        if not is_traced(traced):
            diagnose(problem.model, traced.space.design(traced.space.start))

    return deliver(result, "optimize", throw, explain)


def _require_compiled(traced: TracedProblem, method: str, first_order: bool) -> None:
    where = 'method="slsv"' if method == "slsv" else "Under jit, vmap or grad, optimize"
    if method not in ("auto", "slsv"):
        raise ModelError(f'{method=} runs on the host. Under jit, vmap or grad, use "auto" or "slsv".')
    if not first_order:
        raise ModelError(
            f"{where} takes only first-order targets for the modes. With system_beta or analysis, call it "
            "from eager code with the default method."
        )
    require_few_constraints(traced, where, " Use rb.design_loss with an optax optimiser.")


def _auto(problem: DesignProblem, traced: TracedProblem, max_iter: Real) -> OptimizeResult:
    if constraint_count(traced) > _PREFERRED_CONSTRAINTS:
        return _on_host(problem, Evaluator(traced), "pma", None, int(max_iter))
    quick = single_loop.solve(traced, max_iter, slsv=False)
    if quick.status.code in (Code.CONVERGED, Code.MAX_ITER):
        return quick
    evaluator = Evaluator(traced)
    evaluator.count(quick.n_calls, quick.n_grads)
    return _on_host(problem, evaluator, "pma", None, int(max_iter))


def _on_host(
    problem: DesignProblem, evaluator: Evaluator, method: str, analysis: Analysis | None, steps: int
) -> OptimizeResult:
    each_mode, modes = problem.beta is not None, len(evaluator.layout.modes)
    for_modes = None if analysis is system_form else analysis
    if each_mode and for_modes is not None and method not in ("auto", "ria"):
        raise ModelError(f'method={method!r} is built on FORM. With analysis, use "auto" or "ria".')
    multistart.check_start(evaluator)
    fixed: list[Constraints] = []
    if each_mode and for_modes is not None:
        fixed.append(AnalysisIndices(evaluator, events_of(problem.model, modes, True, False), for_modes))
    if problem.system_beta is not None:
        # SORM has no form for several modes, so beside targets of their own it applies to those alone.
        if analysis is None or (each_mode and modes > 1 and getattr(analysis, "func", analysis) is sorm):
            analysis = system_form if modes > 1 or evaluator.has_branches else form
        fixed.append(AnalysisIndices(evaluator, events_of(problem.model, modes, False, True), analysis))
    own = _CONSTRAINTS.get(method, PerformanceMeasure) if each_mode and for_modes is None else None
    outcome = multistart.from_any_start(evaluator, lambda: [own(evaluator), *fixed] if own else fixed, steps)
    if each_mode and outcome.code in (Code.SORM_INACCURATE, Code.SORM_UNDEFINED):
        # SORM may be out of its range at every start, and yet hold near the first-order optimum.
        rough = multistart.from_any_start(evaluator, lambda: [PerformanceMeasure(evaluator)], steps)
        outcome = NonlinearProgram(evaluator, fixed).solve(rough.iterates[-1], steps, cautious=True)
    return multistart.checked(evaluator, outcome, multistart.achieved(evaluator, outcome))


def _first_order_version(problem: DesignProblem, layout: Layout) -> DesignProblem | None:
    """The problem with targets for its modes, if it can have them. A series system's holds for each mode."""
    if layout.discrete or (problem.beta is None and layout.system != "series"):
        return None
    if problem.beta is None:
        return problem._replace(_beta=problem._system_beta, _system_beta=None)
    return problem


def _by_surrogate(
    problem: DesignProblem, traced: TracedProblem, key: KeyWords, max_iter: Real, max_calls: int
) -> OptimizeResult:
    def roughly(stand_in: DesignProblem, start: NamedDesign) -> OptimizeResult:
        easier = read_problem(_first_order_version(stand_in, traced.layout), start, "optimize")
        return single_loop.solve(easier, max_iter, slsv=False)

    def exactly(stand_in: DesignProblem, start: NamedDesign) -> OptimizeResult:
        return _by_sampling(stand_in, read_problem(stand_in, start, "optimize"), key, max_iter)

    is_small = constraint_count(traced) <= _PREFERRED_CONSTRAINTS
    has_rough = is_small and _first_order_version(problem, traced.layout)
    return SurrogateLoop(problem, traced, key, max_calls).optimize(roughly if has_rough else None, exactly)


def _by_sampling(
    problem: DesignProblem, traced: TracedProblem, key: KeyWords, max_iter: Real
) -> OptimizeResult:
    progress.show("designs", 0)
    evaluator, start = Evaluator(traced), traced.space.start
    multistart.check_start(evaluator)
    if easier := _first_order_version(problem, traced.layout):  # its optimum is a cheap start
        first = _auto(easier, read_problem(easier, traced.space.design(start), "optimize"), max_iter)
        evaluator.count(first.n_calls, first.n_grads)
        if first.status.code == Code.INVALID_MODEL:
            return first
        if first.status.code in (Code.CONVERGED, Code.INFEASIBLE, Code.TARGET_MISSED):
            start = traced.space.flatten(first.design)
    with np.errstate(all="ignore"):
        return multistart.by_sampling(problem, evaluator, start, key, int(max_iter))
