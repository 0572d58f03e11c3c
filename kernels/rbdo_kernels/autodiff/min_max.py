"""Keeping the derivatives of ``min`` and ``max`` right in compiled code.

JAX finds the winner by comparing each operand with the result. XLA may compute an operand twice, once with a
fused multiply-add. Then none is equal, and the gradient is zero or infinite, unless the operand is stored.
"""

from typing import Any

import jax
import numpy as np
from jax.extend import core

from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.tracing.equations import CUSTOM_CALLS, alone
from rbdo_kernels.tracing.traits import EXTREMES, traits_of
from rbdo_kernels.tracing.versions import aval_of, bare, is_code


def with_stored_operands(code: Any) -> Any:
    """The same jaxpr, or parameter that holds some. Code with a derivative rule of its own is left alone."""
    if type(code) is tuple:
        return tuple(map(with_stored_operands, code))
    if not is_code(code) or not traits_of(jaxpr := bare(code)).takes_extremes:
        return code
    new = jaxpr.replace(eqns=[_rewritten(jaxpr, eqn) for eqn in jaxpr.eqns])
    return new if code is jaxpr else code.replace(jaxpr=new)


def _rewritten(jaxpr: core.Jaxpr, eqn: core.JaxprEqn) -> core.JaxprEqn:
    forms = [*map(aval_of, eqn.invars)]
    if eqn.primitive.name in CUSTOM_CALLS:
        return eqn
    if eqn.primitive.name not in EXTREMES or forms[0].dtype != np.float64:
        return eqn.replace(params={name: with_stored_operands(own) for name, own in eqn.params.items()})
    stored = jax.jit(lambda *operands: alone(jaxpr, eqn)(*map(computed_once, operands)))
    shapes = (jax.ShapeDtypeStruct(form.shape, form.dtype, weak_type=form.weak_type) for form in forms)
    (call,) = jax.make_jaxpr(stored)(*shapes).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
