"""Tangents for outputs that have no derivative, beside others that have one.

A rule that raised would refuse all the outputs of a function. This one raises only when reverse mode
asks for the refused output. Forward mode computes every tangent, wanted or not, so there it is NaN.
"""

import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

_refused = core.Primitive("refused_derivative")


def _not_a_number(tangent: Array, **_: object) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _transpose(cotangent: object, tangent: object, *, error: type[Exception], message: str) -> list[None]:
    raise error(message)  # JAX does not call this for an output that nothing uses


_refused.def_impl(_not_a_number)
_refused.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_refused, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_refused)
ad.deflinear2(_refused, _transpose)


def refused(like: Array, tangent: ArrayLike, error: type[Exception], message: str) -> Array:
    """The tangent for the output ``like``, given any scalar tangent that depends on the same inputs."""
    return jnp.broadcast_to(_refused.bind(tangent, error=error, message=message), jnp.shape(like))
