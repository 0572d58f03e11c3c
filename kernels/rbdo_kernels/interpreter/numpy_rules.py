"""JAX's primitives in NumPy.

Where NumPy and XLA differ, as in dividing integers, these rules follow XLA. No rule changes its arguments.
"""

import functools
import importlib
import math
import operator
from collections.abc import Callable
from operator import methodcaller

import numpy as np
from jax.extend.core import JaxprEqn

from rbdo_kernels.interpreter import indexing, linear_algebra
from rbdo_kernels.interpreter.rule import Rule, RuleMaker, operand_of, result_of

# Up to this size a copy is quicker than a view, and a Python loop than importing SciPy.
_TINY = 256


def same(x: np.ndarray) -> np.ndarray:
    """The rule of a primitive that changes no number."""
    return x


def _is_integer(eqn: JaxprEqn) -> bool:
    return bool(result_of(eqn).dtype.kind in "iu")


def _divide_integers(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(b == 0, ~np.zeros((), a.dtype), (a - np.fmod(a, b)) // b)[()]


def _remainder_of_integers(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.where(b == 0, a, np.fmod(a, b)))[()]


def _extreme(pick: np.ufunc, beats: Callable[[np.ndarray, np.ndarray], object]) -> RuleMaker:
    return lambda eqn: pick if result_of(eqn).shape else lambda a, b: a if beats(a, b) or a != a else b


def _select(eqn: JaxprEqn) -> Rule:
    if not operand_of(eqn).shape:
        if len(eqn.invars) == 3:
            return lambda which, no, yes: yes if which else no
        return lambda which, *cases: cases[min(max(int(which), 0), len(cases) - 1)]
    if len(eqn.invars) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.take_along_axis(np.stack(cases), which[None], 0)[0]


def _convert(eqn: JaxprEqn) -> Rule:
    old, new = operand_of(eqn).dtype, result_of(eqn).dtype
    if old == new:
        return same
    if old.kind == "f" and new.kind in "iu":
        limits = np.iinfo(new)

        def saturated(x: np.ndarray) -> np.ndarray:
            inside = np.where((x > limits.min) & (x < limits.max), x, 0).astype(new)
            return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, inside))[()]

        return saturated
    if old.kind == "c" and new.kind != "c":
        return lambda x: x.real.astype(new)
    return methodcaller("astype", new) if result_of(eqn).shape else new.type


def _broadcast(eqn: JaxprEqn) -> Rule:
    out, given = result_of(eqn), operand_of(eqn)
    sizes = dict(zip(eqn.params["broadcast_dimensions"], given.shape, strict=True))
    aligned, shape, dtype = tuple(sizes.get(axis, 1) for axis in range(out.ndim)), out.shape, out.dtype
    if aligned == shape:
        return _reshape(eqn)
    if out.size > _TINY:
        return lambda x: np.broadcast_to(x.reshape(aligned), shape)

    def filled(x: np.ndarray) -> np.ndarray:
        result = np.empty(shape, dtype)
        result[...] = x.reshape(aligned) if sizes else x
        return result

    return filled


def _reshape(eqn: JaxprEqn) -> Rule:
    shape, order = result_of(eqn).shape, eqn.params.get("dimensions")
    if eqn.primitive.name == "reshape" and order is not None:
        return lambda x: x.transpose(order).reshape(shape)
    if shape == operand_of(eqn).shape:
        return same
    # A scalar is far quicker in arithmetic than an array with no axes.
    return methodcaller("reshape", shape) if shape else operator.itemgetter((0,) * operand_of(eqn).ndim)


def _slice(eqn: JaxprEqn) -> Rule:
    starts, stops = eqn.params["start_indices"], eqn.params["limit_indices"]
    return operator.itemgetter(tuple(map(slice, starts, stops, eqn.params["strides"] or [1] * len(starts))))


def _iota(eqn: JaxprEqn) -> Rule:
    out, axis = result_of(eqn), eqn.params["dimension"]
    aligned = [-1 if other == axis else 1 for other in range(out.ndim)]
    return lambda: np.broadcast_to(np.arange(out.shape[axis], dtype=out.dtype).reshape(aligned), out.shape)


def _reduction(function: np.ufunc) -> RuleMaker:
    def rule(eqn: JaxprEqn) -> Rule | None:
        axes, dtype, reduce = tuple(eqn.params["axes"]), result_of(eqn).dtype, function.reduce
        if function.identity is None and not operand_of(eqn).size:
            return None
        return lambda x: reduce(x, axes, dtype)

    return rule


def _running(function: np.ufunc) -> RuleMaker:
    def rule(eqn: JaxprEqn) -> Rule:
        axis, dtype = eqn.params["axis"], result_of(eqn).dtype
        turn = functools.partial(np.flip, axis=axis) if eqn.params["reverse"] else same
        return lambda x: turn(function.accumulate(turn(x), axis, dtype))

    return rule


def _position(name: str) -> RuleMaker:
    return lambda eqn: lambda x: getattr(x, name)(eqn.params["axes"][0]).astype(result_of(eqn).dtype)


def _sort(eqn: JaxprEqn) -> Rule:
    axis, keys = eqn.params["dimension"], eqn.params["num_keys"]

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        if len(arrays) == 1:
            return [np.sort(arrays[0], axis)]
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return run


def _shift_right(kind: str) -> RuleMaker:
    def rule(eqn: JaxprEqn) -> Rule:
        own = result_of(eqn).dtype
        raw = np.dtype(f"{kind}{own.itemsize}")
        return operator.rshift if own == raw else lambda a, b: (a.view(raw) >> b.view(raw)).view(own)

    return rule


def _bitcast(eqn: JaxprEqn) -> Rule | None:
    dtype = result_of(eqn).dtype
    return methodcaller("view", dtype) if dtype.itemsize == operand_of(eqn).dtype.itemsize else None


def _round(eqn: JaxprEqn) -> Rule:
    if eqn.params["rounding_method"] == 1:  # to the nearest even number
        return np.rint
    return lambda x: np.trunc(x) + np.copysign(abs(x - np.trunc(x)) >= 0.5, x)


def _integer_power(eqn: JaxprEqn) -> Rule:
    power = eqn.params["y"]
    return {2: lambda x: x * x, -1: lambda x: 1 / x}.get(power, lambda x: x**power)


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda total, term: total * x + term, coefficients[-2::-1], coefficients[-1])


def _special(name: str, own: Callable[[float], float] | None = None) -> RuleMaker:
    def rule(eqn: JaxprEqn) -> Rule:
        out = result_of(eqn)
        if own is None or out.size > _TINY:
            return getattr(importlib.import_module("scipy.special"), name)
        if not out.shape:
            return lambda x: out.dtype.type(own(x))
        return lambda x: np.array([*map(own, x.ravel().tolist())], out.dtype).reshape(out.shape)

    return rule


def _log_gamma(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):
        return math.inf


_OPERATORS = "add", "sub", "mul", "neg", "abs", "eq", "ne", "lt", "le", "gt", "ge", "xor"
_UFUNCS = "exp exp2 expm1 log log2 log1p sqrt cbrt sin cos tan sinh cosh tanh floor ceil sign nextafter conj"
_FIXED: dict[str, Rule] = {
    **{name: getattr(operator, name) for name in _OPERATORS},
    **{name: getattr(np, name) for name in (*_UFUNCS.split(), "real", "imag")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    **dict.fromkeys(("copy", "copy_p", "stop_gradient"), same),
    "le_to": lambda a, b: (a <= b) | (b != b),  # in the order of a sort, which puts NaN last
    "lt_to": lambda a, b: (a < b) | ((b != b) & (a == a)),
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "is_finite": np.isfinite,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "polynomial": _polynomial,
    "optimization_barrier": lambda *values: values,
    "device_put": lambda *values: values,
}

RULES: dict[str, RuleMaker] = {
    **{name: lambda _, function=function: function for name, function in _FIXED.items()},  # type: ignore[misc]
    "div": lambda eqn: _divide_integers if _is_integer(eqn) else operator.truediv,
    "rem": lambda eqn: _remainder_of_integers if _is_integer(eqn) else np.fmod,
    "max": _extreme(np.maximum, operator.ge),
    "min": _extreme(np.minimum, operator.le),
    "integer_pow": _integer_power,
    "round": _round,
    "shift_right_logical": _shift_right("u"),
    "shift_right_arithmetic": _shift_right("i"),
    "erf": _special("erf", math.erf),
    "erfc": _special("erfc", math.erfc),
    "lgamma": _special("gammaln", _log_gamma),
    "erf_inv": _special("erfinv"),
    "digamma": _special("psi"),
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "iota": _iota,
    "empty": lambda eqn: lambda: np.zeros(result_of(eqn).shape, result_of(eqn).dtype),
    "transpose": lambda eqn: methodcaller("transpose", eqn.params["permutation"]),
    "rev": lambda eqn: lambda x: np.flip(x, eqn.params["dimensions"]),
    "tile": lambda eqn: lambda x: np.tile(x, eqn.params["reps"]),
    "concatenate": lambda eqn: lambda *parts: np.concatenate(parts, eqn.params["dimension"]),
    "stack": lambda eqn: (
        lambda *parts: np.stack(parts, axis) if (axis := eqn.params["axis"]) else np.array(parts)
    ),
    "unstack": lambda eqn: lambda x: np.moveaxis(x, axis, 0) if (axis := eqn.params["axis"]) else x,
    "split": lambda eqn: lambda x: np.split(x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]),
    "pad": indexing.pad,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    **{f"scatter{kind}": indexing.scatter for kind in ("", "-add", "-sub", "-mul", "-min", "-max")},
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "argmax": _position("argmax"),
    "argmin": _position("argmin"),
    "sort": _sort,
    **linear_algebra.RULES,
}
