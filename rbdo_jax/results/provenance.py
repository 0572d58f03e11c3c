"""The provenance of a result: the call and the library versions that produced it.

It is kept beside the result and not in it, so that the results of any two calls have the same tree structure.
"""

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
    arguments: dict[str, Json]
    versions: dict[str, str] | None = None
    labels: Labels = None

    def as_data(self) -> dict[str, Any]:
        options = dict(self.arguments)
        key, design = options.pop("key", None), options.pop("design", None)
        call = {"analysis": self.analysis, "key": key, "design": design, "options": options}
        return call | {"versions": dict(self.versions or installed_versions())}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], labels: Labels) -> "Origin":
        arguments = {**data["options"], "key": data["key"], "design": data["design"]}
        return cls(data["analysis"], arguments, data["versions"], labels)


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

    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    return {"python": platform.python_version()} | {package: version(package) for package in _PACKAGES}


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
        kept = {k: v for k, v in arguments.items() if k not in _NOT_OPTIONS}
        set_origin(result, Origin(name, kept, labels=labels))
