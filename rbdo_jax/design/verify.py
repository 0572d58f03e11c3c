"""Checking a design by sampling."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from rbdo_jax.checks import ModelError
from rbdo_jax.design.constraints.analysis_index import events_of
from rbdo_jax.design.constraints.evaluator import Evaluator
from rbdo_jax.design.constraints.sampled_pf import SIGNIFICANT, true_index
from rbdo_jax.design.problem.problem import DesignProblem
from rbdo_jax.design.problem.traced_problem import read_problem
from rbdo_jax.evaluation.keys import read_key
from rbdo_jax.model.failure_modes import ModeName
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.automatic.analyze import AnalyzeResult
from rbdo_kernels.backend.dispatch import is_ordinary_code
from rbdo_kernels.random.philox import substream

_SYSTEM = "system"


class VerifyResult(Result):
    """What ``verify`` returns. Its dicts have each mode that has a target, and ``"system"`` if that has one.

    Attributes:
        beta: The true index. It is infinite if no failure was found.
        error: Its standard error.
        target: The target.
        meets_target: Whether the index is above the target, or within three standard errors of it.
        analyses: The results of ``analyze``.
    """

    _title = "Check by sampling"
    _summary = ()
    _by_name = ("beta", "error", "target", "meets_target")

    beta: dict[ModeName, Any]
    error: dict[ModeName, Any]
    target: dict[ModeName, Any]
    meets_target: dict[ModeName, Any]
    analyses: dict[ModeName, AnalyzeResult]


@entry_point
def verify(
    problem: DesignProblem, design: Any, *, key: Any = 0, target_cov: float = 0.02, throw: bool = True
) -> VerifyResult:
    """The true index of everything that has a target, at one design. Call it from ordinary code.

    Args:
        problem: The problem.
        design: A result of ``optimize``, or a design within the bounds.
        key: An int or a JAX key.
        target_cov: As for ``analyze``. The default gives β to about 0.006 near 3.
        throw: Whether an unconverged analysis raises ``ConvergenceError``. A missed target never does.
    """
    design = getattr(design, "design", design)
    if not is_ordinary_code():
        raise ModelError("verify runs on the host. Under jit or vmap, use analyze on model.mode(name).")
    evaluator = Evaluator(read_problem(problem, design, "verify", one_objective=False))
    if not isinstance(design, Mapping) or design.keys() != problem.bounds.keys():
        raise ModelError(f"verify needs a value for each of {', '.join(map(repr, problem.bounds))}.")
    vector, names = evaluator.space.start, [*evaluator.layout.modes, _SYSTEM]
    events = events_of(
        problem.model, len(names) - 1, problem.beta is not None, problem.system_beta is not None
    )
    targets, design = evaluator.targets(vector)[0], evaluator.space.design(vector)
    found: dict[ModeName, Any] = {
        names[e.place]: true_index(e, design, substream(read_key(key), e.place + 1), target_cov)
        for e in events
    }
    beta, error, codes, analyses = ({name: row[i] for name, row in found.items()} for i in range(4))
    target = {names[event.place]: targets[event.place] for event in events}
    result = VerifyResult(
        Status(np.int64(max(codes.values()))),
        jnp.array([result.n_calls for result in analyses.values()]).sum(),
        jnp.array([result.n_grads for result in analyses.values()]).sum(),
        beta,
        error,
        target,
        {name: beta[name] >= target[name] - SIGNIFICANT * error[name] for name in found},
        analyses,
    )
    return deliver(result, "verify", throw, lambda: None)
