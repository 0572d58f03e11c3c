"""A model and a design as the methods see them: functions of a point in standard normal space."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, Inputs
from rbdo_jax.checks import ModelError, as_real, require, require_x64
from rbdo_jax.evaluation import compiled
from rbdo_jax.evaluation.traced_model import Layout, TracedModel, trace_model
from rbdo_jax.model.failure_modes import ModeValues
from rbdo_jax.model.model import Model
from rbdo_kernels.aliases import T
from rbdo_kernels.arrays.flat_vector import split
from rbdo_kernels.autodiff.derivatives import gradient
from rbdo_kernels.autodiff.sealed_derivatives import pick
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.tracing.program import Program, trace, trace_once
from rbdo_kernels.tracing.pytree import Struct, static

# An external solver gets the second-order check only up to this dimension, since it costs many runs.
_MOST_CHECKED = 12


class StandardModel(Struct):
    """A model at one design. All that depends only on the design is already in the programs' leaves."""

    layout: Layout = static()
    valid: Array
    _physical: Program
    _limit_state: Program
    _importance: Program

    def physical(self, u: Array) -> Inputs:
        return self._by_name(self._physical(u))

    def importance(self, u: Array, alpha: Array) -> dict[str, Array]:
        """Each input's share of the variance of the limit state, linearised at ``u``."""
        return self._by_name(self._importance(u, alpha))

    def modes_of_inputs(self, x: Inputs) -> ModeValues:
        """The modes' values, from those of all the inputs."""
        if compiled.is_sealed(self._limit_state):
            return compiled.modes_of_inputs(self._limit_state, x)
        return self._limit_state(x)

    def modes(self, u: Array) -> ModeValues:
        if self.is_sealed:
            return compiled.modes_at_point(self._physical, self._limit_state, u)
        return self._limit_state(self._physical(u))

    def open_modes(self, x: Inputs) -> ModeValues:
        """As ``modes_of_inputs``, for compiled code that rewrites the graph and takes no derivative."""
        return self._limit_state(x)

    @property
    def is_sealed(self) -> bool:
        """If so, a derivative of ``modes`` costs a gradient of every mode, so take that of one ``Mode``."""
        return compiled.is_sealed(self._physical, self._limit_state)

    @property
    def has_gradient(self) -> bool:
        point = jax.ShapeDtypeStruct((self.layout.dimension,), np.float64)
        programs = self._physical, self._limit_state
        return not self.is_sealed or compiled.modes_at_point.has_gradient(*programs, point)

    def mode(self, index: int | Array = 0) -> "Mode":
        """One mode, as a scalar function of ``u``. The index may be traced."""
        if self.layout.discrete:
            raise ModelError(
                f"Input {self.layout.discrete[0]!r} is discrete, so g has no derivative in it and no "
                "design point. Use analyze or discretize, or fix the input at each of its values."
            )
        return Mode(self, None if len(self.layout.modes) == 1 else index)

    def physical_gradient(self, x: Inputs) -> Inputs:
        """The gradient of the first mode in the inputs' own units."""
        return gradient(lambda values: self.modes_of_inputs(values)[0], x)

    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every input, constants included."""
        return {name: value.shape for name, value in self._by_name(self._physical.output_shapes()).items()}

    def largest_array(self) -> int:
        """The size of the largest value computed for one point."""
        return max(self.layout.dimension, self._physical.largest_array(), self._limit_state.largest_array())

    def limit_state_is_scalar(self) -> bool:
        return self._limit_state.largest_array() == 1

    def _by_name(self, values: dict[str, T]) -> dict[str, T]:
        return {name: values[name] for name in self.layout.inputs}


class Mode(Struct):
    """``g(u)``. Its leaves are everything that a result can be differentiated with respect to."""

    model: StandardModel
    index: int | Array | None  # None for the only mode

    @property
    def affords_curvature(self) -> bool:
        """Whether to check a search's answer to second order, which costs an external solver many runs."""
        return not self.model.layout.external or self.model.layout.dimension <= _MOST_CHECKED

    @property
    def checks_by_differences(self) -> bool:
        """Whether that check should use differences of gradients, to avoid compiling a large Hessian."""
        model, traits = self.model, self.model._limit_state.graph.traits
        return model.is_sealed and not model.layout.small and traits.native and not traits.bisects

    def __call__(self, u: Array) -> Array:
        model, traits = self.model, self.model._limit_state.graph.traits
        if model.is_sealed or (traits.takes_extremes and not traits.needs_compiling):
            index = 0 if self.index is None else self.index
            return compiled.modes_at_point.element(index, model._physical, model._limit_state, u)
        return model.modes(u)[0] if self.index is None else pick(model.modes, u, self.index)


class Bound(Struct):
    """A model at a design, as plain data. ``open`` applies a transform from standard normal space to it."""

    model: TracedModel
    design: Design
    options: tuple[object, ...]
    transform: Callable[..., object] = static()

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def skeleton(self) -> StandardModel:
        """What ``open`` gives, with shapes in place of its numbers."""
        return self._program().output_shapes()

    def open(self) -> StandardModel:
        """Work out the distributions for this design."""
        return self._program()(self)

    def moves(self, moving: tuple[bool, ...]) -> tuple[bool, ...]:
        """Which leaves of what ``open`` gives may change, given which of its own do."""
        return tuple(self._program().moves(moving))

    def with_transform(self, transform: Callable[..., object], *options: object) -> "Bound":
        """The same model and design, to be opened by ``transform(model, design, *options)``."""
        return Bound(self.model, self.design, options, transform)

    def _program(self) -> Program:
        return trace_once(_transformed, self)


def _transformed(bound: Bound) -> object:
    return bound.transform(bound.model, bound.design, *bound.options)


opened = interpreted(Bound.open).step


def _is_sequence_of_numbers(node: object) -> bool:
    if isinstance(node, list) and node:
        return isinstance(node[0], float | int | str | np.generic) or _is_sequence_of_numbers(node[0])
    return isinstance(node, range) or (isinstance(node, list) and not node)


def read_design(design: object) -> Design:
    """The design with all its values in float64, and lists of numbers as arrays."""

    def read(path: jax.tree_util.KeyPath, value: object) -> object:
        if callable(value):
            raise ModelError(
                f"The design value {jax.tree_util.keystr(path)} must be a real number or an array of them, "
                "but is a function. Of an Equinox module, pass only the arrays, from eqx.partition."
            )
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


def require_model(model: object) -> None:
    """The check with which every entry point begins."""
    require_x64()
    if not isinstance(model, Model):
        raise ModelError(f"The model must be a rb.Model(inputs, limit_state), but is {model!r}.")


def bind(model: Model, design: Design) -> Bound:
    """Trace the user's functions as they are now. An entry point does this once."""
    require_model(model)
    design = read_design(design)
    return Bound(trace_model(model, design), design, (), standardize)


def diagnose(model: Model, design: Design) -> None:
    """Raise the ``ModelError`` that a traced check could only record."""
    design = read_design(design)
    for path, value in jax.tree_util.tree_leaves_with_path(design):
        require(value, value == value, f"The design value {jax.tree_util.keystr(path)} must be a number")
    try:
        model._joint(design)
    except ModelError as error:
        shown = jax.tree.map(lambda value: value.item() if isinstance(value, np.generic) else value, design)
        raise ModelError(f"{error} The design is {shown}.") from None


def bind_one_mode(model: Model, design: Design, analysis: str) -> Bound:
    """``bind`` for an analysis of one failure mode, whose answer must not pass for that of a system."""
    bound = bind(model, design)
    if len(modes := bound.layout.modes) > 1:
        shown = ", ".join(map(repr, modes[:8])) + (", ..." if len(modes) > 8 else "")
        raise ModelError(
            f"{analysis} analyses one failure mode, but the limit state returns {len(modes)} ({shown}). "
            f"Choose one with model.mode({modes[0]!r}), or analyse the whole system with system_form or "
            "monte_carlo."
        )
    return bound


def standardize(model: TracedModel, design: Design, correlated: bool = True) -> StandardModel:
    """The exact transform from standard normal space to the inputs, which is differentiable."""
    (joint, limit_state), layout = model.at(design, correlated), model.layout
    point = jax.ShapeDtypeStruct((layout.dimension,), jnp.float64)
    together = joint.maps(by_family=True)

    def to_physical(u: Array) -> Inputs:
        if model.has_ticket:  # an external solver can then reuse its run at the origin
            u -= jax.lax.stop_gradient(jnp.where(jnp.abs(u) < 1e-12, u, 0.0))
        return joint.to_physical(together, split(u, layout.shapes))

    is_number = [~jnp.isnan(value).any() for value in jax.tree.leaves(design)]
    valid = jnp.array([joint.is_valid(), *is_number]).all()
    physical, importance = trace(to_physical, point), trace(joint.importance, point, point)
    return StandardModel(layout, valid, physical, limit_state, importance)
