"""The values and gradients of a design problem, in NumPy, for the optimisers that run on the host."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Numeric
from rbdo_jax.approximation.form import form_of_mode
from rbdo_jax.approximation.form_options import Search
from rbdo_jax.approximation.inverse_form import inverse_form_of_mode
from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.options import MAX_ITER, TOL, read_limits
from rbdo_jax.design.constraints.active_branches import CriticalBranches, critical_branches
from rbdo_jax.design.constraints.first_order_check import DesignPoint, nearest_design_point
from rbdo_jax.design.problem.problem import AtDesign
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.evaluation.branches import held
from rbdo_jax.results.status import Code
from rbdo_kernels.autodiff.derivatives import with_jacobian
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.dispatch import interpreted

_LIMITS = read_limits(TOL, MAX_ITER)
OUT_OF_REACH = 40.0  # stands for an infinite β, since Φ(-40) is 0 in float64
# A value, its gradient in the design, its point, its status code, the calls, and the derivatives among them.
_Answer = tuple[Array, ...]


class Measure(NamedTuple):
    """A performance measure or an index, its gradient in the design, and the point that it came from."""

    value: float
    gradient: np.ndarray
    u: np.ndarray
    code: Code


class Constraints:
    """Reliability constraints, as one method states them to the outer loop."""

    noise = 1.0  # the factor by which the loop loosens its tolerances, for values that are not exact
    trouble = Code.OPTIMIZER_FAILED  # why the last review failed

    def begin(self, vector: np.ndarray) -> None:
        """Prepare for a run from this design."""

    def measures(self, vector: np.ndarray) -> list[Measure]:
        """The values that must be at least 0."""
        raise NotImplementedError

    def review(self, vector: np.ndarray) -> bool:
        """Whether the constraints are accurate at this design. If not, this corrects them."""
        return True


@interpreted
def _deterministic(traced: TracedProblem, vector: Array) -> tuple[tuple[Array, Array], AtDesign]:
    both, at = traced.jacobian(lambda at: (at.functions, jnp.append(at.targets, at.system_target)), vector)
    return both, at._replace(model=at.model.valid)  # type: ignore[arg-type]


def _with_gradient(analysis: Callable[[AtDesign], _Answer], traced: TracedProblem, vector: Array) -> _Answer:
    gradient, (value, *rest) = with_jacobian(lambda x: ((own := analysis(traced.at(x)))[0], own), vector)
    return value, gradient, *rest


@interpreted
def _performance(
    traced: TracedProblem, vector: Array, mode: Array, branch: Array | None, start: Array, explore: Array
) -> _Answer:
    def analysis(at: AtDesign) -> _Answer:
        g = held(at.model.mode(mode), branch)
        found = inverse_form_of_mode(g, at.targets[mode], start, explore, _LIMITS)
        return found.value, found.u, found.status.code, found.n_calls, found.n_grads

    return _with_gradient(analysis, traced, vector)


@interpreted
def _index(traced: TracedProblem, vector: Array, mode: Array, branch: Array | None, start: Array) -> _Answer:
    def analysis(at: AtDesign) -> _Answer:
        found = form_of_mode(held(at.model.mode(mode), branch), Search(start, _LIMITS))
        return found.beta, found.u, found.status.code, found.n_calls, found.n_grads

    return _with_gradient(analysis, traced, vector)


@interpreted
def _frozen(traced: TracedProblem, vector: Array, mode: Array, branch: Array | None, alpha: Array) -> _Answer:
    value, (gradient, in_u) = traced.gradients_on_sphere(vector, mode, alpha, branch)
    code = jnp.where(jnp.isfinite(value), Code.CONVERGED, Code.NAN_LIMIT_STATE)
    code = jnp.where(traced.at(vector).model.valid, code, Code.INVALID_MODEL)
    return value, gradient, -Point.at(alpha, value, in_u).normal, code, *jnp.ones(2, int)


@interpreted
def _checked_index(traced: TracedProblem, vector: Array, mode: Array, u: Array) -> tuple[Array, Array]:
    model, unknown = traced.at(vector).model, jnp.full((), jnp.nan, float)
    point, cost = nearest_design_point(model.mode(mode), DesignPoint(unknown, u, unknown), thorough=True)
    return jnp.where(model.valid, point.beta, jnp.nan), cost


_critical_branches = interpreted(critical_branches)


class Evaluator:
    """Evaluates the problem at flat design vectors, and counts the limit-state calls."""

    def __init__(self, traced: TracedProblem) -> None:
        self.space, self.layout, self.has_branches = traced.space, traced.layout, traced.has_branches
        self._traced, self._skeleton = jax.device_put(traced), traced.skeleton.model
        self.origin = np.zeros(self.layout.dimension)
        self.n_calls = self.n_grads = 0
        self._last: tuple[np.ndarray, tuple[tuple[Array, Array], AtDesign]] | None = None

    def deterministic(self, vector: np.ndarray) -> tuple[AtDesign, np.ndarray]:
        """The problem at a design, with a model of shapes only; and the Jacobian of its ``functions``."""
        (jacobian, _), at = self._cached(vector)
        return at._replace(model=self._skeleton._replace(valid=at.model)), np.asarray(jacobian)

    def targets(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The target of each mode and then of the system, and their Jacobian."""
        (_, jacobian), at = self._cached(vector)
        return np.append(at.targets, at.system_target), np.asarray(jacobian)

    def _cached(self, vector: np.ndarray) -> tuple[tuple[Array, Array], AtDesign]:
        if self._last is None or not np.array_equal(self._last[0], vector):
            self._last = vector, fetch(_deterministic.step(self._traced, vector))
        return self._last[1]

    def performance(self, vector: np.ndarray, mode: int, u: np.ndarray | None, branch: int | None) -> Measure:
        """The performance measure, by inverse FORM from ``u``, or else over the whole sphere."""
        start = self.origin if u is None else u, np.bool_(u is None)
        return self._counted(_performance.step(self._traced, vector, np.int64(mode), branch, *start))

    def index(self, vector: np.ndarray, mode: int, u: np.ndarray, branch: int | None) -> Measure:
        """The reliability index, by FORM from ``u``."""
        return self._counted(_index.step(self._traced, vector, np.int64(mode), branch, u))

    def frozen(self, vector: np.ndarray, mode: int, alpha: np.ndarray, branch: int | None = None) -> Measure:
        """g at ``u = β α``, in one call. In place of ``u`` it gives the direction of steepest descent."""
        return self._counted(_frozen.step(self._traced, vector, np.int64(mode), branch, alpha))

    def checked_index(self, vector: np.ndarray, mode: int, u: np.ndarray) -> float:
        """The final check of a mode: its index by FORM from the origin and from ``u``."""
        beta, cost = fetch(_checked_index.step(self._traced, vector, np.int64(mode), u))
        self.count(*cost)
        return float(beta * np.sign(self.frozen(vector, mode, self.origin).value) if np.isinf(beta) else beta)

    def critical(self, vector: np.ndarray) -> list[CriticalBranches]:
        """The critical branches of each mode, or an empty list if the model has no branches."""
        if not self.has_branches:
            return []
        critical, cost = fetch(_critical_branches.step(self._traced, vector))
        self.count(*cost.sum(axis=0))
        return [CriticalBranches(*own) for own in zip(*critical, strict=True)]

    def count(self, n_calls: Numeric, n_grads: Numeric) -> None:
        self.n_calls += int(n_calls)
        self.n_grads += int(n_grads)

    def _counted(self, answer: _Answer) -> Measure:
        value, gradient, u, code, *cost = map(np.asarray, fetch(answer))
        self.count(*cost)
        return Measure(float(value), gradient, u, Code(int(code)))
