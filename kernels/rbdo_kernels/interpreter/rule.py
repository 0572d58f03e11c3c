"""What a rule is: a NumPy function that does the work of one equation.

A value with no axes is a NumPy scalar, though the annotations call it an array.
"""

from collections.abc import Callable
from typing import Any

from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from rbdo_kernels.tracing.versions import aval_of

# It gives one array, or a sequence of them if the primitive has several results.
Rule = Callable[..., Any]
# It gives ``None`` if XLA must run the equation.
RuleMaker = Callable[[JaxprEqn], Rule | None]


def operand_of(eqn: JaxprEqn, place: int = 0) -> ShapedArray:
    return aval_of(eqn.invars[place])


def result_of(eqn: JaxprEqn) -> ShapedArray:
    return aval_of(eqn.outvars[0])
