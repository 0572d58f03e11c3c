"""A model and a design as the methods see them: functions of a point in standard normal space."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.core.callback import takes_design
from rbdo_jax.core.model import Model, evaluate
from rbdo_jax.core.modes import ModeName, ModeValues, System, index_system, pick_mode, read_modes
from rbdo_jax.core.sessions import Tracing, at_design, tracing
from rbdo_jax.probability.checks import ModelError, as_real, require, require_x64
from rbdo_jax.probability.joint import join, split
from rbdo_kernels.derivatives import gradient
from rbdo_kernels.program import Program, trace
from rbdo_kernels.pytree import Struct, static
from rbdo_kernels.trace_cache import cached_trace

_MOST_CHECKED = 12
_SMALL = 64


class Layout(NamedTuple):
    """What is known of a model before any number is."""

    inputs: tuple[str, ...]
    random: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    modes: tuple[ModeName, ...]
    system: System
    discrete: tuple[str, ...]
    outside: bool  # whether it calls a solver that runs outside JAX
    small: bool  # whether a point takes so little arithmetic that the cost of a call hides it

    @property
    def dimension(self) -> int:
        """The length of ``u``: the elements of the random inputs, in the model's order."""
        return sum(map(math.prod, self.shapes))


class StandardModel(Struct):
    """All that depends only on the design is already worked out, and sits in the programs' leaves."""

    layout: Layout = static()
    valid: Array
    _physical: Program
    _limit_state: Program
    _importance: Program

    def physical(self, u: Array) -> dict[str, Array]:
        """The inputs' values at ``u``."""
        return self._by_name(self._physical(u))

    def importance(self, u: Array, alpha: Array) -> dict[str, Array]:
        """Each input's share of the variance of the limit state, linearised at ``u``."""
        return self._by_name(self._importance(u, alpha))

    def modes_of_inputs(self, x: dict[str, Array]) -> ModeValues:
        """The modes' values, from those of all the inputs."""
        return self._limit_state(x)

    def modes(self, u: Array) -> ModeValues:
        """The modes' values at ``u``."""
        return self._limit_state(self._physical(u))

    def mode(self, index: Any = 0) -> "Mode":
        """One mode, as a scalar function of ``u``. The index may be traced."""
        if self.layout.discrete:
            raise ModelError(
                f"Input {self.layout.discrete[0]!r} is discrete, so g has no slope in it and no "
                "design point. Use analyze or discretize, or fix the input at each of its values."
            )
        return Mode(self, None if len(self.layout.modes) == 1 else index)

    def physical_slopes(self, x: dict[str, Array]) -> dict[str, Array]:
        """The gradient of the first mode in the inputs' own units."""
        return gradient(lambda values: self._limit_state(values)[0], x)

    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every input, constants included."""
        return {name: value.shape for name, value in self._by_name(self._physical.output_shapes()).items()}

    def largest_array(self) -> int:
        """The size of the largest value computed for one point."""
        return max(self.layout.dimension, self._physical.largest_array(), self._limit_state.largest_array())

    def limit_state_is_scalar(self) -> bool:
        """Whether the limit state computes no arrays."""
        return self._limit_state.largest_array() == 1

    def _by_name(self, values: dict[str, Array]) -> dict[str, Array]:
        return {name: values[name] for name in self.layout.inputs}


class Mode(Struct):
    """``g(u)``. Its leaves are everything that a result can be differentiated with respect to."""

    model: StandardModel
    index: Array | None

    @property
    def affords_curvature(self) -> bool:
        """Whether to check a search's answer to second order, which takes an outside solver many runs."""
        return not self.model.layout.outside or self.model.layout.dimension <= _MOST_CHECKED

    def __call__(self, u: Array) -> Array:
        if self.index is None:
            return self.model.modes(u)[0]
        return pick_mode(self.model.modes, u, self.index)


class Bound(Struct):
    """A model at a design, as plain data. Jitted methods take this and ``open`` it."""

    layout: Layout = static()
    program: Program
    leaves: list[Any]

    @property
    def skeleton(self) -> StandardModel:
        """What ``open`` gives, with shapes in place of its numbers."""
        return self.program.output_shapes()

    def open(self) -> StandardModel:
        """Work out the distributions for this design."""
        return self.program(self.leaves)


def _is_sequence_of_numbers(node: Any) -> bool:
    if isinstance(node, list) and node:
        return isinstance(node[0], float | int | str | np.generic) or _is_sequence_of_numbers(node[0])
    return isinstance(node, range) or (isinstance(node, list) and not node)


def read_design(design: Any) -> Any:
    """The design with all its values in float64, and lists of numbers as arrays."""

    def read(path: Any, value: Any) -> Any:
        return as_real(value, f"The design value {jax.tree_util.keystr(path)}")

    if hasattr(design, "columns"):
        raise ModelError(
            "The design is a whole table. To analyse each row, use rb.sweep(analysis, model, table)."
        )
    if hasattr(design, "to_dict"):  # a row of a DataFrame
        design = design.to_dict()
    leaves, structure = jax.tree.flatten(design, _is_sequence_of_numbers)
    if all(isinstance(leaf, float | int) for leaf in leaves):
        return jax.tree.unflatten(structure, map(np.float64, leaves))
    return jax.tree_util.tree_map_with_path(read, design, is_leaf=_is_sequence_of_numbers)


def require_model(model: Any) -> None:
    """The check with which every entry point begins."""
    require_x64()
    if not isinstance(model, Model):
        raise ModelError(f"The model must be a rb.Model(inputs, limit_state), but is {model!r}.")


def bind(model: Model, design: Any) -> Bound:
    """Trace the user's functions, or reuse their trace if nothing that they read has changed."""
    require_model(model)
    arguments = model, read_design(design)
    with at_design(arguments[1]):
        program, skeleton = cached_trace(standardize, arguments, model._functions())
    return Bound(skeleton.layout, program, jax.tree.leaves(arguments))


def diagnose(model: Model, design: Any) -> None:
    """Raise the ``ModelError`` that a traced check could only record."""
    design = read_design(design)
    for path, value in jax.tree_util.tree_leaves_with_path(design):
        require(value, value == value, f"The design value {jax.tree_util.keystr(path)} must be a number")
    try:
        model._joint(design)
    except ModelError as error:
        raise ModelError(f"{error} The design is {jax.tree.map(_plain, design)}.") from None


def require_one_mode(layout: Layout, analysis: str) -> None:
    """Refuse to pass off one mode's answer as that of a system."""
    if len(layout.modes) > 1:
        shown = ", ".join(map(repr, layout.modes[:8])) + (", ..." if len(layout.modes) > 8 else "")
        raise ModelError(
            f"{analysis} analyses one failure mode, but the limit state returns {len(layout.modes)} "
            f"({shown}). Choose one with model.mode({layout.modes[0]!r}), or analyse the whole system "
            "with system_form or monte_carlo."
        )


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def standardize(model: Model, design: Any) -> StandardModel:
    """Trace the model at a design."""
    joint = model._joint(design)
    if isinstance(design, dict) and model._has_fixed_inputs() and not takes_design(model.limit_state, design):
        for name in design.keys() & joint.inputs.keys():
            raise ModelError(
                f"The design sets {name!r}, but the model never reads the design. Make inputs a function "
                f"of it: inputs=lambda d: {{{name!r}: ... d[{name!r}] ...}}."
            )
    shapes = tuple(joint.shapes.values())
    point = jax.ShapeDtypeStruct((sum(map(math.prod, shapes)),), jnp.float64)
    together = joint.maps(by_family=True)

    def to_physical(u: Array) -> dict[str, Array]:
        if model._ticket is not None:  # a hair from the origin is not worth a run of its own
            u -= jax.lax.stop_gradient(jnp.where(jnp.abs(u) < 1e-12, u, 0.0))
        return joint.to_physical(together, split(u, shapes))

    physical = trace(to_physical, point)
    names: list[ModeName] = []
    solvers: list[Any] = []

    def limit_state(x: dict[str, Array]) -> ModeValues:
        def scale_of(value: Any) -> Any:
            return next((joint.scale(name, value) for name in joint.shapes if x[name] is value), None)

        with tracing(Tracing(model._ticket, scale_of, solvers)):
            output = evaluate(model.limit_state, {name: x[name] for name in joint.inputs}, design)
        names[:], values = read_modes(output)
        if not joint.dependent:
            return values
        # A conditional distribution may be undefined at this point, and a `where` in g could hide that.
        defined = ~jnp.isnan(join([x[name] for name in joint.dependent])).any()
        return jax.tree.map(lambda value: value * jnp.where(defined, 1.0, jnp.nan), values)

    modes = trace(limit_state, physical.output_shapes())
    layout = Layout(
        tuple(joint.inputs),
        tuple(joint.shapes),
        shapes,
        tuple(names),
        index_system(model.system, names),
        joint.discrete,
        bool(solvers),
        max(point.size, modes.largest_array()) <= _SMALL and not modes.graph.uses("while", "scan"),
    )
    valid = jnp.array(
        [joint.is_valid(), *(~jnp.isnan(value).any() for value in jax.tree.leaves(design))]
    ).all()
    return StandardModel(layout, valid, physical, modes, trace(joint.importance, point, point))
