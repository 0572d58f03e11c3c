"""Users' functions: holding them in a pytree, calling them, and explaining their mistakes."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from rbdo_jax.aliases import Design
from rbdo_jax.checks import ModelError, unknown_name
from rbdo_kernels.tracing.fingerprint import Identical
from rbdo_kernels.tracing.pytree import Struct, static

_Leaf = jax.Array | np.ndarray | np.floating
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)

# The first entry that matches applies; the last one is the base class of others.
_TRACING_ADVICE = {
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `while`, `and`, `or`, `min` or `max` on a traced value. "
        "Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum"
    ),
    jax.errors.TracerArrayConversionError: (
        "passes a traced value to NumPy or SciPy. Use jax.numpy instead: jnp.sqrt for np.sqrt, and so on"
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a count or a list index. Fix that number outside the function"
    ),
    jax.errors.ConcretizationTypeError: (
        "turns a traced value into a Python number, as the `math` module and float() do. "
        "Use jax.numpy instead: jnp.sqrt for math.sqrt, and so on"
    ),
}


class Callback(Struct):
    """A user's function. If it is itself a pytree, such as a neural network, its arrays are leaves."""

    arrays: list[_Leaf]
    structure: jax.tree_util.PyTreeDef = static()
    others: tuple[Identical | None, ...] = static()

    def __init__(self, function: Callable[..., object]) -> None:
        leaves, structure = jax.tree.flatten(function)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _Leaf)]
        others = tuple(None if isinstance(leaf, _Leaf) else Identical(leaf) for leaf in leaves)
        self._set(arrays=arrays, structure=structure, others=others)

    @property
    def function(self) -> Callable[..., Any]:
        arrays = iter(self.arrays)
        return self.structure.unflatten([other.value if other else next(arrays) for other in self.others])


def as_given(held: object) -> Any:
    """A field that holds either a function or plain data, as the user gave it."""
    if isinstance(held, Callback):
        return held.function
    return {key: as_given(value) for key, value in held.items()} if isinstance(held, dict) else held


def positional_parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """The parameters that can be given by position, as far as they can be seen."""
    try:
        return [p for p in inspect.signature(function).parameters.values() if p.kind in _POSITIONAL]
    except (TypeError, ValueError):
        return []


def takes_design(limit_state: Callable[..., object], design: object) -> bool:
    """Whether to call ``limit_state(x, design)`` rather than ``limit_state(x)``."""
    parameters = positional_parameters(limit_state)
    if len(parameters) < 2:
        return not parameters and design is not None
    second = parameters[1]
    if second.default is second.empty:
        return True
    # A default may only be Python's way to capture a value, as in `lambda x, k=k: ...`.
    meant = second.name in ("d", "design") or second.default is None or isinstance(second.default, Mapping)
    return meant and design is not None


@contextlib.contextmanager
def explained(role: str, design: Design, inputs: Mapping[str, object] | None = None) -> Iterator[None]:
    """Turn the usual mistakes in a user's function into a ``ModelError`` that says what to change."""
    try:
        yield
    except tuple(_TRACING_ADVICE) as error:
        advice = next(text for kind, text in _TRACING_ADVICE.items() if isinstance(error, kind))
        raise ModelError(f"{role} {advice} (import jax.numpy as jnp).{_place(error)}") from error
    except KeyError as error:
        names = [*(inputs or ()), *(design if isinstance(design, Mapping) else ())]
        kind = "input or design variable" if inputs else "design variable"
        missing = unknown_name(error.args[0] if error.args else None, names, kind)
        raise ModelError(f"{role} asks for a name that it was not given. {missing}{_place(error)}") from error
    except (TypeError, AttributeError) as error:
        if design is None and "NoneType" in str(error):
            raise ModelError(
                f"{role} uses the design, but none was given. Pass it after the model."
            ) from error
        if inputs and "dict" in str(error):
            example = f"x[{next(iter(inputs))!r}]"
            raise ModelError(f"{role} gets all inputs as one dict: write {example}. ({error}.)") from error
        raise


def _place(error: BaseException) -> str:
    """The innermost line of the user's own code in the traceback."""
    place, frame = "", error.__traceback__
    while frame:
        package = frame.tb_frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("jax", "numpy", "scipy", "rbdo_jax", "rbdo_kernels", "contextlib"):
            place = f" See {frame.tb_frame.f_code.co_filename}, line {frame.tb_lineno}."
        frame = frame.tb_next
    return place
