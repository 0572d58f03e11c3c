"""Running a solver at points: each only once, through an executor, and into the journal."""

import contextlib
import functools
import queue
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import NamedTuple

import numpy as np

from rbdo_jax.checks import ModelError
from rbdo_jax.execution.external.executors import Workers
from rbdo_jax.execution.external.job import Job, Outcome, Overdue, StillRunning, slot_of
from rbdo_jax.execution.external.journal import Journal, Run
from rbdo_jax.execution.external.point_lookup import Deviations, Points
from rbdo_jax.execution.external.signature import Signature, read_output
from rbdo_jax.model.failure_modes import Modes, mode_count
from rbdo_jax.results.errors import SolverFailure
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.external_scope import Session

_Key = tuple[Signature, bytes]  # the bytes of a point
_FAILURES = (Exception, SystemExit, CancelledError)
_HUNG = (
    "A run that timed out is still going, and the next would overlap it. Python cannot stop a function: "
    "use rb.command, which kills its program"
)


class _Order(NamedTuple):
    key: _Key
    point: np.ndarray
    job: Job


class Runner:
    """A solver with the memory of its runs. ``modes`` is only a guess until ``knows_modes``."""

    def __init__(self, job: Job, workers: Workers | None, journal: Journal | None, max_failures: int) -> None:
        self.job, self.workers, self.journal, self.max_failures = job, workers, journal, max_failures
        self.modes: Modes = None
        self.knows_modes = False
        self.may_restart = False  # whether its caller starts again if the guess proves wrong
        self.n_runs = 0
        self.failures: list[SolverFailure] = []
        self.finished: dict[_Key, Run] = {}
        self._points: dict[Signature, Points] = {}
        self._under_way: dict[_Key, threading.Event] = {}
        self._lock, self._slot = threading.RLock(), slot_of(job.function)
        self._refused_since: float | None = None
        if journal and "modes" in (about := journal.about()):
            self.set_modes(tuple(about["modes"]) if isinstance(about["modes"], list) else about["modes"])

    def set_modes(self, modes: Modes) -> None:
        if self.journal:
            self.journal.agree("modes", modes)
        self.modes, self.knows_modes = modes, True

    def meet(self, signature: Signature) -> None:
        """Check the journal against a form of arguments, and take in its runs."""
        with self._lock:
            if signature in self._points:
                return
            size = sum(map(len, signature.places))
            points = Points(size)
            if self.journal:
                self.journal.agree("elements", signature.labels())
                runs = self.journal.read(size, mode_count(self.modes))
                self.finished |= {(signature, (run[0] + 0.0).tobytes()): run for run in runs}
                points.add(np.reshape([run[0] for run in runs], (-1, size)))
            self._points[signature] = points

    def nearest(
        self, signature: Signature, points: np.ndarray, deviations: Deviations, drifted: bool = False
    ) -> np.ndarray:
        """The points, with each that is known up to rounding in its known form."""
        with self._lock:
            return self._points[signature].nearest(points, deviations, drifted)

    def run(
        self, session: Session, signature: Signature, points: np.ndarray, gradients: bool, scales: Deviations
    ) -> list[Run | None]:
        """The run at each point, or ``None`` if it failed or the session has stopped."""
        points = self.nearest(signature, points, scales)
        keys = [(signature, point.tobytes()) for point in points]
        distinct, done = dict(zip(keys, points, strict=True)), threading.Event()
        with self._lock:
            wanted = (self._order(session, key, point, gradients) for key, point in distinct.items())
            orders = [order for order in wanted if order]
            awaited = {self._under_way[order.key] for order in orders if order.key in self._under_way}
            orders = [order for order in orders if order.key not in self._under_way]
            self._under_way |= {order.key: done for order in orders}
        try:
            self._carry_out(session, orders)
        finally:
            self._release(orders, done)
        for event in awaited:
            event.wait()
        if awaited:  # another analysis may have had to give a point up, or have had no use for its gradient
            return self.run(session, signature, points, gradients, scales)
        return [None if self._timed_out(session, key) else self.finished.get(key) for key in keys]

    def _timed_out(self, session: Session, key: _Key) -> bool:
        """A late answer is for later analyses, so that this one does not depend on when it came."""
        failure = session.notes.get((self, key))
        return failure is not None and isinstance(failure.error, Overdue)

    def _release(self, orders: list[_Order], done: threading.Event) -> None:
        with self._lock:
            for order in orders:
                if self._under_way.get(order.key) is done:
                    del self._under_way[order.key]
        done.set()

    def _order(self, session: Session, key: _Key, point: np.ndarray, gradients: bool) -> _Order | None:
        """What is left to compute at a point, or ``None`` if nothing is or nothing may be run."""
        known, (function, gradient, _) = self.finished.get(key), self.job
        if session.stop or (self, key) in session.notes or not np.isfinite(point).all():
            return None
        if known is None:
            wanted = gradient if gradients or gradient is True else None
            return _Order(key, point, self.job._replace(gradient=wanted))
        if gradients and gradient and known[2] is None and not np.isnan(known[1]).all():
            return _Order(key, point, self.job._replace(function=function if gradient is True else None))
        if np.isnan(known[1]).any():
            self._report(session, _Order(key, point, self.job), None, new=False)
        return None

    def _carry_out(self, session: Session, orders: list[_Order]) -> None:
        with session.lock:
            affordable = orders[: int(min(max(session.budget, 0), len(orders)))]
            session.budget -= sum(order.job.function is not None for order in affordable)
        if self.workers:
            self._in_parallel(session, affordable, self.workers)
        else:
            for order in affordable:
                with session.turn, self._slot.lock:  # solvers may share files and global state
                    self._in_turn(session, order)
        if len(affordable) < len(orders):
            session.stop = session.stop or Code.MAX_CALLS

    def _in_turn(self, session: Session, order: _Order) -> None:
        session.notice_interrupt()
        known = self.finished.get(order.key)
        if not session.stop and not self._slot.is_free_within(order.job.patience):
            self._give_up(session, order, StillRunning("it could not start"))
        if session.stop or self.finished.get(order.key) is not known:  # the late run was at this point
            with session.lock:
                session.budget += order.job.function is not None
            return
        outcome: Future[Outcome] = Future()
        try:
            outcome.set_result(order.job(order.key[0].arguments(order.point), self._slot))
        except _FAILURES as error:
            outcome.set_exception(error)
        self._take(session, order, outcome)

    def _in_parallel(self, session: Session, orders: list[_Order], workers: Workers) -> None:
        waiting = deque(orders)
        flying: dict[Future[Outcome], _Order] = {}
        arrived: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()

        def withdraw() -> None:
            waiting.clear()
            for future in [*flying][::-1]:
                if workers.cancel(future):
                    del flying[future]

        def work_off() -> None:
            while waiting or flying:
                session.notice_interrupt()
                if session.stop == Code.SOLVER_FAILED and not session.learnt_modes:
                    withdraw()
                while waiting and (future := self._submit(session, waiting[0], workers)):
                    flying[future] = waiting.popleft()
                    future.add_done_callback(arrived.put)
                try:
                    future = arrived.get(timeout=0.05)
                except queue.Empty:
                    continue
                if future not in flying:
                    continue
                if future.cancelled() or not isinstance(future.exception(), StillRunning):
                    self._take(session, flying[future], future)
                elif self._may_try_again():
                    waiting.appendleft(flying[future])
                elif not session.stop:
                    self._give_up(session, flying[future], StillRunning("it could not start"))
                del flying[future]

        try:
            work_off()  # Python 3.11 can skip `finally` if Ctrl-C hits a loop that opens the block
        finally:  # after Ctrl-C, the runs that have started are still kept
            withdraw()
            for future, order in flying.items():
                with self._lock:
                    done = self._under_way[order.key] = threading.Event()
                future.add_done_callback(functools.partial(self._take_late, order, done))

    def _submit(self, session: Session, order: _Order, workers: Workers) -> Future[Outcome] | None:
        try:
            return workers.submit(order.job, order.key[0].arguments(order.point))
        except ModelError:
            raise
        except Exception as error:  # the executor is broken or shut down
            self._give_up(session, order, error)
            session.learnt_modes = False  # starting again would not help
            return None

    def _may_try_again(self) -> bool:
        """A worker that is free ends its run within the timeout, so a longer silence means that none is."""
        self._refused_since = self._refused_since or time.monotonic()
        return time.monotonic() - self._refused_since < self.job.patience

    def _give_up(self, session: Session, order: _Order, error: Exception) -> None:
        self._report(session, order, error)
        session.stop = Code.SOLVER_FAILED
        if isinstance(error, StillRunning):
            session.advice = _HUNG

    def _take(self, session: Session, order: _Order, outcome: Future[Outcome]) -> None:
        with self._lock, session.lock:
            self._refused_since = None
            self.n_runs += order.job.function is not None
            session.runs += order.job.function is not None
            session.grads += bool(order.job.gradient)
            session.show_runs()
            try:
                modes, run = self._read(order, outcome)
            except _FAILURES as error:
                self._report(session, order, error)
                if isinstance(error, Overdue):
                    error.late.add_done_callback(functools.partial(self._take_late, order, None))
                return
            self._keep(order, modes, run)
            if np.isnan(run[1]).any() or (run[2] is not None and np.isinf(run[2]).any()):
                self._report(session, order, None)

    def _take_late(self, order: _Order, done: threading.Event | None, outcome: Future[Outcome]) -> None:
        """Keep a run for which no analysis waits any more. One that timed out has been counted."""
        with self._lock, contextlib.suppress(*_FAILURES, KeyboardInterrupt):
            self.n_runs += done is not None and order.job.function is not None
            self._keep(order, *self._read(order, outcome))
        if done:
            self._release([order], done)

    def _read(self, order: _Order, outcome: Future[Outcome]) -> tuple[Modes, Run]:
        output, gradient = outcome.result()
        if order.job.function is None:
            modes, values = self.modes, self.finished[order.key][1]
        else:
            modes, values = read_output(output, self.modes)
        has_gradient = order.job.gradient and not np.isnan(values).all()
        is_one_number = modes in (None, 1) and mode_count(self.modes) == 1
        if self.knows_modes and modes != self.modes and not is_one_number:
            raise ModelError(f"it returned the modes {modes!r} after {self.modes!r}")
        derivatives = order.key[0].read_gradient(gradient, modes) if has_gradient else None
        return modes, (order.point.copy(), values, derivatives)

    def _keep(self, order: _Order, modes: Modes, run: Run) -> None:
        if not self.knows_modes:
            self.set_modes(modes)
        self.finished[order.key] = run
        if self.journal:
            self.journal.write(run)

    def _report(self, session: Session, order: _Order, error: BaseException | None, new: bool = True) -> None:
        x, *design = order.key[0].arguments(order.point)
        reason = "gave NaN" if error is None else f"failed ({type(error).__name__}: {error})"
        reason = f"timed out ({error})" if isinstance(error, TimeoutError) else reason
        failure = SolverFailure(x, design[0] if design else None, reason, error)
        session.notes[self, order.key] = failure
        session.failures.append(failure)
        self.failures += [failure] * new
        allowed = 0 if session.nan_is_safe else self.max_failures
        if error and sum(bool(failure.error) for failure in session.failures) > allowed:
            session.stop = Code.SOLVER_FAILED
        if session.warns and len(session.failures) == 1:
            warnings.warn(str(failure), RuntimeWarning, stacklevel=1)


@contextlib.contextmanager
def guessing_modes(runners: list[Runner]) -> Iterator[Callable[[], bool]]:
    """For a caller that starts again if a first run reveals several modes. It yields the test for that."""
    guesses = [runner for runner in runners if not runner.knows_modes]
    for runner in guesses:
        runner.may_restart = True
    try:
        yield lambda: any(runner.modes is not None for runner in guesses)
    finally:
        for runner in guesses:
            runner.may_restart = False
