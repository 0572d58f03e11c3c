"""A record of the Python state that a function can read: its closure, globals and attributes.

Reusing a trace after a global has changed gives the answer to the old question. Comparing snapshots
tells when a trace still holds. Whatever cannot be followed counts as changed.
"""

import functools
import inspect
import sys
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "equinox", "rbdo_jax", "rbdo_kernels"}
_LIBRARIES |= sys.stdlib_module_names
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
# Beyond these, tracing again is about as cheap as looking.
_MAX_OBJECTS = 2000
_MAX_BYTES = 2**20


class _Opaque(Exception):
    pass


class Snapshot:
    """The state that is reachable from ``root``, one entry for each variable."""

    def __init__(self, root: Any) -> None:
        self._entries: dict[Any, Any] = {}
        self._seen: dict[int, Any] = {}  # also keeps the objects alive, so that their ids stay theirs
        self._budget = _MAX_OBJECTS
        try:
            self._entries[None] = self._token(root)
            self._complete = True
        except (_Opaque, RecursionError):
            self._complete = False

    def forget_changes(self, later: "Snapshot") -> None:
        """Stop watching what the function itself writes, such as a counter of its calls."""
        self._complete &= later._complete
        self._entries = {k: v for k, v in self._entries.items() if later._entries.get(k) == v}

    def holds_in(self, later: "Snapshot") -> bool:
        """Whether every watched variable certainly has the same value in ``later``."""
        return self._complete and later._complete and self._entries.items() <= later._entries.items()

    def _token(self, value: Any) -> Any:
        self._budget -= 1
        if self._budget < 0 or isinstance(value, jax.core.Tracer):
            raise _Opaque
        if isinstance(value, _ATOMS):
            return type(value), value
        if isinstance(value, np.ndarray):
            if value.nbytes > _MAX_BYTES or value.dtype.hasobject:
                raise _Opaque
            return value.shape, value.dtype, value.tobytes()
        if isinstance(value, list | tuple | set | frozenset):
            return type(value), *map(self._token, value)
        if isinstance(value, types.MethodType):
            return self._token((value.__self__, value.__func__))
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self._token((value.node_data(), value.children()))
        if id(value) not in self._seen:
            self._seen[id(value)] = value
            self._record(value, _variables(value))
        return id(value)

    def _record(self, owner: Any, variables: Iterable[tuple[Any, Any]]) -> None:
        for name, value in variables:
            self._entries[id(owner), name] = self._token(value)


def _in_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _variables(value: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, types.FunctionType):
        return _function_variables(value)
    if isinstance(value, dict):
        return [*value.items(), (dict, tuple(value))]
    if isinstance(value, functools.partial):
        return enumerate([value.func, value.args, value.keywords])
    if isinstance(value, property):
        return enumerate([value.fget])
    if isinstance(value, staticmethod | classmethod):
        return enumerate([value.__func__])
    if isinstance(value, type):
        return () if _in_library(value.__module__) else _class_variables(value)
    if isinstance(value, types.ModuleType):
        if _in_library(value.__name__):
            return ()
        raise _Opaque
    if isinstance(value, types.BuiltinFunctionType):
        return enumerate([value.__self__])
    if isinstance(value, jax.Array | np.ufunc | inspect.Signature) or type(value) is object:
        return ()
    if _in_library(type(value).__module__) and hasattr(value, "_watched"):
        return [("_watched", value._watched())]
    if callable(value) and _in_library(vars(value).get("__module__") if hasattr(value, "__dict__") else None):
        return ()
    if hasattr(value, "__dict__") and not getattr(value, "__slots__", ()):
        return [*vars(value).items(), (type, type(value))]
    raise _Opaque


def _class_variables(cls: type) -> Iterable[tuple[Any, Any]]:
    yield type, cls.__bases__
    for name, member in vars(cls).items():
        if name in ("__call__", "__getattr__", "__getitem__") or not name.startswith(("__", "_abc_")):
            yield name, member


def _function_variables(function: types.FunctionType) -> Iterable[tuple[Any, Any]]:
    yield "<defaults>", (function.__defaults__, function.__kwdefaults__)
    yield from vars(function).items()
    variables = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables.append((name, cell.cell_contents))
        except ValueError:  # the enclosing function has not assigned it
            continue
    names = _names(function.__code__)
    if not _in_library(function.__globals__.get("__name__")):
        variables += [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    for name, value in variables:
        if isinstance(value, types.ModuleType) and not _in_library(value.__name__):
            yield from (((name, member), vars(value)[member]) for member in names if member in vars(value))
        else:
            yield name, value


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> frozenset[str]:
    nested = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(*nested)
