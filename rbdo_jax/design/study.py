"""A design problem as plain data, and as a function of one flat vector."""

from typing import Any

import jax
from jax import Array

from rbdo_jax.core.sessions import at_design
from rbdo_jax.core.standard import Layout
from rbdo_jax.design.problem import DesignProblem, Parts, parts_at
from rbdo_jax.design.space import Space, read_space
from rbdo_jax.probability.checks import ModelError, require_x64
from rbdo_kernels.program import Program
from rbdo_kernels.pytree import Struct
from rbdo_kernels.trace_cache import cached_trace


class Study(Struct):
    """It holds only the problem's leaves: jit would compile again for every new function object."""

    parts: Program
    leaves: list[Any]
    space: Space

    @property
    def layout(self) -> Layout:
        return self.parts.output_shapes().model.layout

    def at(self, vector: Array) -> Parts:
        """Everything that depends on the design."""
        return self.parts(self.leaves, self.space.design(vector))

    def on_sphere(self, vector: Array, mode: Array, direction: Array) -> Array:
        """One mode at its target distance along a unit vector."""
        at = self.at(vector)
        return at.model.mode(mode)(at.targets[mode] * direction)


def read_study(problem: Any, start: Any, caller: str, one_objective: bool = True) -> Study:
    """Check a problem and a start, and trace the problem's functions."""
    require_x64()
    if not isinstance(problem, DesignProblem):
        raise ModelError(f"{caller} takes a rb.DesignProblem, but was given {problem!r}.")
    space = read_space(problem.bounds, start)
    with at_design(space.design(space.start)):
        parts, shapes = cached_trace(parts_at, (problem, space.design(space.start)), problem._functions())
    if one_objective and shapes.objective.shape:
        raise ModelError(
            f"For {caller} the objective must return one number, but it returns {shapes.objective.size}. "
            "For several objectives use rb.pareto."
        )
    return Study(parts, jax.tree.leaves(problem), space)
