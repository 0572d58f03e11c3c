"""The frame around every analysis."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from rbdo_jax.results import provenance
from rbdo_jax.results.errors import WHEN_THROWN, ConvergenceError
from rbdo_jax.runtime import progress
from rbdo_jax.runtime.external_run_count import in_session
from rbdo_jax.runtime.external_scope import SessionNeeded
from rbdo_kernels.backend import solver_errors
from rbdo_kernels.backend.dispatch import is_ordinary_code

F = TypeVar("F", bound=Callable[..., Any])


def entry_point(analysis: F) -> F:
    """For a function whose first argument is a model or a problem.

    It shows progress, records the result's origin, and opens a session if there is an outside solver.
    """
    name, defaults = analysis.__name__, provenance.defaults_of(analysis)

    def attempt(args: Any, options: dict[str, Any]) -> Any:
        try:
            return analysis(*args, **options)
        except SessionNeeded as error:
            needed = error
        return in_session(analysis, needed, args, options)

    def solve(args: Any, options: dict[str, Any]) -> Any:
        with solver_errors.collected() as thrown:
            try:
                return attempt(args, options)
            except ConvergenceError as error:
                if thrown:
                    error.args = (f"{error}\nA point counted as NaN because of {thrown[0]} {WHEN_THROWN}",)
                raise

    @functools.wraps(analysis)
    def run(*args: Any, **options: Any) -> Any:
        if not is_ordinary_code():
            return solve(args, options)
        given = dict(zip(defaults, args, strict=False)) | options
        try:
            with progress.following(name):
                result = solve(args, options)
        except ConvergenceError as error:
            provenance.record(error.result, name, defaults, given)
            raise
        provenance.record(result, name, defaults, given)
        return result

    return cast(F, run)
