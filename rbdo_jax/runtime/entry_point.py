"""The decorator that every public analysis has."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from rbdo_jax.results import provenance
from rbdo_jax.results.errors import WHEN_THROWN, ConvergenceError
from rbdo_jax.runtime import progress
from rbdo_jax.runtime.external_run_count import in_session
from rbdo_jax.runtime.external_scope import SessionNeeded
from rbdo_kernels.backend import solver_errors
from rbdo_kernels.tracing.context import is_eager_code

P = ParamSpec("P")
T = TypeVar("T")


def entry_point(analysis: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function whose first argument is a model or a design problem.

    It shows progress, records the result's provenance, and opens a session if there is an external solver.
    """
    name, defaults = analysis.__name__, provenance.defaults_of(analysis)

    def attempt(*args: P.args, **options: P.kwargs) -> T:
        try:
            return analysis(*args, **options)
        except SessionNeeded as error:
            needed = error  # the second attempt is outside this block, so its errors do not chain to this one
        return in_session(analysis, needed, args, options)

    def solve(*args: P.args, **options: P.kwargs) -> T:
        with solver_errors.collected() as thrown:
            try:
                return attempt(*args, **options)
            except ConvergenceError as error:
                if thrown:
                    error.args = (f"{error}\nA point counted as NaN because of {thrown[0]} {WHEN_THROWN}",)
                raise

    @functools.wraps(analysis)
    def run(*args: P.args, **options: P.kwargs) -> T:
        if not is_eager_code():
            return solve(*args, **options)
        given = dict(zip(defaults, args, strict=False)) | options
        try:
            with progress.following(name):
                result = solve(*args, **options)
        except ConvergenceError as error:
            provenance.record(error.result, name, defaults, given)
            raise
        provenance.record(result, name, defaults, given)
        return result

    return run
