"""Checks of the user's arguments, and the error that they raise.

A known value that breaks a rule raises ``ModelError``. A traced value cannot raise, so it becomes NaN, and
the analysis reports that in its status.
"""

import difflib
import functools
import inspect
import reprlib
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbdo_jax.aliases import Numeric, Real
from rbdo_kernels.tracing.pytree import is_traced

T = TypeVar("T")
N = TypeVar("N", bound=Numeric)


class ModelError(ValueError):
    """A model, design or option cannot be used as given. The message says what to change."""


def require_x64() -> None:
    """Refuse to work in 32-bit mode."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ModelError(
            "JAX's 64-bit mode is off, and rbdo_jax needs it: float32 cannot resolve small failure "
            "probabilities or locate a design point. Unset JAX_ENABLE_X64, or call "
            'jax.config.update("jax_enable_x64", True).'
        )


def naming_its_keywords(init: Callable[..., None]) -> Callable[..., None]:
    """Make a keyword-only ``__init__`` list its keywords when it is given positional arguments."""
    _, *parameters = inspect.signature(init).parameters.values()
    if any(parameter.kind is not parameter.KEYWORD_ONLY for parameter in parameters):
        return init
    names = ", ".join(f"{parameter.name}=" for parameter in parameters)

    @functools.wraps(init)
    def checked(self: object, *unnamed: object, **named: object) -> None:
        if unnamed:
            raise TypeError(f"{type(self).__name__} takes its parameters by name, from: {names}")
        init(self, **named)

    return checked


def as_real(value: object, what: str) -> Real:
    """``value`` in float64. Known values stay in NumPy, where they can be checked even under ``jit``."""
    if isinstance(value, float | int):
        return np.float64(value)
    traced = is_traced(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{what} must be a real number or an array of them, but is {reprlib.repr(value)}.")
    return array.astype(np.float64) if traced else array.astype(np.float64)[()]


def namespace(*values: object) -> ModuleType:
    """NumPy if all the values are known, else ``jax.numpy``."""
    return jnp if is_traced(values) else np


def require(value: N, holds: ArrayLike, rule: str) -> N | Array:
    """Return ``value`` if the rule holds.

    If it does not, raise; or, where that is not known until run time, turn the value into NaN.
    """
    if is_traced(holds):
        return value * jnp.where(holds, 1.0, jnp.nan)
    if np.all(holds):
        return value
    if is_traced(value):
        raise ModelError(f"{rule}.")
    shown, broken = np.broadcast_arrays(value, ~np.asarray(holds))
    place = f" at index {', '.join(map(str, np.argwhere(broken)[0]))}" if shown.ndim else ""
    raise ModelError(f"{rule}, but is {shown[broken][0]:g}{place}.")


def finite(value: object, what: str) -> Real:
    """A checked finite number or array."""
    value = as_real(value, what)
    return require(value, namespace(value).abs(value) < np.inf, f"{what} must be finite")


def positive(value: object, what: str) -> Real:
    """A checked positive, finite number or array."""
    value = as_real(value, what)
    return require(value, (value > 0) & (value < np.inf), f"{what} must be positive and finite")


def scalar(value: object, what: str) -> Real:
    """A checked single number."""
    value = as_real(value, what)
    if value.shape:
        raise ModelError(f"{what} must be one number, but has shape {value.shape}. Use jax.vmap for several.")
    return value


def count(value: object, what: str) -> Real:
    """A checked whole number from 1 to 2**53, held exactly as a float."""
    value = scalar(value, what)
    holds = (value >= 1) & (value <= 2.0**53) & (namespace(value).floor(value) == value)
    return require(value, holds, f"{what} must be a whole number from 1 to 2**53")


def same_shape(owner: str, **parameters: ArrayLike) -> None:
    """Refuse array parameters that do not broadcast."""
    shapes = {name: np.shape(value) for name, value in parameters.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ModelError(f"{owner}: the parameters' shapes do not fit together: {listed}.") from None


def unknown_name(name: object, known: Iterable[object], kind: str) -> str:
    """The message for a name that is not among the known ones."""
    known = list(known)
    by_spelling = {str(option).lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_spelling, n=1, cutoff=0.5)
    hint = f" Did you mean {by_spelling[close[0]]!r}?" if close else ""
    listed = ", ".join(map(repr, known[:20])) + (", ..." if len(known) > 20 else "")
    return f"There is no {kind} named {name!r}.{hint} The names are: {listed or 'none'}."


def choose(option: str, name: object, choices: Mapping[str, T]) -> T:
    """The choice with the given name."""
    if not isinstance(name, str) or name not in choices:
        raise ModelError(f"{option} must be one of {', '.join(map(repr, choices))}, but is {name!r}.")
    return choices[name]
