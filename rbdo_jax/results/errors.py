"""The errors of the library, and the rule for when a failed solve raises."""

from collections.abc import Callable
from typing import Any

from rbdo_jax.checks import ModelError
from rbdo_jax.results.result import R
from rbdo_jax.results.status import Code
from rbdo_kernels.tracing.pytree import is_traced

__all__ = ["ConvergenceError", "ModelError", "SolverError", "deliver"]

WHEN_THROWN = (
    "If a solution exists there, allow the solver more steps. Otherwise pass it throw=False and return NaN "
    "where it fails."
)


class ConvergenceError(RuntimeError):
    """An analysis did not reach an answer that it can stand behind. ``result`` holds what it has."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result)  # so that it crosses process pools whole


class SolverError(ConvergenceError):
    """An outside solver raised, timed out or gave NaN. Each of ``failures`` has its ``x`` and ``design``."""

    def __init__(self, message: str, result: Any, failures: list[Any]) -> None:
        super().__init__(message, result)
        self.failures = failures

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result, self.failures)


def deliver(result: R, analysis: str, throw: bool, diagnose: Callable[[], None]) -> R:
    """Return the result, or raise if it failed and the failure is already known.

    ``diagnose`` checks the model again on plain numbers, where the checks can name the culprit.
    """
    if is_traced(result.status) or int(result.status.code) == Code.CONVERGED:
        return result
    if int(result.status.code) == Code.INVALID_MODEL:
        diagnose()
        raise ModelError(f"{analysis}: {result.status}.")
    if throw:
        raise ConvergenceError(
            f"{analysis} did not converge: {result.status}{result._failure_details()}. "
            "Pass throw=False to get the result instead of this error.",
            result,
        )
    return result
