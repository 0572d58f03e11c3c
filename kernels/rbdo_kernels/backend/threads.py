"""Host threads that run compiled kernels side by side."""

import contextvars
import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from rbdo_kernels.aliases import R, T
from rbdo_kernels.tracing.context import is_eager_code


def worker_count() -> int:
    """Host threads that keep the back end busy. A compiled loop occupies only one CPU core."""
    if jax.default_backend() != "cpu":
        return 2  # one to compute while the other transfers
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _for_any_thread(function: Callable[..., R]) -> Callable[..., R]:
    device, x64 = jax.config.jax_default_device, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    context = contextvars.copy_context()

    def run(*args: object) -> R:
        with jax.default_device(device), jax.enable_x64(x64):  # these settings are local to a thread
            return jax.block_until_ready(context.copy().run(function, *args))

    return run


def in_background(function: Callable[..., R], *args: object) -> Callable[[], R]:
    """Start a call, so that it compiles beside other work. The result is a function that waits for it."""
    if not is_eager_code():
        return functools.partial(function, *args)
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_for_any_thread(function), *args)
    pool.shutdown(wait=False)
    return future.result


def threaded_map(
    function: Callable[[T], R], tasks: Iterable[T], compiled: bool = False, workers: int | None = None
) -> Iterator[R]:
    """``map`` on host threads, in order, with few tasks in flight so that Ctrl-C acts at once.

    Unless the function is already ``compiled``, the first task runs alone, so that it compiles once.
    """
    run, tasks = _for_any_thread(function), iter(tasks)
    if not compiled:
        yield from map(run, itertools.islice(tasks, 1))
    first = [*itertools.islice(tasks, 2)]
    if len(first) < 2:
        yield from map(run, first)
        return
    workers = workers or worker_count()
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for task in itertools.chain(first, tasks):
            pending.append(pool.submit(run, task))
            if len(pending) >= 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
