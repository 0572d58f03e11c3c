"""Comparing jaxprs by what they compute, however often they were traced.

JAX compares nested jaxprs, callbacks and derivative rules by identity, so a function that calls an ODE
solver looks new at every trace. Whatever cannot be compared here still counts as different, which costs a
compilation and never a wrong answer.
"""

import collections
import contextlib
import enum
import functools
import hashlib
import sys
import threading
import types
import weakref
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from rbdo_kernels.tracing import equations
from rbdo_kernels.tracing.equations import CUSTOM_CALLS, ECOSYSTEM, OWN_PACKAGES, alone, package_of
from rbdo_kernels.tracing.versions import Atom, aval_of, bare, constants_of, is_code

_ATOMS = (type(None), bool, int, str, bytes, enum.Enum, np.dtype, type)
_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_DEEPEST = 40  # objects that are nested deeper are compared by identity
# How often a library's entry point may be traced for nothing before its cache is emptied.
_WASTED_TRACES = 4


class Form:
    """What a jaxpr computes. There is one for all jaxprs that compute the same, so ``is`` compares them."""

    __slots__ = ("__weakref__",)


_forms: weakref.WeakValueDictionary[Hashable, Form] = weakref.WeakValueDictionary()
_seen: weakref.WeakKeyDictionary[core.Jaxpr, Form] = weakref.WeakKeyDictionary()
_wasted: collections.Counter[str] = collections.Counter()
_lock = threading.RLock()


def form_of(jaxpr: core.Jaxpr, with_rules: bool = True) -> Form:
    """The form of its equations, with the derivative rules that users wrote. Its constants are left out."""
    if with_rules and (known := _seen.get(jaxpr)):
        return known
    labels: dict[core.Var, int] = {}

    def label(atom: Atom) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, labels.setdefault(atom, len(labels))

    inputs = len(jaxpr.constvars), *map(label, [*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (eqn.primitive, _parameters(jaxpr, eqn, with_rules), *map(label, [*eqn.invars, *eqn.outvars]))
        for eqn in jaxpr.eqns
    )
    with _lock:
        form = _forms.setdefault((inputs, steps, tuple(map(label, jaxpr.outvars))), Form())
        if with_rules:
            _seen[jaxpr] = form
    return form


def _parameters(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, with_rules: bool) -> Hashable:
    if not eqn.params:
        return ()
    name, tokens = eqn.primitive.name, _Tokens(with_rules)
    if name == "jit" and with_rules and bare(eqn.params["jaxpr"]) not in _seen:
        _limit_cache_of(eqn.params["name"])
    own = tuple((key, tokens.of(value)) for key, value in eqn.params.items() if key not in _RULE_PARAMETERS)
    if name not in CUSTOM_CALLS:
        return own
    # A library's rule follows from the function, except that custom_root's holds more of the user's.
    source = equations.source_of(eqn)
    if equations.rule_author(eqn) and not source.startswith("_custom_root "):
        return own, source
    return own, _rule(jaxpr, eqn) if with_rules else None


def _rule(jaxpr: core.Jaxpr, eqn: core.JaxprEqn) -> Hashable:
    """The first derivative as a jaxpr. It may call the function again, so rules within it are not opened."""
    function, forms = alone(jaxpr, eqn), map(aval_of, eqn.invars)
    shapes = [jax.ShapeDtypeStruct(form.shape, form.dtype) for form in forms]
    first = eqn.params["num_consts"]
    moving = [i for i in range(first, len(shapes)) if jnp.issubdtype(shapes[i].dtype, jnp.inexact)]

    def derivative(*operands: Array) -> object:
        def of_moving(values: dict[int, Array]) -> list[Array]:
            results = function(*(values.get(i, operand) for i, operand in enumerate(operands)))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        at = {i: operands[i] for i in moving}
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(of_moving, (at,), (at,))
        results, pull_back = jax.vjp(of_moving, at)
        return results, pull_back(results)

    try:
        return _Tokens(with_rules=False).of(jax.make_jaxpr(derivative)(*shapes))
    except Exception as error:  # it is reported if a derivative is ever needed
        return type(error).__name__


def _limit_cache_of(name: str) -> None:
    """Keep JAX from storing a solver's trace for each new ``lambda``, at up to 2 MB a call."""
    entries = [vars(sys.modules[package]).get(name) for package in ECOSYSTEM if package in sys.modules]
    if name == "_odeint_wrapper":
        entries = [getattr(sys.modules.get("jax.experimental.ode"), name, None)]
    for entry in (entry for entry in entries if entry is not None):
        _wasted[name] += 1
        if _wasted[name] % _WASTED_TRACES == 0:
            with contextlib.suppress(AttributeError):
                getattr(entry, "_cached", entry).clear_cache()


class Identical:
    """A key that compares by identity, since users' objects need not be hashable."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identical) and self.value is other.value


class _UserFunction:
    """A callback. Compiled code keeps calling the first one, so another must equal it as it is now."""

    def __init__(self, function: types.FunctionType) -> None:
        self.function = function

    def _state(self) -> Hashable:
        function, tokens = self.function, _Tokens(with_rules=False)
        held = [*_cells(function).values(), *(function.__defaults__ or ())]
        held += (function.__kwdefaults__ or {}).values()
        # What can change is shared with the compiled code only if it is the same object.
        fixed = (tokens.of(v) if isinstance(v, (*_ATOMS, float, np.generic)) else Identical(v) for v in held)
        return function.__code__, id(function.__globals__), *fixed

    def __hash__(self) -> int:
        return 0  # even its code can be replaced

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _UserFunction) and self._state() == other._state()


def _cells(function: types.FunctionType) -> dict[str, object]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the enclosing function has not assigned it
            cells[name] = cell.cell_contents
    return cells


def _attributes(value: object) -> dict[str, object]:
    slots = (name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ()))
    named = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return named | getattr(value, "__dict__", {})


class _Tokens:
    """Stand-ins for the parameters of an equation, which are equal only if those are interchangeable."""

    def __init__(self, with_rules: bool) -> None:
        self.with_rules = with_rules
        self.path: list[int] = []

    def of(self, value: object) -> Hashable:
        if isinstance(value, _ATOMS):
            return type(value), value
        if id(value) in self.path:
            return "cycle", self.path.index(id(value))
        if len(self.path) > _DEEPEST or isinstance(value, jax.core.Tracer):
            return Identical(value)
        self.path.append(id(value))
        try:
            return self._of_compound(value)
        finally:
            self.path.pop()

    def _of_compound(self, value: object) -> Hashable:
        if hasattr(type(value), "traits"):  # a call of one of our own primitives, which compares by value
            return value
        if isinstance(value, tuple | list):
            return type(value), *map(self.of, value)
        if isinstance(value, dict):
            return dict, *map(self.of, value.items())
        if is_code(value):
            return form_of(bare(value), self.with_rules), *map(self.of, constants_of(value))
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return value.dtype, self.of(np.asarray(jax.random.key_data(value)))
        if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
            array = np.asarray(value)
            return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self.of((value.node_data(), value.num_leaves, value.children()))
        if isinstance(value, functools.partial):
            return self.of((value.func, value.args, value.keywords))
        if isinstance(value, types.MethodType):
            return self.of((value.__func__, value.__self__))
        if isinstance(value, types.FunctionType):
            if not package_of(value.__code__.co_filename):
                return _UserFunction(value)
            # Equinox keeps the Python stack for its error messages.
            cells = {name: held for name, held in _cells(value).items() if name != "stack"}
            return value.__code__, self.of((cells, value.__defaults__, value.__kwdefaults__))
        kind: type = type(value)
        if kind.__module__.partition(".")[0] in ECOSYSTEM or kind.__name__.endswith("FlatCallback"):
            return kind, self.of(_attributes(value))
        trusted = kind.__module__.partition(".")[0] in ("jax", "jaxlib", "builtins", *OWN_PACKAGES)
        try:
            return (hash(value), value) if trusted else Identical(value)
        except TypeError:
            return Identical(value)
