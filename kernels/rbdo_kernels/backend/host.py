"""Calling a JAX function through the interpreter, from eager code or under a plain ``jax.grad``."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, mlir
from jax.tree_util import PyTreeDef

from rbdo_kernels.aliases import Arrays, Axes, Forms, Mask, R, Shaped, Tangents, Value
from rbdo_kernels.interpreter.plan import plan_of
from rbdo_kernels.tracing.context import tracing_for
from rbdo_kernels.tracing.equations import reached
from rbdo_kernels.tracing.program import forms_of
from rbdo_kernels.tracing.traits import Traits
from rbdo_kernels.tracing.versions import Closed, aval_of, bare, define_batching

_Choices = tuple[tuple[str, object], ...]

# XLA copies a NumPy array at each call unless it is aligned as its own are.
_WORTH_ALIGNING = 4096


@functools.lru_cache(maxsize=1024)
def traits_in(structure: PyTreeDef) -> Traits:
    """The traits of all the graphs in the static part of a tree."""
    data = (structure.node_data() or [None])[-1]
    own = [item.traits for item in data if hasattr(type(item), "traits")] if isinstance(data, tuple) else []
    parts = [*own, *map(traits_in.__wrapped__, structure.children())]
    bulky = next((part for part in parts if part.bulky), Traits())
    return functools.reduce(Traits.plus, parts, Traits())._replace(size=bulky.size)


def _is_real(form: Shaped) -> bool:
    return bool(jnp.issubdtype(form.dtype, jnp.inexact))


class HostFunction:
    """A function from arrays to a tree, traced on first use."""

    def __init__(self, function: Callable[..., object], forms: Sequence[Shaped]) -> None:
        self._function = function
        self.forms = [jax.ShapeDtypeStruct(form.shape, form.dtype) for form in forms]
        self._tangents: dict[Mask, _Tangent] = {}

    @functools.cached_property
    def _traced(self) -> tuple[Closed, PyTreeDef]:
        with jax.core.eval_context(), tracing_for(host=True):
            closed, shapes = jax.make_jaxpr(self._function, return_shape=True)(*self.forms)
            plan_of(closed)
        return closed, jax.tree.structure(shapes)

    @property
    def outputs(self) -> list[ShapedArray]:
        return [*map(aval_of, bare(self._traced[0]).outvars)]

    def staged(self, *operands: Array) -> list[Array]:
        """Its outputs as JAX computes them."""
        return core.jaxpr_as_fun(self._traced[0])(*operands)

    def run(self, *operands: Value) -> list[np.ndarray]:
        """Its outputs as the interpreter computes them."""
        with jax.disable_jit(False), np.errstate(all="ignore"):  # an executable refuses to run without jit
            return plan_of(self._traced[0])(*map(_to_host, operands))

    def moved_by(self, moving: Mask) -> Mask:
        """Which outputs have a tangent."""
        moved = reached(bare(self._traced[0]), moving)
        return tuple(moves and _is_real(form) for moves, form in zip(moved, self.outputs, strict=True))

    def restricted(self, operands: Arrays, moving: Mask, wanted: Mask) -> Callable[..., list[Array]]:
        """Some outputs as a function of some operands."""

        def function(*moved: Array) -> list[Array]:
            new = iter(moved)
            full = [next(new) if moves else old for old, moves in zip(operands, moving, strict=True)]
            return [*itertools.compress(self.staged(*full), wanted)]

        return function

    def tangent(self, moving: Mask) -> "_Tangent":
        if moving not in self._tangents:
            self._tangents[moving] = _Tangent(self, moving)
        return self._tangents[moving]


class _Tangent(HostFunction):
    """From a function's operands and the tangents of the moving ones, those of its outputs."""

    def __init__(self, base: HostFunction, moving: Mask) -> None:
        self.base, self.moving, self.moved, count = base, moving, base.moved_by(moving), len(moving)
        self._transposes: dict[Mask, HostFunction] = {}

        def push(*operands: Array) -> list[Array]:
            at = tuple(itertools.compress(operands, moving))
            return jax.jvp(base.restricted(operands[:count], moving, self.moved), at, operands[count:])[1]

        super().__init__(push, [*base.forms, *itertools.compress(base.forms, moving)])

    @property
    def outputs(self) -> list[ShapedArray]:
        return [*itertools.compress(self.base.outputs, self.moved)]  # known without tracing any rule

    def transposed(self, given: Mask) -> HostFunction:
        """From the operands and the ``given`` cotangents, those of the moving operands."""
        base, flags, count = self.base, iter(given), len(self.moving)
        wanted = tuple(moved and next(flags) for moved in self.moved)

        def pull(*operands: Array) -> tuple[Array, ...]:
            function = base.restricted(operands[:count], self.moving, wanted)
            return jax.vjp(function, *itertools.compress(operands, self.moving))[1]([*operands[count:]])

        if given not in self._transposes:
            forms: list[Shaped] = [*base.forms, *itertools.compress(base.outputs, wanted)]
            self._transposes[given] = HostFunction(pull, forms)
        return self._transposes[given]


def _to_host(value: Value) -> Value:
    if isinstance(value, np.generic) or not isinstance(value.dtype, np.dtype):
        return value
    if isinstance(value, np.ndarray) and value.size >= _WORTH_ALIGNING and value.ctypes.data % 64:
        value = jax.device_put(value)
    return np.asarray(value)[()]


def _jvp(operands: Arrays, tangents: Tangents, *, function: HostFunction) -> tuple[Arrays, Tangents]:
    moving = tuple(type(tangent) is not ad.Zero for tangent in tangents)
    results, linear = _host_call.bind(*operands, function=function), function.tangent(moving)
    dots = iter(_host_call.bind(*operands, *itertools.compress(tangents, moving), function=linear))
    return results, [
        next(dots) if moved else ad.Zero(form.to_tangent_aval())
        for moved, form in zip(linear.moved, function.outputs, strict=True)
    ]


def _transposed(cotangents: Tangents, *operands: Array, function: _Tangent) -> Sequence[Array | None]:
    given, count = tuple(type(bar) is not ad.Zero for bar in cotangents), len(function.moving)
    if not any(given):
        return [None] * len(operands)
    known = *operands[:count], *itertools.compress(cotangents, given)
    bars = zip(operands[count:], _host_call.bind(*known, function=function.transposed(given)), strict=True)
    return [None] * count + [bar if ad.is_undefined_primal(dot) else None for dot, bar in bars]


def _batched(operands: Arrays, axes: Axes, *, function: HostFunction) -> tuple[Arrays, Axes]:
    results = jax.vmap(jax.jit(function.staged), tuple(axes))(*operands)
    return results, [0] * len(results)


_host_call = core.Primitive("host_call")
_host_call.multiple_results = True
_host_call.def_impl(lambda *operands, function: jax.device_put(function.run(*operands)))
_host_call.def_abstract_eval(lambda *_, function: [ShapedArray(f.shape, f.dtype) for f in function.outputs])
mlir.register_lowering(_host_call, mlir.lower_fun(lambda *operands, function: function.staged(*operands)))
ad.primitive_jvps[_host_call], ad.primitive_transposes[_host_call] = _jvp, _transposed
define_batching(_host_call, _batched)

# It does nothing, and gives a tracer only if operations are being recorded for later.
_probe = core.Primitive("staging_probe")
_probe.def_impl(lambda: np.False_)
_probe.def_abstract_eval(lambda: ShapedArray((), np.bool_))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: jnp.array(False), multiple_results=False))


def runs_at_once(tree: object) -> bool:
    """Whether all the values are known and operations run at once, as under ``grad`` with no ``jit``."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    known = all(tracer.to_concrete_value() is not None for tracer in tracers)
    return known and not isinstance(_probe.bind(), jax.core.Tracer)


@functools.lru_cache(maxsize=512)
def _flat(function: Callable[..., R], structure: PyTreeDef, forms: Forms, choices: _Choices) -> HostFunction:
    shapes = [jax.ShapeDtypeStruct(*form) for form in forms]
    return HostFunction(lambda *leaves: function(*structure.unflatten(leaves), **dict(choices)), shapes)


def call(
    function: Callable[..., R], leaves: list[Value], structure: PyTreeDef, choices: dict[str, object]
) -> R:
    """``function(*args, **choices)`` for flattened arguments."""
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf)[()] for leaf in leaves]
    flat = _flat(function, structure, forms_of(leaves), tuple(choices.items()))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        results = _host_call.bind(*leaves, function=flat)
    else:
        with jax.core.eval_context():
            results = flat.run(*leaves)
    return flat._traced[1].unflatten(results)
