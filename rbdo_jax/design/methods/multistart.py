"""Running a method on the host: its starts, and the final check of the design that it returns."""

from collections.abc import Callable, Sequence

import numpy as np

from rbdo_jax.aliases import KeyWords, Numeric
from rbdo_jax.checks import ModelError
from rbdo_jax.design.constraints import sampled_pf
from rbdo_jax.design.constraints.analysis_index import IndexConstraints, events_of
from rbdo_jax.design.constraints.evaluator import Constraints, Evaluator
from rbdo_jax.design.constraints.first_order_check import BETA_TOLERANCE
from rbdo_jax.design.methods.double_loop import PerformanceMeasure
from rbdo_jax.design.methods.outer_loop import NonlinearProgram, Outcome
from rbdo_jax.design.methods.result import OptimizeResult, report
from rbdo_jax.design.problem.problem import DesignProblem
from rbdo_jax.results.status import Code
from rbdo_kernels.random.philox import substream

_CORRECTIONS = 2  # each costs another optimisation, and another check by sampling
# After these, another start would not help.
_FINAL = Code.CONVERGED, Code.MAX_ITER, Code.INVALID_MODEL, Code.OSCILLATING


def check_start(evaluator: Evaluator) -> None:
    """Refuse a start at which the deterministic functions are undefined."""
    at, _ = evaluator.deterministic(evaluator.space.start)
    parts = {"objective": at.objective, "constraints function": at.constraints, "target beta": at.targets}
    for what, part in (parts | {"target system_beta": at.system_target}).items():
        if np.isnan(part).any():
            raise ModelError(f"The {what} is NaN at the start. Give a start at which it is defined.")


def from_any_start(
    evaluator: Evaluator, fresh: Callable[[], Sequence[Constraints]], max_iter: int, maximise: bool = False
) -> Outcome:
    """Solve from the user's start. If that leads nowhere, try it with limited moves, and then others."""
    space = evaluator.space
    outcome = NonlinearProgram(evaluator, fresh(), maximise).solve(space.start, max_iter, cautious=False)
    for start in [space.start, *space.other_starts()]:
        if outcome.code in _FINAL:
            break
        other = NonlinearProgram(evaluator, fresh(), maximise).solve(start, max_iter, cautious=True)
        outcome = min(outcome, other, key=lambda o: (o.code != Code.CONVERGED, o.violation))
    if outcome.code == Code.INVALID_MODEL and not np.array_equal(outcome.iterates[-1], space.start):
        return outcome._replace(code=Code.OPTIMIZER_FAILED)
    return outcome


def achieved(evaluator: Evaluator, outcome: Outcome) -> np.ndarray:
    """The index of each mode and then of the system, from analyses that start afresh."""
    vector, count = outcome.iterates[-1], len(evaluator.layout.modes)
    indices, points = np.full(count + 1, np.nan), dict.fromkeys(range(count), evaluator.origin)
    for own in outcome.constraints:
        if isinstance(own, PerformanceMeasure):
            points = {mode: own.governing(mode) for mode in points}
        elif isinstance(own, IndexConstraints):
            for number, (_, place) in enumerate(own.events):
                indices[place] = own.index(vector, number).value
                points.pop(place, None)
    for mode, point in points.items() if not evaluator.layout.discrete else ():
        indices[mode] = evaluator.checked_index(vector, mode, point)
    return indices


def checked(
    evaluator: Evaluator, outcome: Outcome, indices: np.ndarray, tolerance: Numeric = BETA_TOLERANCE
) -> OptimizeResult:
    """The result, which has converged only if every index meets its target."""
    space, vector, code = evaluator.space, outcome.iterates[-1], outcome.code
    at, jacobian = evaluator.deterministic(vector)
    # A sphere can be safe while a failure region lies inside it.
    if code == Code.CONVERGED and np.any(indices < np.append(at.targets, at.system_target) - tolerance):
        code = Code.TARGET_MISSED
    path = np.array([[*x, evaluator.deterministic(x)[0].objective] for x in outcome.iterates])
    counts = np.array([code, evaluator.n_calls, evaluator.n_grads], np.int64)
    return report(space, at, counts, vector, indices, jacobian[1:] * space.scale(vector), path, tolerance)


def by_sampling(
    problem: DesignProblem, evaluator: Evaluator, start: np.ndarray, key: KeyWords, steps: int
) -> OptimizeResult:
    """Optimise on line sampling, check by ``analyze``, and correct for any difference between the two."""
    reported = events_of(problem.model, len(evaluator.layout.modes), True, problem.system_beta is not None)
    events = [event for event in reported if event.place < 0 or problem.beta is not None]
    sampled, iterates = sampled_pf.SampledIndices(evaluator, events, substream(key, 0), start), [start]
    places = [event.place for event in events]
    for attempt in range(_CORRECTIONS + 1):
        outcome = NonlinearProgram(evaluator, [sampled]).solve(iterates[-1], steps, cautious=True)
        iterates, code = iterates + outcome.iterates[1:], outcome.code
        vector, targets = iterates[-1], evaluator.targets(iterates[-1])[0]
        believed = np.full(len(targets), np.nan)
        believed[places] = [sampled.index(vector, number).value for number in range(len(events))]
        indices, errors = np.full((2, len(targets)), np.nan)
        for event in reported:
            near = believed[event.place] < targets[event.place] + 0.2 and np.isfinite(believed[event.place])
            cov = sampled_pf.cov_for(targets[event.place], 1.5 * sampled_pf.BETA_ERROR) if near else 0.1
            own_key = substream(substream(key, attempt + 1), event.place + 1)
            true = sampled_pf.true_index(event, evaluator.space.design(vector), own_key, cov)
            indices[event.place], errors[event.place] = true.beta, true.error
            evaluator.count(true.analysis.n_calls, true.analysis.n_grads)
            code = true.code if code == Code.CONVERGED and event.place in places else code
        tolerance = sampled_pf.SIGNIFICANT * np.hypot(np.nan_to_num(errors), sampled_pf.BETA_ERROR)
        matters = np.minimum(indices, believed) < targets + tolerance
        wrong = matters & (abs(indices - believed) > tolerance) & np.isfinite(indices - believed)
        if code != Code.CONVERGED or not wrong.any():
            break
        sampled.offsets += np.where(wrong, indices - believed, 0.0)[places]
    return checked(evaluator, outcome._replace(code=code, iterates=iterates), indices, tolerance)
