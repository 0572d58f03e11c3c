"""A design problem as plain data, and as a function of one flat vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.checks import ModelError, require_x64
from rbdo_jax.design.problem.problem import AtDesign, DesignProblem, Programs, at_design, trace_programs
from rbdo_jax.design.problem.variables import DesignSpace, read_space
from rbdo_jax.evaluation.branches import held, table_of
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_kernels.autodiff.derivatives import value_and_gradient, with_jacobian
from rbdo_kernels.tracing.program import Program, trace_once
from rbdo_kernels.tracing.pytree import Struct, T


class TracedProblem(Struct):
    """It holds none of the user's Python objects, or jit would compile again for every new function."""

    programs: Programs
    space: DesignSpace

    @property
    def layout(self) -> Layout:
        return self.programs.model.layout

    @property
    def skeleton(self) -> AtDesign:
        """What ``at`` gives, with shapes in place of its numbers."""
        return self._program().output_shapes()

    @property
    def has_branches(self) -> bool:
        return table_of(self.skeleton.model) is not None

    def _program(self) -> Program:
        design = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in self.space.shapes}
        return trace_once(at_design, self.programs, design)

    def at(self, vector: Array) -> AtDesign:
        """Everything that depends on the design."""
        return self._program()(self.programs, self.space.design(vector))

    def jacobian(self, pick: Callable[[AtDesign], T], vector: Array) -> tuple[T, AtDesign]:
        """The Jacobian of what ``pick`` takes from the problem at a design, and that problem."""
        return with_jacobian(lambda x: (pick(at := self.at(x)), at), vector)

    def on_sphere(
        self, vector: Array, mode: Array, alpha: Array, branch: Array | None, shift: Array | None = None
    ) -> Array:
        """g of one mode, or of one branch of it, at ``u = β α + shift``. With no target, β is 0."""
        at = self.at(vector)
        u = jnp.where(jnp.isinf(at.targets[mode]), 0.0, at.targets[mode]) * alpha
        return held(at.model.mode(mode), branch)(u if shift is None else u + shift)

    def gradients_on_sphere(
        self, vector: Array, mode: Array, alpha: Array, branch: Array | None = None
    ) -> tuple[Array, tuple[Array, Array]]:
        """That value, and its gradients in the design and in ``u``, from one limit-state call."""
        start = vector, jnp.zeros_like(alpha)
        return value_and_gradient(lambda x: self.on_sphere(x[0], mode, alpha, branch, x[1]), start)


def read_problem(problem: object, start: object, caller: str, one_objective: bool = True) -> TracedProblem:
    """Check a problem and a start, and trace the problem's functions."""
    require_x64()
    if not isinstance(problem, DesignProblem):
        raise ModelError(f"{caller} takes a rb.DesignProblem, but was given {problem!r}.")
    space = read_space(problem.bounds, start)
    programs = trace_programs(problem, space.design(space.start))
    shape = programs.objective.output_shapes()
    if one_objective and shape.shape:
        raise ModelError(
            f"For {caller} the objective must return one number, but it returns {shape.size}. "
            "For several objectives use rb.pareto."
        )
    return TracedProblem(programs, space)
