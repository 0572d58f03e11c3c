"""Constraints on true failure probabilities: ``-Φ⁻¹(Pf) ≥ target``, with Pf from sampling.

With its lines held fixed, line sampling gives a smooth function of the design and that function's exact
gradient, which is what SLSQP needs. After each run the lines are aimed afresh, until the design stays put.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rbdo_jax.aliases import KeyWords, NamedDesign
from rbdo_jax.design.constraints.analysis_index import Event, IndexConstraints
from rbdo_jax.design.constraints.evaluator import Evaluator, Measure
from rbdo_jax.evaluation.standard_space import Bound
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.automatic.analyze import AnalyzeResult, analyze
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.design_point_centres import locate
from rbdo_jax.sampling.engine.pf_derivatives import log_pf_gradient
from rbdo_jax.sampling.engine.request import Request, begin, read_request
from rbdo_jax.sampling.engine.result import linearised
from rbdo_jax.sampling.lines.line_sampling import along_lines
from rbdo_kernels.autodiff.derivatives import gradient
from rbdo_kernels.backend.control_flow import fetch, special
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.random.philox import substream

# The standard error of β that is aimed at within _NEAR of the target. Halving it takes four times the calls.
BETA_ERROR, _NEAR = 0.002, 0.5
# Standard errors by which an index may fall short of its target before it is said to miss it.
SIGNIFICANT = 3.0
_ROUGH_COV, _MOST_CALLS = 0.1, 3e6  # enough to tell whether an event is near; and one estimate's budget
_STAYED = 0.03  # the relative move of the design beyond which the lines are aimed afresh
_DIFFERENCE = 1e-3  # the relative step of finite differences


@functools.partial(interpreted, static_argnames=("moving",))
def _in_design(parts: list[Array], bound: Bound, *, moving: tuple[bool, ...]) -> Any:
    return gradient(lambda d: linearised(parts, bound._replace(design=d), moving=moving), bound.design)


def cov_for(beta: float, error: float) -> float:
    """The coefficient of variation of Pf that gives β that standard error."""
    return float(error * np.exp(-(beta**2) / 2 - special().log_ndtr(-beta)) / np.sqrt(2 * np.pi))


class TrueIndex(NamedTuple):
    """An event's reliability index by ``analyze``. It is infinite if no failure was found."""

    beta: float
    error: float
    code: Code
    analysis: AnalyzeResult


def true_index(event: Event, design: NamedDesign, key: KeyWords, cov: float) -> TrueIndex:
    result = analyze(event.model, design, key=key, target_cov=cov, throw=False)
    if result.status == "no_failure_found":
        return TrueIndex(np.inf, 0.0, Code.CONVERGED, result)
    beta = float(result.beta)
    error = float(result.cov) / cov_for(beta, 1.0) if np.isfinite(beta) else 0.0
    return TrueIndex(beta, error, Code(int(result.status.code)), result)


class _Lines(NamedTuple):
    sampler: loop.Sampler
    n: float
    fine: bool


class SampledIndices(IndexConstraints):
    """Indices by line sampling. ``offsets`` corrects each for what an independent check has found."""

    def __init__(self, evaluator: Evaluator, events: list[Event], key: KeyWords, start: np.ndarray) -> None:
        super().__init__(evaluator, events)
        self.key, self.offsets, self.aimed_at = key, np.zeros(len(events)), start
        self.lines = [self._aim(start, number) for number in range(len(events))]

    def _request(self, vector: np.ndarray, number: int) -> Request:
        design, key = self.evaluator.space.design(vector), substream(self.key, number)
        options = {"key": key, "target_cov": _ROUGH_COV, "max_calls": _MOST_CALLS}
        return read_request(self.events[number].model, design, options)

    def _is_near(self, vector: np.ndarray, number: int, beta: float) -> bool:
        return bool(abs(beta - self.evaluator.targets(vector)[0][self.events[number].place]) < _NEAR)

    def _aim(self, vector: np.ndarray, number: int) -> _Lines:
        request = self._request(vector, number)
        margin, plan, _ = begin(request, ranked=True)
        points, plan = locate(margin, None, plan)
        rough, sampler = along_lines(margin, request.key, plan, points, np.float64(1.0))
        self.evaluator.count(rough.n_calls, rough.n_grads)
        beta = -special().ndtri(rough.pf)
        if not self._is_near(vector, number, beta):
            return _Lines(sampler, min(float(rough.n_samples), 4096), False)
        fine, _ = loop.run(sampler, margin, plan._replace(target_cov=cov_for(beta, BETA_ERROR)))
        self.evaluator.count(fine.n_calls, 0)
        return _Lines(sampler, float(fine.n_samples), True)

    def _beta(self, vector: np.ndarray, number: int) -> tuple[float, Code, Bound, Margin, loop.Estimate]:
        request, (sampler, n, _) = self._request(vector, number), self.lines[number]
        margin, _, obstacle = begin(request, ranked=True)
        valid = obstacle == Code.CONVERGED
        estimate, _ = loop.run(sampler, margin, loop.Plan(n, np.inf, np.inf if valid else 0.0))
        self.evaluator.count(estimate.n_calls + margin.setup_calls, 0)
        code = Code.NAN_SAMPLES if estimate.code == Code.NAN_SAMPLES else Code.CONVERGED
        beta = float(-special().ndtri(estimate.pf))
        return beta, code if valid else Code.INVALID_MODEL, request.bound, margin, estimate

    def index(self, vector: np.ndarray, number: int) -> Measure:
        space, (sampler, n, _) = self.evaluator.space, self.lines[number]
        beta, code, bound, margin, estimate = self._beta(vector, number)
        in_design = np.zeros_like(vector)
        if np.isfinite(beta) and code == Code.CONVERGED:
            own = len(jax.tree.leaves(bound.design))
            moving = bound.moves((False,) * len(jax.tree.leaves(bound.model)) + (True,) * own)
            margin = margin._replace(moving=moving)
            parts, _, jumps = log_pf_gradient(sampler, margin, np.int64(n), estimate.pf)
            self.evaluator.count(estimate.n_calls + n, n)
            if jumps:
                in_design = self._differences(vector, number, beta)
            else:
                of_log_pf = space.flatten(fetch(_in_design(parts, bound, moving=moving)))
                in_design = of_log_pf / -cov_for(beta, 1.0)
        return Measure(beta + self.offsets[number], in_design, self.evaluator.origin, code)

    def _differences(self, vector: np.ndarray, number: int, beta: float) -> np.ndarray:
        """Finite differences, since autodiff cannot see a jump of g move, but the roots on fixed lines do."""
        space = self.evaluator.space
        steps = _DIFFERENCE * space.scale(vector)
        steps = np.where(vector + steps > space.upper, -steps, steps)
        return np.array([self._beta(vector + move, number)[0] - beta for move in np.diag(steps)]) / steps

    def review(self, vector: np.ndarray) -> bool:
        moved = np.abs((vector - self.aimed_at) / self.evaluator.space.scale(vector)).max() > _STAYED
        stale = [
            number
            for number, lines in enumerate(self.lines)
            if moved or (not lines.fine and self._is_near(vector, number, self._beta(vector, number)[0]))
        ]
        self.aimed_at = vector if moved else self.aimed_at
        before = [self.lines[number].fine for number in stale]
        for number in stale:
            self.lines[number] = self._aim(vector, number)
        return not moved and before == [self.lines[number].fine for number in stale]
