"""A user's functions as sealed calls, which are compiled once and which every method shares.

A sealed call has a kernel for the value with its gradient, one for Hessian-vector products, and one for a
block of values. The methods see derivatives in both modes and of any order, whatever the function supports.
"""

from typing import Any

from jax import Array

from rbdo_jax.aliases import Design
from rbdo_jax.checks import ModelError
from rbdo_jax.model.failure_modes import ModeValues
from rbdo_jax.results.errors import WHEN_THROWN
from rbdo_kernels.autodiff.sealed import SealedFunction
from rbdo_kernels.autodiff.sealed_derivatives import Advice
from rbdo_kernels.tracing.context import is_for_host
from rbdo_kernels.tracing.program import Program

# Up to this size an array costs less than the call that computes it.
SMALL_ARRAY = 64
_WHEN_COMPILED = (
    "(Under jit or vmap, rbdo_jax cannot step back from a point at which a solver throws, as it does in "
    f"eager code. {WHEN_THROWN} The derivatives of Optimistix and Lineax throw even then, unless the "
    "environment variable EQX_ON_ERROR is nan.)"
)


def _reason(error: Exception) -> str:
    return f"JAX says: {type(error).__name__}: {' '.join(str(error).split())[:300]}"


def _no_gradient(error: Exception) -> ModelError:
    return ModelError(
        "The limit state has no derivative in reverse or forward mode, and this needs its gradient. Give the "
        "step that lacks one a rule with jax.custom_jvp or jax.custom_vjp; or wrap the solver in "
        "rb.external, which takes finite differences; or use analyze, monte_carlo or subset_simulation, "
        "which need no gradient. A bare while_loop, which has only forward mode, needs a rule too if it "
        f"stands beside a step that has only reverse mode, such as a custom_vjp or Diffrax. {_reason(error)}"
    )


def _no_design_gradient(error: Exception) -> ModelError:
    return ModelError(
        "A function of the design (the inputs, the objective, the constraints or a target) has no derivative "
        "in reverse or forward mode, and this needs its gradient. Give the step that lacks one a rule with "
        f"jax.custom_jvp or jax.custom_vjp. {_reason(error)}"
    )


def _at_point(physical: Program, limit_state: Program, u: Array) -> ModeValues:
    return limit_state(physical(u))


def _called(program: Program, *args: object) -> Any:
    return program(*args)


ADVICE = Advice(_no_gradient, _WHEN_COMPILED)
modes_at_point = SealedFunction(_at_point, ADVICE, has_point=True)
modes_of_inputs = SealedFunction(_called, ADVICE)
_of_design = SealedFunction(_called, Advice(_no_design_gradient, _WHEN_COMPILED))


def is_sealed(*programs: Program) -> bool:
    """Whether to call them through their own kernels.

    Inside compiled code a plain JAX function is inlined instead, so that it fuses with the method around it.
    """
    traits = [program.graph.traits for program in programs]
    if any(own.needs_compiling for own in traits):
        return False
    return is_for_host() or not all(own.plain for own in traits)


def call_on_design(program: Program, design: Design, *, may_be_costly: bool) -> Any:
    """Call a traced function of the design. The interpreter runs a cheap, plain one itself."""
    traits = program.graph.traits
    costly = may_be_costly and (traits.loops or program.largest_array() > SMALL_ARRAY)
    if is_sealed(program) and (costly or not traits.plain):
        return _of_design(program, design)
    return program(design)
