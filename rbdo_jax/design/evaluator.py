"""The compiled pieces of a design problem, for an optimiser that runs on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.approximation.form import FormResult, form_of_mode
from rbdo_jax.approximation.inverse_form import InverseFormResult, inverse_form_of_mode
from rbdo_jax.approximation.options import MAX_ITER, TOL, read_limits
from rbdo_jax.approximation.search import Search
from rbdo_jax.core.status import Code
from rbdo_jax.design.problem import DesignProblem, parts_at
from rbdo_jax.design.space import Space
from rbdo_kernels.derivatives import either_mode
from rbdo_kernels.dispatch import latency_jit
from rbdo_kernels.program import Program
from rbdo_kernels.trace_cache import cached_trace

_LIMITS = read_limits(TOL, MAX_ITER)


class Performance(NamedTuple):
    """One mode's least g at its target, and its gradient in the design variables."""

    value: float
    gradient: np.ndarray
    u: np.ndarray
    code: Code


@latency_jit
def _deterministic(parts: Program, problem: list[Any], design: Any) -> tuple[Any, Any]:
    def values(design: Any) -> tuple[Array, tuple[Array, Array]]:
        at = parts(problem, design)
        stacked = jnp.append(at.objective, at.constraints)
        return stacked, (stacked, at.targets)

    return either_mode(jax.jacrev(values, has_aux=True), jax.jacfwd(values, has_aux=True), design)


@latency_jit
def _performance(
    parts: Program, problem: list[Any], design: Any, mode: Array, start: Array, explore: Array
) -> tuple[Any, InverseFormResult]:
    def least(design: Any) -> tuple[Array, InverseFormResult]:
        at = parts(problem, design)
        result = inverse_form_of_mode(at.model.mode(mode), at.targets[mode], start, explore, _LIMITS)
        return result.value, result

    return either_mode(jax.grad(least, has_aux=True), jax.jacfwd(least, has_aux=True), design)


@latency_jit
def _form(parts: Program, problem: list[Any], design: Any, mode: Array, start: Array) -> FormResult:
    return form_of_mode(parts(problem, design).model.mode(mode), Search(start, _LIMITS))


class Evaluator:
    """Answers questions about flat design vectors, and counts the limit-state calls."""

    def __init__(self, problem: DesignProblem, space: Space) -> None:
        self.space = space
        parts, skeleton = cached_trace(parts_at, (problem, space.design(space.start)), problem._functions())
        self.layout = skeleton.model.layout
        # Only the problem's leaves: jit would compare its functions by identity, and compile for new ones.
        self._data = jax.device_put((parts, jax.tree.leaves(problem)))
        self.n_calls = self.n_grads = 0

    def deterministic(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The objective followed by the constraints, their Jacobian, and each mode's target."""
        jacobian, (values, targets) = jax.device_get(_deterministic(*self._data, self.space.design(vector)))
        return values, self.space.jacobian(jacobian, len(values)), targets

    def performance(self, vector: np.ndarray, mode: int, start: np.ndarray | None) -> Performance:
        """Inverse FORM from ``start``, or over the whole sphere if there is none."""
        u0 = np.zeros(self.layout.dimension) if start is None else start
        arguments = self.space.design(vector), np.int64(mode), u0, np.bool_(start is None)
        gradient, result = jax.device_get(_performance(*self._data, *arguments))
        self._count(result, gradients=1)
        return Performance(
            float(result.value), self.space.jacobian(gradient, 1)[0], result.u, Code(int(result.status.code))
        )

    def form(self, vector: np.ndarray, mode: int, start: np.ndarray) -> FormResult:
        """FORM from ``start``."""
        result = jax.device_get(_form(*self._data, self.space.design(vector), np.int64(mode), start))
        self._count(result, gradients=0)
        return result

    def _count(self, result: FormResult | InverseFormResult, gradients: int) -> None:
        self.n_calls += int(result.n_calls) + gradients
        self.n_grads += int(result.n_grads) + gradients
