"""SHA-256 digests of arrays and traced functions, which are the same in every process."""

import enum
import hashlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from rbdo_kernels.tracing.equations import walk
from rbdo_kernels.tracing.program import Program
from rbdo_kernels.tracing.versions import bare, constants_of, expansion, is_abbreviation, is_code


def _joined(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def of_array(value: object) -> str:
    """The digest of its type, shape and numbers."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value, order="C")
    return _joined(array.dtype.name, array.shape, hashlib.sha256(array.data).hexdigest())


def _of_parameter(value: object) -> object:
    value = getattr(value, "closed", value)  # a sealed function stands for its trace
    if is_code(value):
        return _of_code(bare(value), constants_of(value))
    if isinstance(value, tuple | list):
        return [*map(_of_parameter, value)]
    # Anything else would show its address.
    return str(value) if isinstance(value, int | float | str | enum.Enum | np.dtype | np.generic) else None


def _of_code(jaxpr: core.Jaxpr, constants: Sequence[object]) -> str:
    """Each value's digest comes from those of its operands, so the order of the equations does not matter."""
    places = range(len(jaxpr.constvars) + len(jaxpr.invars) - len(constants))
    inputs: list[object] = [*map(of_array, constants), *places]
    return _joined(*walk(jaxpr, inputs, lambda atom: of_array(atom.val), _of_results))


def _of_results(eqn: core.JaxprEqn, operands: list[object]) -> list[object]:
    own = {"jaxpr": expansion(eqn)} if is_abbreviation(eqn) else eqn.params
    step = _joined(eqn.primitive.name, {name: _of_parameter(own[name]) for name in sorted(own)}, *operands)
    return [(step, place) for place in range(len(eqn.outvars))]


def of_program(program: Program[object]) -> str:
    """The digest of all that it computes, and the numbers that it uses."""
    return _of_code(program.graph.jaxpr, [*program.scalars, *program.arrays])
