"""One run of a solver, and what becomes of one that outlasts its timeout."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple


class Overdue(TimeoutError):
    """Python cannot stop a thread, so the run goes on. ``late`` gets its outcome."""

    late: Future[Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return TimeoutError, self.args  # the thread stays behind in its process


class StillRunning(RuntimeError):
    """A run was not started, since it would have overlapped one that timed out."""


class Place:
    """Where runs take turns. It stays taken until a run has really ended."""

    def __init__(self, owner: Any = None) -> None:
        self.lock, self._owner = threading.RLock(), owner
        self.thread: threading.Thread | None = None

    def is_free_within(self, seconds: float) -> bool:
        if self.thread:
            self.thread.join(seconds)
        return not (self.thread and self.thread.is_alive())


_places: weakref.WeakValueDictionary[tuple[int, int], Place] = weakref.WeakValueDictionary()
_worker = threading.local()


def place_of(function: Any) -> Place:
    """The one for a function, however often it is wrapped: its files are the same."""
    key = id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))
    return _places.setdefault(key, Place(function))


class Job(NamedTuple):
    """What a worker does. It returns the output and the gradient, or ``None`` for either."""

    function: Callable[..., Any] | None
    gradient: Any  # a function, or True if the solver returns it too
    timeout: float | None

    @property
    def patience(self) -> float:
        """The seconds to wait for a run that has timed out, when nothing else can start."""
        return max(3 * (self.timeout or 0), 5.0)

    def __call__(self, arguments: tuple[Any, ...], place: Place | None = None) -> tuple[Any, Any]:
        if self.timeout is None:
            return self._work(arguments)
        place = place or vars(_worker).setdefault("place", Place())
        if not place.is_free_within(0.2):
            raise StillRunning  # another worker may be free
        # The clock starts on the worker, not in its queue.
        outcome: Future[Any] = Future()
        place.thread = threading.Thread(target=self._settle, args=(outcome, arguments, place), daemon=True)
        place.thread.start()
        place.thread.join(self.timeout)
        if outcome.done():
            return outcome.result()
        error = Overdue(f"no answer within {self.timeout:g} s")
        error.late = outcome
        raise error

    def _settle(self, outcome: Future[Any], arguments: tuple[Any, ...], _kept_alive: Place) -> None:
        try:
            result = self._work(arguments)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)

    def _work(self, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
        output = None if self.function is None else self.function(*arguments)
        if self.gradient is not True:
            return output, self.gradient and self.gradient(*arguments)
        if not isinstance(output, tuple) or len(output) != 2:
            raise TypeError("with gradient=True it must return a pair, (value, gradient)")
        return output
