"""What differs between the versions of JAX, in terms that the newest has not marked for removal."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import batching

Atom = core.Var | core.Literal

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


def bare(closed: Any) -> core.Jaxpr:
    """The jaxpr of a trace or a parameter. Older versions wrap it, together with its constants."""
    return closed if isinstance(closed, core.Jaxpr) else closed.jaxpr


def constants_of(closed: Any) -> Any:
    """The values of its ``constvars``."""
    return getattr(closed, "consts", ())


def is_code(value: Any) -> bool:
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
    """The code of a function with a rule."""
    return bare(eqn.params["_prim"].traced.jaxpr if is_abbreviation(eqn) else eqn.params["call_jaxpr"])


def expansion(eqn: core.JaxprEqn) -> Any:
    """The trace of what an abbreviation stands for."""
    primitive = eqn.params["_prim"]
    with jax.core.eval_context():
        forms = primitive.in_tree.unflatten([atom.aval for atom in eqn.invars])
        return jax.make_jaxpr(lambda operands: primitive.expand(*operands))(forms)


def callee(eqn: core.JaxprEqn) -> Any:
    """The code that an equation only calls on its operands, or ``None``."""
    if eqn.primitive.name in _CALLS:
        return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
    return expansion(eqn) if is_abbreviation(eqn) and not eqn.effects else None


def define_batching(primitive: core.Primitive, rule: Callable[..., Any]) -> None:
    """``rule(operands, axes, **parameters)`` is for several results, when some operand is batched."""

    def batched(_: Any, operands: Any, axes: Any, **parameters: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **parameters)
        results = primitive.bind(*operands, **parameters)
        return results, [None] * len(results)

    batching.fancy_primitive_batchers[primitive] = batched
