"""Running an analysis whose model calls an external solver, and counting that solver's true runs.

The analysis is run again with the ticket of a new session in its model. The session's counts then replace
those of the result. Under a transformation, a primitive opens the session and reads its counts.
"""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.custom_batching import sequential_vmap
from jax.experimental import io_callback
from jax.extend import core
from jax.interpreters import mlir

from rbdo_jax.checks import ModelError
from rbdo_jax.results.errors import ConvergenceError, SolverError, deliver
from rbdo_jax.results.result import R, Result, nan_unless
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime import interrupts, progress
from rbdo_jax.runtime.external_scope import Session, SessionNeeded, session_of
from rbdo_kernels.autodiff.derivatives import push_forward
from rbdo_kernels.interpreter.plan import STAGED_RULES, plan_of
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.program import Program, trace
from rbdo_kernels.tracing.pytree import is_traced
from rbdo_kernels.tracing.versions import define_batching

T = TypeVar("T")
Ticket = Array | np.integer

# The headline fields of all results, which mean nothing once the runs have stopped.
_ANSWERS = {"pf", "beta", "cov", "ci", "value", "mean", "std", "cornell_beta", "objective", "objectives"}


def in_session(
    analysis: Callable[..., T], needed: SessionNeeded, args: tuple[object, ...], options: dict[str, Any]
) -> T:
    """Run the analysis again, with the ticket of a new session in its model."""
    arguments = inspect.signature(analysis).bind(*args, **options)
    first, subject = next(iter(arguments.arguments.items()))
    model = getattr(subject, "model", subject)

    def with_ticket(ticket: Ticket) -> T:
        own = model._replace(_ticket=ticket)
        arguments.arguments[first] = own if subject is model else subject._replace(model=own)
        return analysis(*arguments.args, **arguments.kwargs)

    most = options.get("max_calls")
    budget, nan_is_safe = np.inf if most is None else most, options.get("nan") == "safe"
    if not is_eager_code():
        program = trace(with_ticket, jax.ShapeDtypeStruct((), np.int64))
        return _one_by_one((program, jnp.array([budget, nan_is_safe], np.float64)))
    session = Session(budget, nan_is_safe=nan_is_safe, bar=progress.current_bar())
    session.show_runs()
    probe = None if needed.knows_modes else lambda: model._at_medians(needed.design, session.ticket)
    with interrupts.watching():
        outcome = _on_host(with_ticket, session, probe)
    return _account(outcome, session, analysis.__name__, options.get("throw", True))


def _on_host(run: Callable[[Ticket], object], session: Session, probe: Callable[[], None] | None) -> object:
    """The result or its ``ConvergenceError``. It starts again when a run reveals the solver's modes."""
    while True:
        try:
            try:
                outcome = jax.block_until_ready(run(session.ticket))
            except ConvergenceError as error:
                outcome = error
            except (ValueError, TypeError, IndexError) as error:
                # A solver that has never run is taken to give one number, which the analysis may refuse.
                may_be_about_modes = not isinstance(error, ModelError) or "failure mode" in str(error)
                if probe and not session.runs and may_be_about_modes:
                    probe()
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
    """The result with the session's counts. A failed run raises, or warns if the answer still stands."""
    error = outcome if isinstance(outcome, ConvergenceError) else None
    result, session.warns = error.result if error else outcome, True
    if isinstance(result, Result):
        result = _amended(result, *_counts(session))
    failed = error or session.stop or (isinstance(result, Result) and not result.converged)
    if failures := session.failures:
        first = next((failure for failure in failures if failure.error), failures[0])
        message = f"{name}: {first}" + f" ({len(failures):,} runs failed in all)" * (len(failures) > 1)
        message += f". {session.advice}" * bool(session.advice)
        if failed and (throw or result is None):
            raise SolverError(f"{message}. The finished runs are kept.", result, failures) from first.error
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    if error and not session.stop:
        raise ConvergenceError(str(error), result)
    return deliver(result, name, throw, lambda: None) if session.stop else result


def _counts(session: Session) -> np.ndarray:
    """The numbers of runs and of derivatives, and the status code that stopped them or 0."""
    with session.lock:
        return np.array([session.runs, session.grads, session.stop or 0], np.int64)


def _amended(result: R, runs: Array, grads: Array, stop: Array) -> R:
    result = result._replace(n_calls=runs, n_grads=grads)
    if not is_traced(stop) and not stop:
        return result
    code = jnp.where(stop != 0, stop, result.status.code)
    answers = {name: value for name, value in vars(result).items() if name in _ANSWERS}
    return result._replace(status=Status(code), **nan_unless(stop == 0, answers))


def _call(work: tuple[Program, Array]) -> object:
    program, limits = jax.lax.stop_gradient(work)
    # The further operands tie each step to its place: once for each member of a batch or pass of a loop, and
    # the count after the last run.
    (ticket,) = _bookkeeping.bind(limits, *jax.tree.leaves(program), opens=True, members=1)
    result = work[0](ticket)
    if not isinstance(result, Result):
        return result
    done = jax.lax.stop_gradient(jax.tree.leaves(result))
    (counts,) = _bookkeeping.bind(ticket, *done, opens=False, members=1)
    return _amended(result, *counts)


@jax.custom_jvp
def _one_by_one(work: tuple[Program, Array]) -> Any:
    """A batched loop would go on calling the solver for members that have finished."""
    return sequential_vmap(_call)(work)


_one_by_one.defjvp(lambda primals, tangents: push_forward(_call, *primals, *tangents), symbolic_zeros=True)


def _keep_books(first: Array, *_: Array, opens: bool, members: int) -> list[np.ndarray | np.integer]:
    """Open a session from its limits, or give the counts of a ticket."""
    if not opens:
        return [_counts(session_of(first))]
    budget, nan_is_safe = np.asarray(first)
    return [Session(budget, warns=True, nan_is_safe=bool(nan_is_safe), members=members).ticket]


def _through_callback(first: Array, *ties: Array, opens: bool, members: int) -> list[Array]:
    host = functools.partial(_keep_books, opens=opens, members=members)
    numbers = [tie for tie in ties if not opens and isinstance(tie.dtype, np.dtype)]
    return io_callback(host, [jax.ShapeDtypeStruct(() if opens else (3,), np.int64)], first, *numbers)


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, opens: bool, members: int
) -> tuple[list[Array], list[int]]:
    mapped = {i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    members *= len(next(iter(mapped.values())))

    def of_member(own: dict[int, Array]) -> list[Array]:
        given = (own.get(place, operand) for place, operand in enumerate(operands))
        return _bookkeeping.bind(*given, opens=opens, members=members)

    return jax.lax.map(of_member, mapped), [0]


# XLA merges equal pure callbacks and lifts them out of loops, so that analyses would share a session. JAX
# refuses an impure one in `checkpoint` and in a batched `cond` or `while_loop`. This is impure only for XLA.
_bookkeeping = core.Primitive("solver_session")
_bookkeeping.multiple_results = True
_bookkeeping.def_impl(lambda *operands, **choices: jax.device_put(_keep_books(*operands, **choices)))
_bookkeeping.def_abstract_eval(lambda *_, opens, **__: [ShapedArray(() if opens else (3,), np.int64)])
mlir.register_lowering(_bookkeeping, mlir.lower_fun(_through_callback), cacheable=False)
define_batching(_bookkeeping, _batched)
STAGED_RULES[_bookkeeping.name] = lambda eqn: functools.partial(_keep_books, **eqn.params)
STAGED_RULES["custom_vmap_call"] = lambda eqn: plan_of(eqn.params["call"])
