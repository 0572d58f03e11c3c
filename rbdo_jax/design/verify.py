"""Checking a design by sampling: the true reliability index ``-Φ⁻¹(Pf)`` against each target."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from rbdo_jax.aliases import KeyLike, Numbers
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
from rbdo_kernels.random.philox import substream
from rbdo_kernels.tracing.context import is_eager_code


class VerifyResult(Result):
    """What ``verify`` returns. Its dicts have each mode that has a target, and ``"system"`` if that has one.

    Attributes:
        beta: The true reliability index. It is infinite if no failure was found.
        error: Its standard error.
        target: The target.
        meets_target: Whether the index is above the target, or within three standard errors of it.
        analyses: The results of ``analyze``.
    """

    _title = "Check by sampling"
    _summary = ()
    _by_name = ("beta", "error", "target", "meets_target")

    beta: dict[ModeName, float]
    error: dict[ModeName, float]
    target: dict[ModeName, float]
    meets_target: dict[ModeName, bool]
    analyses: dict[ModeName, AnalyzeResult]

    def _table(self) -> list[str]:
        missed = [repr(name) for name, meets in self.meets_target.items() if not np.all(meets)]
        return [f'  The target is missed by {", ".join(missed)}. Try optimize(method="sampling").'] * bool(
            missed
        )


@entry_point
def verify(
    problem: DesignProblem,
    design: Result | Mapping[str, Numbers],
    *,
    key: KeyLike = 0,
    target_cov: float = 0.02,
    throw: bool = True,
) -> VerifyResult:
    """The true reliability index of each event that has a target, at one design. Call it in eager code.

    Args:
        problem: The problem.
        design: A result of ``optimize``, or a design within the bounds.
        key: An int or a JAX key.
        target_cov: As for ``analyze``. The default gives β to about 0.006 near 3.
        throw: Whether an unconverged analysis raises ``ConvergenceError``. A missed target never does.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["r"] - x["load"])
        >>> problem = rb.DesignProblem(model, lambda d: d["r"], {"r": (0, 50)}, beta=3)
        >>> round(rb.verify(problem, {"r": 8}).beta["g"], 1)
        2.0
    """
    design = getattr(design, "design", design)
    if not is_eager_code():
        raise ModelError("verify runs on the host. Under jit or vmap, use analyze on model.mode(name).")
    evaluator = Evaluator(read_problem(problem, design, "verify", one_objective=False))
    if not isinstance(design, Mapping) or design.keys() != problem.bounds.keys():
        raise ModelError(f"verify needs a value for each of {', '.join(map(repr, problem.bounds))}.")
    vector, names = evaluator.space.start, [*evaluator.layout.modes, "system"]
    has_target = problem.beta is not None, problem.system_beta is not None
    events = {names[event.place]: event for event in events_of(problem.model, len(names) - 1, *has_target)}
    targets, named, words = evaluator.targets(vector)[0], evaluator.space.design(vector), read_key(key)
    target = {name: targets[event.place] for name, event in events.items()}
    found = {n: true_index(e, named, substream(words, e.place + 1), target_cov) for n, e in events.items()}
    result = VerifyResult(
        Status(np.int64(max(own.code for own in found.values()))),
        jnp.array([own.analysis.n_calls for own in found.values()]).sum(),
        jnp.array([own.analysis.n_grads for own in found.values()]).sum(),
        {name: own.beta for name, own in found.items()},
        {name: own.error for name, own in found.items()},
        target,
        {name: own.beta >= target[name] - SIGNIFICANT * own.error for name, own in found.items()},
        {name: own.analysis for name, own in found.items()},
    )
    return deliver(result, "verify", throw, lambda: None)
