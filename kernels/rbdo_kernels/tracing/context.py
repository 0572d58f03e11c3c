"""Where the caller runs: in eager code, in a trace for the NumPy interpreter, or in a trace for XLA."""

import contextlib
import gc
from collections.abc import Iterator

import jax
from jax.extend import core

# The names of the functions that ``throughput_jit`` compiles. A trace that calls one is meant for XLA.
LOOPS_OVER_SAMPLES: set[str] = set()
# This is part of the key of JAX's caches, so a function has one trace for the host and one for XLA.
_for_host = jax.make_user_context(False)

with core.take_current_trace(), jax.core.eval_context():
    _NO_TRANSFORMATION = core.get_opaque_trace_state()


def is_eager_code() -> bool:
    """Whether the caller runs outside ``jit``, ``vmap``, ``grad`` and every other transformation."""
    return bool(core.get_opaque_trace_state() == _NO_TRANSFORMATION)


def is_for_host() -> bool:
    """Whether the function that is being traced will be interpreted."""
    return bool(_for_host.value)


@contextlib.contextmanager
def tracing_for(host: bool) -> Iterator[None]:
    """Trace for the interpreter, or for XLA. The choice affects only speed, since either runs both traces."""
    collects = gc.isenabled()
    gc.disable()  # tracing makes many objects and frees few, so a quarter of its time would go here
    try:
        with _for_host(host):
            yield
    finally:
        if collects:
            gc.enable()
