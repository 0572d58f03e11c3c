"""The compiled pieces of a design problem, for an optimiser that runs on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.approximation.form import form_of_mode
from rbdo_jax.approximation.form_options import Search
from rbdo_jax.approximation.inverse_form import inverse_form_of_mode
from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.options import MAX_ITER, TOL, read_limits
from rbdo_jax.design.constraints.active_branches import (
    CriticalBranches,
    critical_branches,
    has_branches,
    slots_per_mode,
)
from rbdo_jax.design.constraints.first_order_check import DesignPoint, nearest_design_point
from rbdo_jax.design.problem.problem import AtDesign
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.evaluation.branches import held
from rbdo_jax.results.status import Code
from rbdo_kernels.autodiff.derivatives import with_jacobian
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.dispatch import Kernel, interpreted

_LIMITS = read_limits(TOL, MAX_ITER)
# What stands for an infinite β. Φ(-40) is 0 in float64.
OUT_OF_REACH = 40.0


class Measure(NamedTuple):
    """A measure of one mode, its gradient in the design variables, and the point that it came from."""

    value: float
    gradient: np.ndarray
    u: np.ndarray
    code: Code


class Constraints:
    """Reliability constraints, as one method sees them."""

    # How much looser the outer loop's tolerances must be, for values that are not exact.
    noise = 1.0
    # Why the last review was not satisfied.
    trouble = Code.OPTIMIZER_FAILED

    def begin(self, vector: np.ndarray) -> None:
        """Prepare for a run from this design."""

    def rows(self, vector: np.ndarray) -> list[Measure]:
        """Values that must be at least 0."""
        raise NotImplementedError

    def review(self, vector: np.ndarray) -> bool:
        """Whether the rows tell the truth at this design. If not, they are changed."""
        return True


@interpreted
def _deterministic(traced: TracedProblem, vector: Array) -> tuple[Any, Any]:
    def values(vector: Array) -> tuple[Any, AtDesign]:
        at = traced.at(vector)
        targets = jnp.append(at.targets, at.system_target)
        return (jnp.append(at.objective, at.constraints), targets), at._replace(model=at.model.valid)  # type: ignore[arg-type]

    return with_jacobian(values, vector)


def _row(
    measure: Callable[[AtDesign], tuple[Array, Any]], traced: TracedProblem, vector: Array
) -> tuple[Any, ...]:
    def both(vector: Array) -> tuple[Array, Any]:
        value, result = measure(traced.at(vector))
        return value, (value, result)

    gradient, (value, result) = with_jacobian(both, vector)
    return value, gradient, result.u, result.status.code, result.n_calls, result.n_grads


@interpreted
def _performance(
    traced: TracedProblem, vector: Array, mode: Array, branch: Any, start: Array, explore: Array
) -> tuple[Any, ...]:
    def least(at: AtDesign) -> tuple[Array, Any]:
        result = inverse_form_of_mode(
            held(at.model.mode(mode), branch), at.targets[mode], start, explore, _LIMITS
        )
        return result.value, result

    return _row(least, traced, vector)


@interpreted
def _index(traced: TracedProblem, vector: Array, mode: Array, branch: Any, start: Array) -> tuple[Any, ...]:
    def index(at: AtDesign) -> tuple[Array, Any]:
        result = form_of_mode(held(at.model.mode(mode), branch), Search(start, _LIMITS))
        return result.beta, result

    return _row(index, traced, vector)


@interpreted
def _frozen(
    traced: TracedProblem, vector: Array, mode: Array, branch: Any, direction: Array
) -> tuple[Any, ...]:
    value, (gradient, in_u) = traced.gradients_on_sphere(vector, mode, direction, branch)
    at, downhill = traced.at(vector), -Point.at(direction, value, in_u).normal
    code = jnp.where(jnp.isfinite(value), Code.CONVERGED, Code.NAN_LIMIT_STATE)
    return value, gradient, downhill, jnp.where(at.model.valid, code, Code.INVALID_MODEL), 1, 1


@interpreted
def _checked_index(traced: TracedProblem, vector: Array, mode: Array, u: Array) -> tuple[Array, Array]:
    model, unknown = traced.at(vector).model, jnp.full((), jnp.nan, float)
    point, cost = nearest_design_point(model.mode(mode), DesignPoint(unknown, u, unknown), thorough=True)
    return jnp.where(model.valid, point.beta, jnp.nan), cost


@interpreted
def _critical(traced: TracedProblem, vector: Array) -> tuple[CriticalBranches, Array]:
    return critical_branches(traced.at(vector), slots_per_mode(traced))


class Evaluator:
    """Answers questions about flat design vectors, and counts the limit-state calls."""

    def __init__(self, traced: TracedProblem) -> None:
        self.space, self.layout = traced.space, traced.layout
        self._traced, self._skeleton = jax.device_put(traced), traced.skeleton.model
        self.origin = np.zeros(self.layout.dimension)
        self.has_branches = has_branches(traced)
        self.n_calls = self.n_grads = 0
        self._last: tuple[np.ndarray, Any] | None = None

    def deterministic(self, vector: np.ndarray) -> tuple[AtDesign, np.ndarray]:
        """The problem at a design, with a model of shapes only; and the Jacobian of cost and constraints."""
        (jacobian, _), at = self._fixed_parts(vector)
        return at._replace(model=self._skeleton._replace(valid=at.model)), jacobian

    def targets(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The target of each mode and then of the system, and their Jacobian."""
        (_, jacobian), at = self._fixed_parts(vector)
        return np.append(at.targets, at.system_target), jacobian

    def _fixed_parts(self, vector: np.ndarray) -> Any:
        if self._last is None or not np.array_equal(self._last[0], vector):
            self._last = vector, fetch(_deterministic.step(self._traced, vector))
        return self._last[1]

    def performance(
        self, vector: np.ndarray, mode: int, start: np.ndarray | None, branch: Any = None
    ) -> Measure:
        """The least g at the target: inverse FORM from ``start``, or else over the whole sphere."""
        first = self.origin if start is None else start
        return self._ask(_performance, vector, mode, branch, first, np.bool_(start is None))

    def index(self, vector: np.ndarray, mode: int, start: np.ndarray, branch: Any = None) -> Measure:
        """β, by FORM from ``start``."""
        return self._ask(_index, vector, mode, branch, start)

    def checked_index(self, vector: np.ndarray, mode: int, u: np.ndarray) -> float:
        """The final check of a mode: its index by FORM from the origin and from ``u``."""
        beta, cost = fetch(_checked_index.step(self._traced, vector, np.int64(mode), u))
        self.count(*cost)
        return float(beta * np.sign(self.frozen(vector, mode, self.origin).value) if np.isinf(beta) else beta)

    def frozen(self, vector: np.ndarray, mode: int, direction: np.ndarray, branch: Any = None) -> Measure:
        """g at the target distance along a direction, in one call. Its ``u`` points down the slope there."""
        return self._ask(_frozen, vector, mode, branch, direction)

    def critical(self, vector: np.ndarray) -> list[CriticalBranches]:
        """Those of each mode, or an empty list if the model has no branches."""
        if not self.has_branches:
            return []
        critical, cost = fetch(_critical.step(self._traced, vector))
        self.count(*cost.sum(axis=0))
        return [CriticalBranches(*own) for own in zip(*critical, strict=True)]

    def count(self, n_calls: Any, n_grads: Any) -> None:
        """Add calls that were made elsewhere."""
        self.n_calls += int(n_calls)
        self.n_grads += int(n_grads)

    def _ask(self, kernel: Kernel[Any], vector: np.ndarray, mode: int, *arguments: Any) -> Measure:
        value, gradient, u, code, *cost = fetch(kernel.step(self._traced, vector, np.int64(mode), *arguments))
        self.count(*cost)
        return Measure(float(value), gradient, u, Code(int(code)))
