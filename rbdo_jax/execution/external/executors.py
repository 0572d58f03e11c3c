"""Executors: how many workers they have, which of their runs can be cancelled, and how they start."""

import functools
import multiprocessing.context
import pickle
import sys
import threading
import time
import weakref
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from importlib.machinery import ModuleSpec
from typing import Any, Protocol

from rbdo_jax.checks import ModelError, count
from rbdo_jax.execution.external.job import Arguments, Job, Outcome

_lock = threading.RLock()


class DaskClient(Protocol):
    def get_executor(self) -> Executor: ...


class Workers:
    """A ``concurrent.futures`` executor."""

    # Subclasses read private attributes of their executors, which no stub declares.
    def __init__(self, executor: Any, size: int | None) -> None:
        self.executor, self._size = executor, size

    def size(self) -> int:
        """How many runs it makes at once, or 0 if that is unknown."""
        return self._size or getattr(self.executor, "_max_workers", 0)

    def submit(self, job: Job, arguments: Arguments) -> Future[Outcome] | None:
        """The run's future, or ``None`` if it must be offered again later."""
        return self.executor.submit(job.__call__, arguments)

    def cancel(self, future: Future[Outcome]) -> bool:
        """Withdraw a run unless it has started."""
        return future.cancel()


class _Dask(Workers):
    """Dask never says that a future runs, and cancelling one drops its result. So the queue stays here."""

    def __init__(self, executor: object, size: int | None) -> None:
        super().__init__(executor, size)
        self._flying: set[Future[Outcome]] = set()
        self._threads, self._counted_at = 0, -float("inf")

    def size(self) -> int:
        if not self._size and time.monotonic() - self._counted_at > 1:  # workers come and go
            self._threads = sum(self.executor._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._size or self._threads

    def submit(self, job: Job, arguments: Arguments) -> Future[Outcome] | None:
        with _lock:
            if len(self._flying) > self.size():  # one waits, which makes an adaptive cluster grow
                return None
            # Dask would answer a second try with the error of the first, if it took the job for pure.
            future = self.executor.submit(job.__call__, arguments, pure=False)
            self._flying.add(future)
        future.add_done_callback(self._flying.discard)
        return future

    def cancel(self, future: Future[Outcome]) -> bool:
        return False


class _FreshProcess(multiprocessing.context.SpawnProcess):
    def start(self) -> None:
        """Keep the child from running the user's script, which was written for a fork and has no guard."""
        main = sys.modules["__main__"]
        with _lock:
            spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
            try:
                super().start()
            finally:
                main.__spec__ = spec


class _FreshContext(multiprocessing.context.SpawnContext):
    Process = _FreshProcess


_stand_ins: weakref.WeakKeyDictionary[Executor, ProcessPoolExecutor] = weakref.WeakKeyDictionary()


def _stand_in_for(executor: Any) -> ProcessPoolExecutor:
    """A pool of the same size and lifetime, whose processes start afresh."""
    if executor not in _stand_ins:
        pool = _stand_ins[executor] = ProcessPoolExecutor(executor._max_workers, _FreshContext())
        shut_down = executor.shutdown

        def shut_down_both(*args: bool, **options: bool) -> None:
            shut_down(*args, **options)
            pool.shutdown(*args, **options)

        executor.shutdown = shut_down_both
    return _stand_ins[executor]


class _Forking(Workers):
    """A fork copies the locks of JAX's threads without the threads, and may hang. So a stand-in runs."""

    def __init__(self, executor: ProcessPoolExecutor, size: int | None, job: Job) -> None:
        super().__init__(executor, size)
        self._job = job

    @functools.cached_property
    def _parcel(self) -> bytes:
        """The solver by value, since a fresh process knows nothing of a script or a notebook."""
        import cloudpickle

        try:
            return cloudpickle.dumps((self._job, self.executor._initializer, self.executor._initargs))
        except (pickle.PicklingError, TypeError, RuntimeError, ValueError) as error:
            raise ModelError(
                f"The solver cannot be sent to another process ({error}), and a fork of this one could hang "
                "on JAX's threads. Define it in a module of its own, or use workers= for threads."
            ) from error

    def submit(self, job: Job, arguments: Arguments) -> Future[Outcome] | None:
        with _lock:
            # A pool that has forked already, or has been shut down, will not fork again.
            if self.executor._processes or self.executor._shutdown_thread:
                return super().submit(job, arguments)
            unwanted = {name: None for name, part in job._asdict().items() if part is None}
            return _stand_in_for(self.executor).submit(_run_parcel, self._parcel, unwanted, arguments)


@functools.cache
def _unpacked(parcel: bytes) -> Job:
    job, initializer, arguments = pickle.loads(parcel)  # from the parent process, as all of a pool's work is
    if initializer:
        initializer(*arguments)
    return job


def _run_parcel(parcel: bytes, unwanted: dict[str, None], arguments: Arguments) -> Outcome:
    return _unpacked(parcel)._replace(**unwanted)(arguments)


def read_workers(executor: object, workers: object, job: Job) -> Workers | None:
    """The checked ``executor`` and ``workers`` options, or ``None`` if runs take turns."""
    size = None if workers is None else int(count(workers, "workers"))
    if executor is None:
        return Workers(ThreadPoolExecutor(size), size) if size and size > 1 else None
    if not isinstance(executor, type) and hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures executor, but is {executor!r}.")
    if type(executor).__module__.startswith("distributed."):
        return _Dask(executor, size)
    context = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context and context.get_start_method() == "fork":
        return _Forking(executor, size, job)
    return Workers(executor, size)
