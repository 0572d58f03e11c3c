"""How work reaches the machine: interpreted or compiled, with which options, and on which threads."""

import contextlib
import contextvars
import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
from jax.extend import core

from rbdo_kernels.backend import host, solver_errors

T = TypeVar("T")
R = TypeVar("R")

# Other back ends ignore these. Each is dropped if this version of XLA does not know it.
_FOR_THROUGHPUT = (
    ("xla_cpu_prefer_vector_width", 512),
    (
        "xla_cpu_experimental_ynn_fusion_type",
        "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    ),  # its reductions are very slow on short vectors
)
# The older emitters compile a third faster, but may not vectorise. Newer versions of XLA do not have them.
HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)
_FOR_LATENCY = (("xla_cpu_use_fusion_emitters", False),) * HAS_OLDER_EMITTERS
# The names of the functions that ``throughput_jit`` compiles.
LOOPS_OVER_SAMPLES: set[str] = set()

with core.take_current_trace(), jax.core.eval_context():
    _NO_TRANSFORMATION = core.get_opaque_trace_state()


def is_ordinary_code() -> bool:
    """Whether the caller runs outside ``jit``, ``vmap``, ``grad`` and every other transformation."""
    return bool(core.get_opaque_trace_state() == _NO_TRANSFORMATION)


@functools.cache
def _accepted(wanted: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    options = dict(wanted)
    while options:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in options if name in str(error)]
            options = {name: value for name, value in options.items() if named and name not in named}
    return options


def compiled_soon(function: Callable[..., R], forms: Sequence[Any], vectorised: bool, tiny: bool) -> Any:
    """An executable, which no change of JAX's context compiles again. ``tiny`` code is not optimised."""
    more = _FOR_THROUGHPUT if vectorised else (("xla_backend_optimization_level", 0),) * tiny
    return jax.jit(function).lower(*forms).compile(_accepted(more + _FOR_LATENCY))


class Kernel(Generic[R]):
    """A JAX function that is compiled, or else interpreted on the host around a model's own kernels.

    Under ``jit`` or ``vmap`` it is a plain nested ``jax.jit``, since JAX refuses compiler options there.
    """

    def __init__(
        self, options: Any, function: Callable[..., R], static_argnames: tuple[str, ...], on_host: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self._options, self._static = function, options, static_argnames
        self._nested, self._prefers_host = jax.jit(function, static_argnames=static_argnames), on_host

    @property
    def options(self) -> dict[str, Any]:
        """The compiler options that this version of XLA accepts."""
        return _accepted(self._options)

    @functools.cached_property
    def _outermost(self) -> Any:
        return jax.jit(self.function, static_argnames=self._static, compiler_options=self.options)

    def __call__(self, *args: Any, **choices: Any) -> R:
        """Call it for a result that a user will see, which is made of JAX arrays."""
        leaves, structure = jax.tree.flatten(self.step(*args, **choices))
        on_host = {place: leaf for place, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
        with jax.core.eval_context():
            moved = jax.device_put(on_host)
        return jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])

    def step(self, *args: Any, **choices: Any) -> R:
        """Call it for values that may stay in NumPy, since a transfer takes as long as 100 steps."""
        return self.run(self._prefers_host, *args, **choices)

    def run(self, is_short: bool, *args: Any, **choices: Any) -> R:
        """As ``step``. Work that ``is_short`` would take longer to compile than to interpret."""
        leaves, structure = jax.tree.flatten(args)
        traits, ordinary = host.traits_in(structure), is_ordinary_code()
        if (is_short or traits.bulky) and not traits.needs_compiling and (ordinary or host.is_eager(leaves)):
            return host.call(self._nested, leaves, structure, choices)
        if not ordinary:
            return self._nested(*args, **choices)
        if not traits.may_throw or traits.needs_compiling:
            return self._outermost(*args, **choices)
        # Only on the host can the error of one point become NaN.
        with contextlib.suppress(*solver_errors.THROWN), solver_errors.unlogged():
            return jax.block_until_ready(self._outermost(*args, **choices))
        return host.call(self._nested, leaves, structure, choices)

    def compile_ahead(self, *args: Any) -> None:
        """Compile for such arguments, without running."""
        if not host.traits_in(jax.tree.structure(args)).bulky:
            self._outermost.lower(*args).compile()


def throughput_jit(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Compile a loop over many samples or designs."""
    LOOPS_OVER_SAMPLES.add(function.__name__)
    return Kernel(_FOR_THROUGHPUT, function, static_argnames, on_host=False)


def staged_jit(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Compile a loop over samples whose stages are small enough to vectorise without the slower compiler."""
    return Kernel(_FOR_THROUGHPUT + _FOR_LATENCY, function, static_argnames, on_host=False)


def latency_jit(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Compile a search that is called thousands of times."""
    return Kernel(_FOR_LATENCY, function, static_argnames, on_host=False)


def interpreted(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Interpret a single analysis, which would take far longer to compile than to run."""
    return Kernel(_FOR_LATENCY, function, static_argnames, on_host=True)


def by_back_end(cpu: T, accelerator: T, devices: Sequence[Any] | None = None) -> T:
    """The setting for the hardware that will do the work."""
    return cpu if (devices[0].platform if devices else jax.default_backend()) == "cpu" else accelerator


def worker_count() -> int:
    """Host threads that keep the back end busy. A compiled loop occupies only one CPU core."""
    if jax.default_backend() != "cpu":
        return 2  # one to compute while the other transfers
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _for_any_thread(function: Callable[..., R]) -> Callable[..., R]:
    device, x64 = jax.config.jax_default_device, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    context = contextvars.copy_context()

    def run(*args: Any) -> R:
        with jax.default_device(device), jax.enable_x64(x64):  # these settings are local to a thread
            return jax.block_until_ready(context.copy().run(function, *args))

    return run


def in_background(function: Callable[..., R], *args: Any) -> Callable[[], R]:
    """Start a call, so that it compiles beside other work. The result is a function that waits for it."""
    if not is_ordinary_code():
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
