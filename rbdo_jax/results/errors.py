"""The errors of the library, and the rule for when a failed solve raises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbdo_jax.checks import ModelError
from rbdo_jax.results.result import R
from rbdo_jax.results.status import Code
from rbdo_kernels.tracing.pytree import is_traced

WHEN_THROWN = (
    "If a solution exists there, allow the solver more steps. Otherwise pass it throw=False and return NaN "
    "where it fails."
)


class ConvergenceError(RuntimeError):
    """An analysis did not reach a reliable answer. ``result`` holds the unconverged result."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result  # its class depends on the analysis

    def __reduce__(self) -> tuple[object, ...]:
        # A process pool pickles errors, and the default would call __init__ with the message alone.
        return RuntimeError.__new__, (type(self), *self.args), vars(self)


class SolverFailure(NamedTuple):
    """A run of an external solver that raised, timed out or gave NaN. ``error`` is ``None`` for NaN."""

    x: dict[str, float | np.ndarray]
    design: Any  # in the user's own structure
    reason: str
    error: BaseException | None

    def __str__(self) -> str:
        design = "" if self.design is None else f" and the design {self.design}"
        return f"the solver {self.reason} at x = {self.x}{design}"


class SolverError(ConvergenceError):
    """An external solver raised, timed out or gave NaN. Each of ``failures`` has its ``x`` and ``design``."""

    def __init__(self, message: str, result: object, failures: list[SolverFailure]) -> None:
        super().__init__(message, result)
        self.failures = failures


def deliver(result: R, analysis: str, throw: bool, diagnose: Callable[[], object]) -> R:
    """Return the result, or raise if it failed and the failure is already known.

    ``diagnose`` checks the model again on plain numbers, so that the error can name the bad value.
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
