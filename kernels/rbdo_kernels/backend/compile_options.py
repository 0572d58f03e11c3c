"""XLA's compiler options for code that must run fast, and for code that must compile fast."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

Options = tuple[tuple[str, str | int], ...]

# Other back ends ignore these.
FOR_THROUGHPUT: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    # The YNN library gets only matrix products, because its reductions are very slow on short vectors.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
# The older emitters compile a third faster, but may not vectorise. Newer versions of XLA do not have them.
HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)
FOR_LATENCY: Options = (("xla_cpu_use_fusion_emitters", False),) * HAS_OLDER_EMITTERS


@functools.cache
def accepted(wanted: Options) -> jax.stages.CompilerOptions:
    """The options that this version of XLA knows."""
    options: dict[str, Any] = dict(wanted)  # JAX's stubs omit integer values
    while options:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in options if name in str(error)]
            options = {name: value for name, value in options.items() if named and name not in named}
    return options


def compiled_soon(
    function: Callable[..., object], forms: Sequence[jax.ShapeDtypeStruct], vectorised: bool, tiny: bool
) -> jax.stages.Compiled:
    """An executable, which no change of JAX's context compiles again. ``tiny`` code is not optimised."""
    more = FOR_THROUGHPUT if vectorised else (("xla_backend_optimization_level", 0),) * tiny
    return jax.jit(function).lower(*forms).compile(accepted(more + FOR_LATENCY))
