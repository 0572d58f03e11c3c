"""A design problem as plain data, and as a function of one flat vector."""

from typing import Any

import jax
import numpy as np
from jax import Array

from rbdo_jax.checks import ModelError, require_x64
from rbdo_jax.design.problem.problem import AtDesign, DesignProblem, Programs, at_design, trace_programs
from rbdo_jax.design.problem.variables import DesignSpace, read_space
from rbdo_jax.evaluation.branches import held
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_kernels.tracing.program import Program, trace_once
from rbdo_kernels.tracing.pytree import Struct


class TracedProblem(Struct):
    """It holds none of the user's Python objects: jit would compile again for every new function."""

    programs: Programs
    space: DesignSpace

    @property
    def layout(self) -> Layout:
        return self.programs.model.layout

    @property
    def skeleton(self) -> AtDesign:
        """What ``at`` gives, with shapes in place of its numbers."""
        return self._parts().output_shapes()

    def _parts(self) -> Program:
        design = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in self.space.shapes}
        return trace_once(at_design, self.programs, design)

    def at(self, vector: Array) -> AtDesign:
        """Everything that depends on the design."""
        return self._parts()(self.programs, self.space.design(vector))

    def on_sphere(self, vector: Array, mode: Array, direction: Array, branch: Any = None) -> Array:
        """One mode, or a held branch of it, at its target distance along a unit vector."""
        at = self.at(vector)
        return held(at.model.mode(mode), branch)(at.targets[mode] * direction)


def read_problem(problem: Any, start: Any, caller: str, one_objective: bool = True) -> TracedProblem:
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
