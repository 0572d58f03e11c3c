"""An analysis whose model calls an outside solver: its session, and the account of its runs."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from rbdo_jax.core import progress
from rbdo_jax.core.errors import ConvergenceError, SolverError, deliver
from rbdo_jax.core.result import Result, nan_unless
from rbdo_jax.core.sessions import Session, SessionNeeded, Tracing, session_of, tracing
from rbdo_jax.core.status import Code, Status
from rbdo_jax.probability.checks import ModelError
from rbdo_kernels.derivatives import push_forward
from rbdo_kernels.dispatch import is_ordinary_code
from rbdo_kernels.program import Program, trace
from rbdo_kernels.pytree import is_traced

# The headline fields of all results, which mean nothing once the runs have stopped.
_ANSWERS = {"pf", "beta", "cov", "ci", "value", "mean", "std", "cornell_beta", "objective", "objectives"}


def in_session(
    analysis: Callable[..., Any], needed: SessionNeeded, args: Any, options: dict[str, Any]
) -> Any:
    """Run the analysis again, with the ticket of a new session in its model."""
    arguments = inspect.signature(analysis).bind(*args, **options)
    first, subject = next(iter(arguments.arguments.items()))
    model = getattr(subject, "model", subject)

    def with_ticket(ticket: Any) -> Any:
        own = model._replace(_ticket=ticket)
        arguments.arguments[first] = own if subject is model else subject._replace(model=own)
        return analysis(*arguments.args, **arguments.kwargs)

    most = options.get("max_calls")
    limits = np.inf if most is None or is_traced(most) else most, options.get("nan") == "safe"
    if not is_ordinary_code():
        return _one_by_one(trace(lambda: _in_trace(with_ticket, (model, needed.design), *limits)))
    session = Session(limits[0], nan_is_safe=limits[1], bar=progress.current_bar())
    session.show_runs()
    probe = None if needed.knows_modes else functools.partial(_run_at_medians, model, needed.design)
    outcome = _on_host(with_ticket, session, probe)
    return _account(outcome, session, analysis.__name__, options.get("throw", True))


def _run_at_medians(model: Any, design: Any, session: Session) -> None:
    with tracing(Tracing(session.ticket, lambda _: None, [])):
        model._at_medians(design)


def _may_be_about_modes(error: Exception) -> bool:
    return not isinstance(error, ModelError) or "failure mode" in str(error)


def _on_host(with_ticket: Callable[[Any], Any], session: Session, probe: Any) -> Any:
    """The result or its ``ConvergenceError``. It starts again when a run reveals the solver's modes."""
    while True:
        try:
            try:
                outcome = jax.block_until_ready(with_ticket(session.ticket))
            except ConvergenceError as error:
                outcome = error
            except (ValueError, TypeError, IndexError) as error:
                # A solver that has never run is taken to give one number, which this may have refused.
                if probe and not session.runs and _may_be_about_modes(error):
                    probe(session)
                if not (session.learnt_modes or session.stop or session.escaped):
                    raise
                outcome = None
            if session.escaped:
                raise session.escaped
        except BaseException:
            session.stop = Code.SOLVER_FAILED  # or compiled code that is still running would go on
            raise
        if not session.learnt_modes:
            return outcome
        session.learnt_modes, session.stop, probe = False, None, None


def _account(outcome: Any, session: Session, name: str, throw: bool) -> Any:
    error = outcome if isinstance(outcome, ConvergenceError) else None
    result, session.warns = error.result if error else outcome, True
    if isinstance(result, Result):
        result = _amended(result, *_closed(session.ticket))
    failed = error or session.stop or (isinstance(result, Result) and not result.converged)
    if failures := session.failures:
        first = next((failure for failure in failures if failure.error), failures[0])
        message = f"{name}: {first}" + f" ({len(failures):,} runs failed in all)" * (len(failures) > 1)
        if failed and (throw or result is None):
            raise SolverError(f"{message}. The finished runs are kept.", result, failures) from first.error
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    if error and not session.stop:
        raise ConvergenceError(str(error), result)
    return deliver(result, name, throw, lambda: None) if session.stop else result


def _closed(ticket: Any, *_: Any) -> np.ndarray:
    """The runs and derivatives since this was last asked, and the code that stopped them."""
    session = session_of(ticket)
    with session.lock:
        counts, session.runs, session.grads = (session.runs, session.grads), 0, 0
    return np.array([*counts, session.stop or 0], np.int64)


def _amended(result: Any, runs: Any, grads: Any, stop: Any) -> Any:
    result = result._replace(n_calls=runs, n_grads=grads)
    if not is_traced(stop) and not stop:
        return result
    code = jnp.where(stop != 0, stop, result.status.code)
    answers = {name: value for name, value in vars(result).items() if name in _ANSWERS}
    return result._replace(status=Status(code), **nan_unless(stop == 0, answers))


def _opened(limits: Any, *_: Any) -> np.int64:
    return Session(float(limits[0]), warns=True, nan_is_safe=bool(limits[1])).ticket


def _in_trace(with_ticket: Callable[[Any], Any], data: Any, *limits: Any) -> Any:
    # The extra arguments tie each callback to its place: after the data is known, and after the last run.
    data = jax.lax.stop_gradient([leaf for leaf in jax.tree.leaves(data) if is_traced(leaf)])
    ticket = jax.pure_callback(
        _opened,
        jax.ShapeDtypeStruct((), np.int64),
        np.array(limits, np.float64),
        data,
        vmap_method="sequential",
    )
    result = with_ticket(ticket)
    if not isinstance(result, Result):
        return result
    done = jax.lax.stop_gradient(jax.tree.leaves(result))
    counts = jax.pure_callback(
        _closed, jax.ShapeDtypeStruct((3,), np.int64), ticket, done, vmap_method="sequential"
    )
    return _amended(result, *counts)


def _call(program: Program) -> Any:
    return program()


@jax.custom_jvp
def _one_by_one(program: Program) -> Any:
    """A batched loop would go on calling the solver for members that have finished."""
    return sequential_vmap(_call)(program)


_one_by_one.defjvp(lambda primals, tangents: push_forward(_call, *primals, *tangents), symbolic_zeros=True)
