"""A model's functions, traced into graphs.

Every analysis traces them again, because a Python function may read values that have changed since. Compiled
code is cached by the structure of the graphs, so new numbers do not compile again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, Inputs, Numeric
from rbdo_jax.checks import ModelError, as_real
from rbdo_jax.evaluation.compiled import SMALL_ARRAY, call_on_design
from rbdo_jax.model.failure_modes import ModeName, ModeValues, System, index_system, read_modes
from rbdo_jax.model.model import Model, evaluate, hold_correlation
from rbdo_jax.model.user_function import Callback, takes_design
from rbdo_jax.probability.dependence.joint import Joint
from rbdo_jax.probability.marginals.discrete import Discrete
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_jax.runtime.external_scope import SessionNeeded, Tracing, tracing
from rbdo_kernels.arrays.flat_vector import join
from rbdo_kernels.tracing.program import Program, shapes_of, trace
from rbdo_kernels.tracing.pytree import Struct, static


class Layout(NamedTuple):
    """The names, shapes and traits of a model, which do not depend on its numbers."""

    inputs: tuple[str, ...]
    random: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    modes: tuple[ModeName, ...]
    system: System
    discrete: tuple[str, ...]
    external: bool  # whether it calls an external solver
    small: bool  # whether a point takes so little arithmetic that the cost of a call hides it

    @property
    def dimension(self) -> int:
        """The length of ``u``: the elements of the random inputs, in the model's order."""
        return sum(map(math.prod, self.shapes))


class _Conditional(Struct):
    """An input as a function of those before it."""

    program: Program

    def __call__(self, earlier: Inputs) -> object:
        return self.program([*earlier.values()])


class _Inputs(Struct):
    by_name: dict[str, object]
    correlation: object


class TracedModel(Struct):
    """It holds none of the user's Python objects, so all that follows from it can be cached."""

    layout: Layout = static()
    has_ticket: bool = static()
    _inputs: _Inputs | Program
    _limit_state: Program

    def at(self, design: Design, correlated: bool = True) -> tuple[Joint, Program]:
        """The joint distribution at a design, and the limit state as a function of all inputs by name."""
        inputs = self._inputs
        if isinstance(inputs, Program):
            inputs = call_on_design(inputs, design, may_be_costly=False)
        limit_state = self._limit_state.given(design, inputs if self.has_ticket else None)
        return Joint(inputs.by_name, inputs.correlation if correlated else None), limit_state


def _resolved(value: object) -> Any:
    """A distribution or a constant, in which only the type and the shapes may be used."""
    return value.program.output_shapes() if isinstance(value, _Conditional) else value


def _form(value: object) -> jax.ShapeDtypeStruct:
    resolved = _resolved(value)
    shape = resolved.shape_of_input if isinstance(resolved, Distribution) else resolved.shape
    return jax.ShapeDtypeStruct(shape, np.float64)


def _conditional(name: str, function: Callable[[Inputs], object], earlier: dict[str, object]) -> _Conditional:
    def given(values: list[Array]) -> object:
        result = function(dict(zip(earlier, values, strict=True)))
        return result if isinstance(result, Distribution) else as_real(result, f"What input {name!r} returns")

    return _Conditional(trace(given, [*map(_form, earlier.values())]))


def _inputs_at(model: Model, design: Design) -> _Inputs:
    correlation = hold_correlation(model._correlation_at(design))
    inputs: dict[str, object] = {}
    for name, value in model._inputs_at(design).items():
        inputs[name] = _conditional(name, value, inputs) if callable(value) else value
    return _Inputs(inputs, correlation)


def _refuse_unread_design(model: Model, inputs: dict[str, object], design: Design) -> None:
    if isinstance(design, dict) and not takes_design(model.limit_state, design):
        for name in design.keys() & inputs.keys():
            raise ModelError(
                f"The design sets {name!r}, but the model never reads the design. Make inputs a function "
                f"of it: inputs=lambda d: {{{name!r}: ... d[{name!r}] ...}}."
            )


def trace_model(model: Model, design: Design) -> TracedModel:
    """Trace the functions for designs with the shapes of this one."""
    held: _Inputs | Program
    if isinstance(model._inputs, dict) and model._has_fixed_inputs():
        _refuse_unread_design(model, model._inputs, design)
        inputs = held = _Inputs(model._inputs, model._correlation)
    else:
        without_g = model._replace(_limit_state=None, _ticket=None)
        held = trace(_inputs_at, *shapes_of((without_g, design))).given(without_g)
        inputs = held.output_shapes()
    forms = {name: _form(value) for name, value in inputs.by_name.items()}
    resolved = {name: _resolved(value) for name, value in inputs.by_name.items()}
    random = tuple(name for name, value in resolved.items() if isinstance(value, Distribution))
    dependent = [name for name, value in inputs.by_name.items() if callable(value)]
    names: list[ModeName] = []
    solvers: list[object] = []

    def limit_state(
        g: Callback, ticket: Array | None, design: Design, inputs: _Inputs | None, x: Inputs
    ) -> ModeValues:
        joint = inputs and Joint(inputs.by_name, None)

        def scale_of(value: object) -> Numeric | None:
            return next((joint.scale(name, x[name]) for name in random if joint and x[name] is value), None)

        with tracing(Tracing(ticket, scale_of, solvers)):
            output = evaluate(g.function, {name: x[name] for name in forms}, design)
        names[:], values = read_modes(output)
        if not dependent:
            return values
        # A conditional distribution may be undefined at this point, and a `where` in g could hide that.
        defined = ~jnp.isnan(join([x[name] for name in dependent])).any()
        return jax.tree.map(lambda value: value * jnp.where(defined, 1.0, jnp.nan), values)

    own, has_ticket = (model._limit_state, model._ticket), model._ticket is not None
    try:
        modes = trace(limit_state, *shapes_of((*own, design, inputs if has_ticket else None)), forms)
    except SessionNeeded as needed:
        needed.design = design  # for whoever opens the session
        raise
    shapes = tuple(forms[name].shape for name in random)
    widest = max(sum(map(math.prod, shapes)), modes.largest_array())
    small = widest <= SMALL_ARRAY and not modes.graph.traits.loops
    system = index_system(model.system, names)
    discrete = tuple(name for name in random if isinstance(resolved[name], Discrete))
    layout = Layout(tuple(forms), random, shapes, tuple(names), system, discrete, bool(solvers), small)
    return TracedModel(layout, has_ticket, held, modes.given(*own))
