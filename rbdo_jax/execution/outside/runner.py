"""Running a solver at points: each only once, through an executor, and into the journal."""

import concurrent.futures as futures
import contextlib
import queue
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rbdo_jax.core.modes import Modes, mode_count
from rbdo_jax.core.sessions import Session, SolverFailure
from rbdo_jax.core.status import Code
from rbdo_jax.execution.outside.form import Signature, keys_of, read_output
from rbdo_jax.execution.outside.journal import Journal, Row
from rbdo_jax.probability.checks import ModelError


class Job(NamedTuple):
    """What a worker does. It returns the output and the gradient, or ``None`` for either."""

    function: Callable[..., Any] | None
    gradient: Any  # a function, or True if the solver returns it too
    timeout: float | None

    def __call__(self, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        if self.timeout is None:
            return self._work(arguments)
        # The clock starts on the worker, not in its queue. Python cannot stop a thread, so a late one stays.
        outcome: futures.Future[Any] = futures.Future()
        thread = threading.Thread(target=_settle, args=(outcome, self._work, arguments), daemon=True)
        thread.start()
        thread.join(self.timeout)
        if not outcome.done():
            raise TimeoutError(f"no answer within {self.timeout:g} s")
        return outcome.result()

    def _work(self, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        output = None if self.function is None else self.function(*arguments)
        if self.gradient is not True:
            return output, self.gradient and self.gradient(*arguments)
        if not isinstance(output, tuple) or len(output) != 2:
            raise TypeError("with gradient=True it must return a pair, (value, gradient)")
        return output


def _settle(outcome: futures.Future[Any], work: Any, arguments: Any) -> None:
    try:
        outcome.set_result(work(arguments))
    except (Exception, SystemExit) as error:
        outcome.set_exception(error)


class _Order(NamedTuple):
    key: tuple[Signature, bytes]
    point: np.ndarray
    job: Job


class Runner:
    """A solver's memory. ``modes`` is only a guess until ``knows_modes``."""

    def __init__(self, job: Job, executor: Any, journal: Journal | None, max_failures: int) -> None:
        self.job, self.executor, self.journal, self.max_failures = job, executor, journal, max_failures
        self.modes: Modes = None
        self.knows_modes = False
        self.may_restart = False  # whether its caller starts again if the guess proves wrong
        self.n_runs = 0
        self.failures: list[SolverFailure] = []
        self.finished: dict[tuple[Signature, bytes], Row] = {}
        self._signatures: set[Signature] = set()
        self._under_way: dict[tuple[Signature, bytes], threading.Event] = {}
        self._lock, self._one_at_a_time = threading.RLock(), threading.Lock()
        if journal and "modes" in (about := journal.about()):
            self.set_modes(tuple(about["modes"]) if isinstance(about["modes"], list) else about["modes"])

    def set_modes(self, modes: Modes) -> None:
        if self.journal:
            self.journal.agree("modes", modes)
        self.modes, self.knows_modes = modes, True

    def meet(self, signature: Signature) -> None:
        """Check the journal against a form of arguments, and take in its runs."""
        with self._lock:
            if self.journal and signature not in self._signatures:
                labels = signature.labels()
                self.journal.agree("elements", labels)
                for row in self.journal.read(len(labels), mode_count(self.modes)):
                    self.finished[signature, keys_of(row[0][None])[0]] = row
            self._signatures.add(signature)

    def run(
        self, session: Session, signature: Signature, points: np.ndarray, gradients: bool = False
    ) -> list[Row | None]:
        """The run at each point, or ``None`` if it failed or the session has stopped."""
        keys = [(signature, key) for key in keys_of(points)]
        rows = dict(zip(keys, points, strict=True))
        with self._lock:
            wanted = (self._order(session, *row, gradients) for row in rows.items())
            orders = [order for order in wanted if order and order.key not in self._under_way]
            awaited = [self._under_way[key] for key in rows if key in self._under_way]
            done = threading.Event()
            self._under_way |= {order.key: done for order in orders}
        try:
            self._carry_out(session, orders)
        finally:
            with self._lock:
                for order in orders:
                    del self._under_way[order.key]
            done.set()
        for event in awaited:
            event.wait()
        # Another analysis may have had to give a point up, or have had no use for its gradient.
        return self.run(session, signature, points, gradients) if awaited else [*map(self.finished.get, keys)]

    def _order(self, session: Session, key: Any, point: np.ndarray, gradients: bool) -> _Order | None:
        known, (function, gradient, _) = self.finished.get(key), self.job
        if session.stop or (self, key) in session.notes or not np.isfinite(point).all():
            return None
        if known is None:
            return _Order(
                key, point, self.job._replace(gradient=gradient if gradients or gradient is True else None)
            )
        if gradients and gradient and known[2] is None and not np.isnan(known[1]).all():
            return _Order(key, point, self.job._replace(function=function if gradient is True else None))
        if np.isnan(known[1]).any():
            self._report(session, _Order(key, point, self.job), None, is_new=False)
        return None

    def _carry_out(self, session: Session, orders: list[_Order]) -> None:
        with session.lock:
            affordable = orders[: int(min(max(session.budget, 0), len(orders)))]
            session.budget -= sum(order.job.function is not None for order in affordable)
        outcomes = (self._in_parallel if self.executor else self._in_turn)(session, affordable)
        for order, outcome in outcomes:
            with self._lock, session.lock:
                self.n_runs += order.job.function is not None
                session.runs += order.job.function is not None
                session.grads += bool(order.job.gradient)
                self._take(session, order, outcome)
                session.show_runs()
        if len(affordable) < len(orders):
            session.stop = session.stop or Code.MAX_CALLS

    def _in_turn(
        self, session: Session, orders: list[_Order]
    ) -> Iterator[tuple[_Order, futures.Future[Any]]]:
        for order in orders:
            outcome: futures.Future[Any] = futures.Future()
            with self._one_at_a_time:  # the solver need not be safe for threads
                if session.stop:
                    session.budget += order.job.function is not None
                    continue
                _settle(outcome, order.job, order.key[0].arguments(order.point))
            yield order, outcome

    def _in_parallel(
        self, session: Session, orders: list[_Order]
    ) -> Iterator[tuple[_Order, futures.Future[Any]]]:
        waiting = {}
        try:
            for order in orders:
                try:
                    waiting[self.executor.submit(order.job.__call__, order.key[0].arguments(order.point))] = (
                        order
                    )
                except RuntimeError as error:  # the executor is broken or shut down
                    self._report(session, order, error)
                    session.stop = Code.SOLVER_FAILED
                    break
            arrivals = _arrivals(
                list(waiting), lambda: session.stop == Code.SOLVER_FAILED and not session.learnt_modes
            )
            for outcome in arrivals:
                yield waiting.pop(outcome), outcome
        finally:
            for outcome in waiting:
                outcome.cancel()

    def _take(self, session: Session, order: _Order, outcome: futures.Future[Any]) -> None:
        try:
            output, gradient = outcome.result()
            modes, values = (
                (self.modes, self.finished[order.key][1])
                if order.job.function is None
                else read_output(output, self.modes)
            )
            if self.knows_modes and modes != self.modes:
                raise ModelError(f"it returned the modes {modes!r} after {self.modes!r}")
            has_slopes = order.job.gradient and not np.isnan(values).all()
            slopes = order.key[0].read_gradient(gradient, modes) if has_slopes else None
        except (Exception, SystemExit, futures.CancelledError) as error:
            self._report(session, order, error)
            return
        if not self.knows_modes:
            self.set_modes(modes)
        self.finished[order.key] = row = order.point.copy(), values, slopes
        if self.journal:
            self.journal.write(row)
        if np.isnan(values).any() or (slopes is not None and np.isinf(slopes).any()):
            self._report(session, order, None)

    def _report(
        self, session: Session, order: _Order, error: BaseException | None, is_new: bool = True
    ) -> None:
        x, *design = order.key[0].arguments(order.point)
        verb = "timed out" if isinstance(error, TimeoutError) else "failed"
        reason = "gave NaN" if error is None else f"{verb} ({type(error).__name__}: {error})"
        failure = session.notes[self, order.key] = SolverFailure(
            x, design[0] if design else None, reason, error
        )
        session.failures.append(failure)
        self.failures += [failure] * is_new
        allowed = 0 if session.nan_is_safe else self.max_failures
        if error and sum(bool(failure.error) for failure in session.failures) > allowed:
            session.stop = Code.SOLVER_FAILED
        if session.warns and len(session.failures) == 1:
            warnings.warn(str(failure), RuntimeWarning, stacklevel=1)


@contextlib.contextmanager
def guessing_modes(runners: list[Runner]) -> Iterator[Callable[[], bool]]:
    """For a caller that starts again if a first run reveals several modes. It gets the test for that."""
    guesses = [runner for runner in runners if not runner.knows_modes]
    for runner in guesses:
        runner.may_restart = True
    try:
        yield lambda: any(runner.modes is not None for runner in guesses)
    finally:
        for runner in guesses:
            runner.may_restart = False


def _arrivals(
    pending: list[futures.Future[Any]], stopped: Callable[[], bool]
) -> Iterator[futures.Future[Any]]:
    """Futures as they finish. Once ``stopped``, those that have not started are cancelled."""
    arrived: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
    for future in pending:
        future.add_done_callback(arrived.put)
    left, cancelled = len(pending), False
    while left:
        if stopped() and not cancelled:
            cancelled = True
            for future in pending[::-1]:
                future.cancel()
        try:
            future = arrived.get(timeout=0.2)
        except queue.Empty:
            continue
        left -= 1
        if not (cancelled and future.cancelled()):
            yield future
