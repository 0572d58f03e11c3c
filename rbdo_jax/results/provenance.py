"""The provenance of a result: the call and the library versions that produced it.

It is kept beside the result and not in it, so that the results of any two calls have the same tree structure.
"""

import contextlib
import functools
import inspect
import platform
import weakref
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any, NamedTuple

from rbdo_jax.aliases import Json
from rbdo_jax.results.json_values import plain
from rbdo_jax.results.pandas_index import Labels

_NOT_OPTIONS = {"model", "problem", "throw"}
_PACKAGES = "rbdo-jax", "jax", "jaxlib", "numpy", "scipy", "optax"


class Origin(NamedTuple):
    """``versions`` is ``None`` for those of this process. ``labels`` is the index of a swept DataFrame."""

    analysis: str
    key: Json
    design: Json
    options: dict[str, Json]
    versions: dict[str, str] | None = None
    labels: Labels = None

    def as_data(self) -> dict[str, Any]:
        call = {"analysis": self.analysis, "key": self.key, "design": self.design}
        return call | {"options": dict(self.options), "versions": dict(self.versions or installed_versions())}


_origins: weakref.WeakKeyDictionary[object, Origin] = weakref.WeakKeyDictionary()
origin_of, set_origin = _origins.get, _origins.__setitem__


class HasOrigin:
    @property
    def origin(self) -> dict[str, Any] | None:
        """The ``analysis``, ``key``, ``design``, ``options`` and library ``versions`` that produced this.

        It is ``None`` for what comes out of ``jit``, ``vmap`` or ``grad``, and for a part of a result.
        """
        origin = origin_of(self)
        return origin.as_data() if origin else None


@functools.cache
def installed_versions() -> dict[str, str]:
    """The versions of the packages on which results depend."""
    versions = {"python": platform.python_version()} | dict.fromkeys(_PACKAGES, "unknown")
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def defaults_of(function: Callable[..., object]) -> dict[str, Json]:
    """The function's parameters in order, with their defaults as plain data."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return {p.name: None if p.default is p.empty else plain(p.default) for p in named}


def record(
    result: object, name: str, defaults: dict[str, Json], given: Mapping[str, object], labels: Labels = None
) -> None:
    """Record the call that gave a result. The arguments are copied, since the caller may change them."""
    if isinstance(result, HasOrigin):
        arguments = defaults | {k: plain(v) for k, v in given.items() if k not in _NOT_OPTIONS}
        options = {k: v for k, v in arguments.items() if k not in {*_NOT_OPTIONS, "key", "design"}}
        set_origin(result, Origin(name, arguments.get("key"), arguments.get("design"), options, None, labels))
