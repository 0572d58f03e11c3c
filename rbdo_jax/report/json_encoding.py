"""Results and surrogates as two trees of JSON: their values, and the layout that gives those their types.

A layout is ``"plain"`` for ``None``, a bool, an int or text; ``"float"``; or an object with one of these:

| Key | Holds | The value is |
|---|---|---|
| ``array`` | the type, beside ``shape`` and ``kind`` | nested lists; ``"nan"``, ``"inf"``, ``"-inf"`` |
| ``list``, ``tuple`` | the items' layouts | a list |
| ``dict`` | for each item its key's value and layout, and its own layout | an object by the keys as text |
| ``class`` | a name in ``_CLASSES``, beside the layouts of its ``fields`` | an object by field |
| ``scipy`` | the name of a distribution, beside the layout of its ``parameters`` | those |

The names of these classes and of their fields, private ones too, are part of the format.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rbdo_jax
from rbdo_jax.aliases import Json
from rbdo_jax.checks import ModelError
from rbdo_jax.probability.marginals.scipy_adapter import RandomVariable, ScipyDistribution, from_scipy
from rbdo_jax.results.result import Result
from rbdo_jax.sampling.automatic.analyze import Evidence
from rbdo_jax.surrogates.gp_training import Scale, Trained
from rbdo_jax.surrogates.polynomial_basis import Basis
from rbdo_jax.surrogates.training_data import Column
from rbdo_kernels.regression.kriging import Hyper, Posterior
from rbdo_kernels.tracing.pytree import is_traced

_Numbers = jax.Array | np.ndarray | np.generic
_KINDS: dict[str, Callable[[np.ndarray], object]]
_KINDS = {"jax": jax.device_put, "numpy": np.asarray, "scalar": lambda array: array[()]}
_PUBLIC = rbdo_jax.Status, rbdo_jax.GaussianProcess, rbdo_jax.PolynomialChaos, rbdo_jax.Distribution, Result
_INNER = Basis, Column, Evidence, Hyper, Posterior, Scale, Trained
_EXPORTED = [getattr(rbdo_jax, name) for name in dir(rbdo_jax) if name[0].isupper()]
_CLASSES: dict[str, Any] = {own.__name__: own for own in _EXPORTED if issubclass(own, _PUBLIC)}
_CLASSES |= {own.__name__: own for own in _INNER}


class UnknownClass(Exception):
    """The file has a class that this version lacks."""


def _field_names(kind: Any) -> list[str]:
    return [*kind._fields] if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]


def _listed(array: np.ndarray) -> Json:
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return array.tolist()
    cells = array.astype(object)
    for text, mask in ("nan", np.isnan(array)), ("inf", array == np.inf), ("-inf", array == -np.inf):
        cells[mask] = text
    return cells.tolist()


def encode(value: object) -> tuple[Json, Json]:
    """The values and the layout."""
    kind = type(value)
    if isinstance(value, _Numbers):
        return _encode_array(value)
    if value is None or isinstance(value, int | str):
        return value, "plain"
    if isinstance(value, float):
        return _listed(np.array(value)), "float"
    if type(value) is ScipyDistribution:
        return _encode_scipy(value.host.frozen)
    if _CLASSES.get(kind.__name__) is kind:
        parts = {name: encode(getattr(value, name)) for name in _field_names(kind)}
        data, fields = ({name: part[side] for name, part in parts.items()} for side in (0, 1))
        if isinstance(value, Result):  # for those who read the file by other means
            data["converged"] = np.asarray(value.converged).tolist()
        return data, {"class": kind.__name__, "fields": fields}
    if type(value) is list or type(value) is tuple:
        items = [*map(encode, value)]
        return [data for data, _ in items], {kind.__name__: [layout for _, layout in items]}
    if isinstance(value, dict) and len({*map(str, value)}) == len(value):
        parts = {key: encode(item) for key, item in value.items()}
        entries: Json = [[*encode(key), layout] for key, (_, layout) in parts.items()]
        return {str(key): data for key, (data, _) in parts.items()}, {"dict": entries}
    raise ModelError(
        f"A {kind.__name__} cannot be saved. save takes results, fitted surrogates of built-in or SciPy "
        "distributions, and dicts and lists of those or of numbers."
    )


def _encode_array(value: _Numbers) -> tuple[Json, Json]:
    if is_traced(value):
        raise ModelError("Call save outside jit, vmap and grad, where the numbers are known.")
    kind = getattr(value.dtype, "kind", None)  # the type of a JAX key has none
    if kind not in tuple("biufU") or (kind == "f" and value.dtype.itemsize > 8):
        raise ModelError(f"An array of type {value.dtype} cannot be saved.")
    array = np.asarray(value)
    dtype = "str" if array.dtype.kind == "U" else array.dtype.name
    return _listed(array), {"array": dtype, "shape": [*array.shape], "kind": _kind_of(value)}


def _kind_of(value: object) -> str:
    return "jax" if isinstance(value, jax.Array) else "scalar" if isinstance(value, np.generic) else "numpy"


def _scipy_family(name: str) -> Any:
    from scipy import stats

    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous) else None


def _encode_scipy(frozen: Any) -> tuple[Json, Json]:
    if isinstance(frozen, RandomVariable):
        raise ModelError(
            f"The input distribution {frozen.variable} cannot be saved: SciPy gives no way to build it again "
            "from its parameters. Use a frozen family such as scipy.stats.t(5), or save the runs instead."
        )
    if type(_scipy_family(frozen.dist.name)) is not type(frozen.dist):
        raise ModelError(f"The input distribution {frozen.dist.name!r} cannot be saved: it is not SciPy's.")
    data, layout = encode((frozen.args, frozen.kwds))
    return data, {"scipy": frozen.dist.name, "parameters": layout}


def decode(data: Any, layout: Any) -> Any:
    """The inverse of ``encode``. It builds only the listed classes, and runs nothing that the file names."""
    match layout:
        case "plain":
            return data
        case "float":
            return float(data)
        case {"array": dtype, "shape": shape, "kind": kind} if np.dtype(dtype).kind in "biufU":
            return _KINDS[kind](np.array(data, dtype).reshape(shape))
        case {"list": items} | {"tuple": items}:
            values = [decode(*pair) for pair in zip(data, items, strict=True)]
            return values if "list" in layout else tuple(values)
        case {"dict": entries}:
            keyed = ((decode(key, of_key), own) for key, of_key, own in entries)
            return {key: decode(data[str(key)], own) for key, own in keyed}
        case {"scipy": name, "parameters": parameters}:
            positional, named = decode(data, parameters)
            return from_scipy(_scipy_family(name)(*positional, **named))
        case {"class": name, "fields": fields}:
            return _build(name, {field: decode(data[field], own) for field, own in fields.items()})
    raise ValueError("unknown layout")


def _with_optional_fields(name: str, fields: dict[str, object]) -> dict[str, object]:
    """An older file lacks the fields about branches. They then say that none were seen."""
    if name not in ("FormResult", "DesignPointsResult", "SensitivitiesResult") or "on_kink" in fields:
        return fields
    beta, like = np.asarray(fields["beta"]), _KINDS[_kind_of(fields["beta"])]
    if name != "DesignPointsResult":
        fields = fields | {"branch_factor": like(np.where(np.isnan(beta), np.nan, 1.0))}
    return fields | {"on_kink": like(np.zeros(beta.shape, bool))}


def _build(name: str, fields: dict[str, object]) -> object:
    fields = _with_optional_fields(name, fields)
    if (kind := _CLASSES.get(name)) is None or set(fields) != set(_field_names(kind)):
        raise UnknownClass(name)
    if issubclass(kind, tuple):
        return kind(**fields)
    value = object.__new__(kind)  # its own __init__ may take other parameters, and would round
    value._set(**{field: fields[field] for field in _field_names(kind)})
    return value
