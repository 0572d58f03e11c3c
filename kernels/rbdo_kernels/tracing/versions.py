"""What differs between the versions of JAX, in terms that the newest has not marked for removal."""

from collections.abc import Callable
from typing import TypeAlias, TypeGuard

import jax
from jax.extend import core
from jax.interpreters import batching

from rbdo_kernels.aliases import Arrays, Axes

Atom = core.Var | core.Literal
# These are strings, because the newest JAX has merged the two classes.
Closed: TypeAlias = "core.ClosedJaxpr"
Code: TypeAlias = "core.Jaxpr | core.ClosedJaxpr"

_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
# The calls that JAX_CUSTOM_JVP3, JAX_CUSTOM_VJP3 and JAX_REMAT3 bring, and the primitives that they replace.
_NEWER_FORMS = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat2",
}


def aval_of(atom: Atom) -> jax.core.ShapedArray:
    """The shape and type of a variable or a literal."""
    return atom.aval  # type: ignore[return-value]


def bare(closed: Code) -> core.Jaxpr:
    """The jaxpr of a trace or a parameter. Older versions wrap it, together with its constants."""
    return closed if isinstance(closed, core.Jaxpr) else closed.jaxpr


def constants_of(closed: Code) -> Arrays:
    """The values of a jaxpr's ``constvars``."""
    return getattr(closed, "consts", ())


def is_code(value: object) -> TypeGuard[Code]:
    """Whether it is a jaxpr, wrapped or not."""
    return isinstance(value, core.Jaxpr) or type(value).__name__ == "ClosedJaxpr"


def evaluate(jaxpr: core.Jaxpr, *operands: object) -> list[jax.Array]:
    """Run a jaxpr that has no constants."""
    with jax.debug_nans(False):  # some of JAX's own functions pass through NaN
        return jax.core.eval_jaxpr(jaxpr, (), *operands)


def is_abbreviation(eqn: core.JaxprEqn) -> bool:
    """Whether it stands for other equations that it does not show among its parameters."""
    return eqn.primitive.name == "call_hi_primitive"


def kind_of(eqn: core.JaxprEqn) -> str:
    """The name of its primitive, or of the one that it replaces."""
    name = eqn.primitive.name
    return _NEWER_FORMS.get(type(eqn.params["_prim"]).__name__, name) if is_abbreviation(eqn) else name


def ruled_function(eqn: core.JaxprEqn) -> core.Jaxpr:
    """The code of a function that has a custom derivative rule."""
    return bare(eqn.params["_prim"].traced.jaxpr if is_abbreviation(eqn) else eqn.params["call_jaxpr"])


def expansion(eqn: core.JaxprEqn) -> Closed:
    """The trace of what an abbreviation stands for."""
    primitive = eqn.params["_prim"]
    with jax.core.eval_context():
        forms = primitive.in_tree.unflatten([atom.aval for atom in eqn.invars])
        return jax.make_jaxpr(lambda operands: primitive.expand(*operands))(forms)


def callee(eqn: core.JaxprEqn) -> "Code | None":
    """The code that an equation only calls on its operands, or ``None``."""
    if eqn.primitive.name in _CALLS:
        return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    return expansion(eqn) if is_abbreviation(eqn) and not eqn.effects else None


def define_batching(primitive: core.Primitive, rule: Callable[..., object]) -> None:
    """``rule(operands, axes, **parameters)`` is for several results, when some operand is batched."""

    def batched(_: object, operands: Arrays, axes: Axes, **parameters: object) -> object:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **parameters)
        results = primitive.bind(*operands, **parameters)
        return results, [None] * len(results)

    batching.fancy_primitive_batchers[primitive] = batched
