"""The entry point of design optimisation, and the final check of whatever a method returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbdo_jax.core.errors import deliver
from rbdo_jax.core.standard import diagnose
from rbdo_jax.core.status import Code, Status
from rbdo_jax.design import pma
from rbdo_jax.design.evaluator import Evaluator
from rbdo_jax.design.problem import DesignProblem
from rbdo_jax.design.result import OptimizeResult
from rbdo_jax.design.space import Space
from rbdo_jax.probability.checks import ModelError, choose, count, require_x64
from rbdo_kernels.dispatch import is_ordinary_code

METHODS = {"auto": pma.solve, "pma": pma.solve}
_BETA_TOLERANCE = 1e-3


def optimize(
    problem: DesignProblem,
    start: Mapping[str, Any] | None = None,
    *,
    method: str = "auto",
    max_iter: int = 500,
    throw: bool = True,
) -> OptimizeResult:
    """The cheapest design whose modes all meet their target first-order indices.

    It needs neither scaling nor a feasible start. The optimum is local. It has passed a test of the
    optimality conditions and a separate FORM analysis of each mode. First-order indices can differ
    from the true ones, so check the design with ``monte_carlo``. The outer loop is SciPy's SLSQP, which
    runs on the host: call this from ordinary code, not under ``jit``, ``vmap`` or ``grad``.

    Args:
        problem: The problem.
        start: A design within the bounds. A variable that is left out starts midway between its bounds.
        method: ``"pma"``, the performance measure approach, which ``"auto"`` chooses.
        max_iter: The most outer iterations from one start.
        throw: Whether a failed optimisation raises ``ConvergenceError``.

    >>> import rbdo_jax as rb
    >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["capacity"] - x["load"])
    >>> problem = rb.DesignProblem(model, lambda d: d["capacity"], {"capacity": (0, 50)}, beta=3)
    >>> round(float(rb.optimize(problem).design["capacity"]), 6)
    10.0
    """
    require_x64()
    if not isinstance(problem, DesignProblem):
        raise ModelError(f"optimize takes a rb.DesignProblem, but was given {problem!r}.")
    if not is_ordinary_code():
        raise ModelError(
            "optimize runs its outer loop on the host, so it cannot be used under jit, vmap or grad."
        )
    solve, steps = choose("method", method, METHODS), int(count(max_iter, "max_iter"))
    space = Space(problem.bounds, start)
    evaluator = Evaluator(problem, space)
    _check_start(evaluator)

    outcome = solve(evaluator, space.start, steps, cautious=False)
    for other in [space.start, *space.other_starts()]:
        if outcome.code in (Code.CONVERGED, Code.MAX_ITER, Code.INVALID_MODEL):
            break
        outcome = min(
            outcome,
            solve(evaluator, other, steps, cautious=True),
            key=lambda o: (o.code != Code.CONVERGED, o.violation),
        )
    result = _checked_result(evaluator, outcome)
    return deliver(result, "optimize", throw, lambda: diagnose(problem.model, space.design(space.start)))


def _check_start(evaluator: Evaluator) -> None:
    values, _, targets = evaluator.deterministic(evaluator.space.start)
    for what, part in (
        ("objective", values[:1]),
        ("constraints function", values[1:]),
        ("target beta", targets),
    ):
        if np.isnan(part).any():
            raise ModelError(f"The {what} is NaN at the start. Give a start at which it is defined.")


def _achieved_index(evaluator: Evaluator, vector: np.ndarray, mode: int, point: np.ndarray) -> float:
    runs = [evaluator.form(vector, mode, start) for start in (point, np.zeros_like(point))]
    indices = [float(run.beta) for run in runs if run.converged]
    if indices:
        return min(indices, key=abs)
    if all(run.status == "no_design_point" for run in runs):
        return float(np.sign(evaluator.performance(vector, mode, point).value) * np.inf)
    return np.nan


def _checked_result(evaluator: Evaluator, outcome: pma.Outcome) -> OptimizeResult:
    space, vector, code = evaluator.space, outcome.iterates[-1], outcome.code
    if code == Code.INVALID_MODEL and not np.array_equal(vector, space.start):
        code = Code.OPTIMIZER_FAILED
    indices = np.array([_achieved_index(evaluator, vector, *item) for item in enumerate(outcome.points)])
    objectives = np.array([evaluator.deterministic(iterate)[0][0] for iterate in outcome.iterates])
    # The sphere can be safe while a failure region lies inside it.
    if code == Code.CONVERGED and np.any(indices < evaluator.deterministic(vector)[2] - _BETA_TOLERANCE):
        code = Code.TARGET_MISSED
    return OptimizeResult(
        Status(np.int64(code)),
        np.int64(evaluator.n_calls),  # type: ignore[arg-type]
        np.int64(evaluator.n_grads),  # type: ignore[arg-type]
        space.design(vector),
        objectives[-1] if code == Code.CONVERGED else np.float64(np.nan),
        dict(zip(evaluator.layout.modes, indices, strict=True)),
        {"design": space.design(np.array(outcome.iterates)), "objective": objectives},
    )
