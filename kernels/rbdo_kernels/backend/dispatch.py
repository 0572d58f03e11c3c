"""The ``Kernel``, which decides at each call whether a JAX function is compiled or interpreted."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax

from rbdo_kernels.aliases import T
from rbdo_kernels.backend import compile_options, host, solver_errors
from rbdo_kernels.backend.compile_options import FOR_LATENCY, FOR_THROUGHPUT, Options
from rbdo_kernels.tracing.context import LOOPS_OVER_SAMPLES, is_eager_code

R = TypeVar("R", covariant=True)


class Kernel(Generic[R]):
    """A JAX function that is compiled, or else interpreted on the host around a model's own kernels.

    Under ``jit`` or ``vmap`` it is a plain nested ``jax.jit``, since JAX refuses compiler options there.
    Positional arguments are pytrees of arrays. Keyword arguments are the static ones.
    """

    def __init__(
        self, options: Options, function: Callable[..., R], static_argnames: tuple[str, ...], on_host: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self._options, self._static = function, options, static_argnames
        self._nested, self._prefers_host = jax.jit(function, static_argnames=static_argnames), on_host

    @property
    def options(self) -> jax.stages.CompilerOptions:
        """The compiler options that this version of XLA accepts."""
        return compile_options.accepted(self._options)

    @functools.cached_property
    def _outermost(self) -> jax.stages.Wrapped:
        return jax.jit(self.function, static_argnames=self._static, compiler_options=self.options)

    def __call__(self, *args: object, **choices: object) -> R:
        """Call it for a result that a user will see, which is made of JAX arrays."""
        leaves, structure = jax.tree.flatten(self.step(*args, **choices))
        on_host = {place: leaf for place, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
        with jax.core.eval_context():
            moved = jax.device_put(on_host)
        return jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])

    def step(self, *args: object, **choices: object) -> R:
        """Call it for values that may stay in NumPy, since a transfer takes as long as 100 steps."""
        return self.run(self._prefers_host, *args, **choices)

    def run(self, is_short: bool, *args: object, **choices: object) -> R:
        """As ``step``. Work that ``is_short`` would take longer to compile than to interpret."""
        leaves, structure = jax.tree.flatten(args)
        traits, eager = host.traits_in(structure), is_eager_code()
        if (is_short or traits.bulky) and not traits.needs_compiling and (eager or host.runs_at_once(leaves)):
            return host.call(self._nested, leaves, structure, choices)
        if not eager:
            return self._nested(*args, **choices)
        if not traits.may_throw or traits.needs_compiling:
            return self._outermost(*args, **choices)
        # Only on the host can the error of one point become NaN.
        with contextlib.suppress(*solver_errors.THROWN), solver_errors.unlogged():
            return jax.block_until_ready(self._outermost(*args, **choices))
        return host.call(self._nested, leaves, structure, choices)

    def compile_ahead(self, *args: object) -> None:
        """Compile for such arguments, without running."""
        if not host.traits_in(jax.tree.structure(args)).bulky:
            self._outermost.lower(*args).compile()


def throughput_jit(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Compile a loop over many samples or designs."""
    LOOPS_OVER_SAMPLES.add(function.__name__)
    return Kernel(FOR_THROUGHPUT, function, static_argnames, on_host=False)


def staged_jit(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Compile a loop over samples whose stages are small enough to vectorise without the slower compiler."""
    return Kernel(FOR_THROUGHPUT + FOR_LATENCY, function, static_argnames, on_host=False)


def latency_jit(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Compile a search that is called thousands of times."""
    return Kernel(FOR_LATENCY, function, static_argnames, on_host=False)


def interpreted(function: Callable[..., R], static_argnames: tuple[str, ...] = ()) -> Kernel[R]:
    """Interpret a single analysis, which would take far longer to compile than to run."""
    return Kernel(FOR_LATENCY, function, static_argnames, on_host=True)


def by_back_end(cpu: T, accelerator: T, devices: Sequence[jax.Device] | None = None) -> T:
    """The setting for the hardware that will do the work."""
    return cpu if (devices[0].platform if devices else jax.default_backend()) == "cpu" else accelerator
