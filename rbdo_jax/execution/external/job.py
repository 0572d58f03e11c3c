"""One run of a solver, and what becomes of one that outlasts its timeout."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Literal, NamedTuple

# A run's ``(x,)`` or ``(x, design)``, and the output and gradient that it gave, both still unchecked.
Arguments = tuple[object, ...]
Outcome = tuple[object, object]


class Overdue(TimeoutError):
    """Python cannot stop a thread, so the run goes on. ``late`` gets its outcome."""

    late: Future[Outcome]

    def __reduce__(self) -> tuple[type[TimeoutError], tuple[object, ...]]:
        return TimeoutError, self.args  # the thread stays behind in its process


class StillRunning(RuntimeError):
    """A run was not started, since it would have overlapped one that timed out."""


class Slot:
    """The right to run a solver, for which runs take turns. It stays taken until a run has really ended."""

    def __init__(self, owner: object = None) -> None:
        self.lock, self._owner = threading.RLock(), owner
        self.thread: threading.Thread | None = None

    def is_free_within(self, seconds: float) -> bool:
        if self.thread:
            self.thread.join(seconds)
        return not (self.thread and self.thread.is_alive())


_slots: weakref.WeakValueDictionary[tuple[int, int], Slot] = weakref.WeakValueDictionary()
_worker = threading.local()


def slot_of(function: object) -> Slot:
    """A function has one slot however often it is wrapped, since it uses the same files."""
    key = id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))
    return _slots.setdefault(key, Slot(function))


class Job(NamedTuple):
    """What a worker does. It returns the output and the gradient, or ``None`` for either."""

    function: Callable[..., object] | None
    gradient: Callable[..., object] | Literal[True] | None  # True if the solver returns it too
    timeout: float | None

    @property
    def patience(self) -> float:
        """The seconds to wait for a run that has timed out, when nothing else can start."""
        return max(3 * (self.timeout or 0), 5.0)

    def __call__(self, arguments: Arguments, slot: Slot | None = None) -> Outcome:
        if self.timeout is None:
            return self._work(arguments)
        slot = slot or vars(_worker).setdefault("slot", Slot())
        if not slot.is_free_within(0.2):
            raise StillRunning  # another worker may be free
        # The clock starts on the worker, not in its queue.
        outcome: Future[Outcome] = Future()
        slot.thread = threading.Thread(target=self._settle, args=(outcome, arguments, slot), daemon=True)
        slot.thread.start()
        slot.thread.join(self.timeout)
        if outcome.done():
            return outcome.result()
        error = Overdue(f"no answer within {self.timeout:g} s")
        error.late = outcome
        raise error

    def _settle(self, outcome: Future[Outcome], arguments: Arguments, _kept_alive: Slot) -> None:
        try:
            result = self._work(arguments)
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)

    def _work(self, arguments: Arguments) -> Outcome:
        output = None if self.function is None else self.function(*arguments)
        if self.gradient is not True:
            return output, self.gradient(*arguments) if self.gradient else None
        if not isinstance(output, tuple) or len(output) != 2:
            raise TypeError("with gradient=True it must return a pair, (value, gradient)")
        return output
