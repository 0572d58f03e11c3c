"""A float64 function, evaluated in float32."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike

from rbdo_kernels.aliases import R, T, Value
from rbdo_kernels.tracing.equations import alone, walk
from rbdo_kernels.tracing.versions import Code, aval_of, bare, callee, constants_of, is_abbreviation

_STAND_INS = {"quick_exp": jnp.exp}
_DTYPE_PARAMETERS = "new_dtype", "dtype", "preferred_element_type"
# With JAX's own loops and solves, which hold code of their own, these stay in float64: an iteration may
# never reach its tolerance in float32, and a callback expects its type.
_EXACT = {"bitcast_convert_type", "pure_callback", "io_callback", "ffi_call"}


def _cast(value: Value, dtype: DTypeLike) -> Value:
    return jnp.asarray(value, dtype) if jnp.issubdtype(jnp.result_type(value), jnp.floating) else value


def _single(values: Sequence[Value]) -> list[Value]:
    return [_cast(value, jnp.float32) for value in values]


def _reads_bits(jaxpr: core.Jaxpr) -> bool:
    """Whether it is a special function that takes float64 numbers apart."""
    return any(eqn.primitive.name == "bitcast_convert_type" for eqn in jaxpr.eqns)


def _stays_exact(eqn: core.JaxprEqn) -> bool:
    holds_code = is_abbreviation(eqn) or any(True for _ in core.jaxprs_in_params(eqn.params))
    forms = map(aval_of, (*eqn.invars, *eqn.outvars))
    is_complex = any(jnp.issubdtype(form.dtype, jnp.complexfloating) for form in forms)
    return holds_code or is_complex or eqn.primitive.name in _EXACT


def _apply(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, values: list[Value]) -> Sequence[Value]:
    name, parameters, values = eqn.primitive.name, dict(eqn.params), _single(values)
    if name == "jit" and parameters["name"] in _STAND_INS:
        return [_STAND_INS[parameters["name"]](*values)]
    if (called := callee(eqn)) is not None and not _reads_bits(bare(called)):
        return _run(called, values)
    if _stays_exact(eqn):
        return alone(jaxpr, eqn)(*map(_cast, values, (aval_of(atom).dtype for atom in eqn.invars)))
    for key in _DTYPE_PARAMETERS:
        if parameters.get(key) == np.float64:
            parameters[key] = np.dtype(np.float32)
    if name == "dot_general":  # a GPU would otherwise round the factors to ten bits
        parameters["precision"] = (jax.lax.Precision.HIGHEST,) * 2
    results = eqn.primitive.bind(*values, **parameters)
    return results if eqn.primitive.multiple_results else [results]


def _run(closed: Code, arguments: list[Value]) -> list[Value]:
    jaxpr, inputs = bare(closed), [*constants_of(closed), *arguments]
    return _single(walk(jaxpr, inputs, lambda atom: atom.val, functools.partial(_apply, jaxpr)))


def in_float32(function: Callable[[T], R], argument: T) -> R:
    """``function(argument)`` with its constants and arithmetic in float32. Not differentiable."""
    forms = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jnp.float64), argument)
    closed, shapes = jax.make_jaxpr(lambda value: function(value), return_shape=True)(forms)
    with np.errstate(over="ignore"):
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(closed, jax.tree.leaves(argument)))
