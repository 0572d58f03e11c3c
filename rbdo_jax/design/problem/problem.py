"""A design problem: ``min f(d)`` within bounds, subject to ``c(d) ≥ 0`` and ``β(d) ≥ target``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import NamedDesign, Numbers, Real
from rbdo_jax.checks import ModelError, as_real, finite, require, same_shape, scalar
from rbdo_jax.evaluation.compiled import call_on_design
from rbdo_jax.evaluation.standard_space import StandardModel, require_model, standardize
from rbdo_jax.evaluation.traced_model import TracedModel, trace_model
from rbdo_jax.model.failure_modes import ModeName, mode_index
from rbdo_jax.model.model import Model
from rbdo_jax.model.user_function import Callback, as_given, explained
from rbdo_kernels.tracing.program import Program, shapes_of, trace
from rbdo_kernels.tracing.pytree import Struct, T, static

# The keys of a dict, and the two ends of a bound, often differ in type, and checkers cannot follow that.
ByName: TypeAlias = "Numbers | Mapping[Any, Numbers]"
Bounds: TypeAlias = Mapping[str, Sequence[Any] | np.ndarray | Array]
DesignFunction: TypeAlias = Callable[[NamedDesign], ByName]
_Targets: TypeAlias = Real | dict[ModeName, Real]
_Held: TypeAlias = Callback | _Targets | None


class DesignProblem(Struct):
    """Minimise ``objective(design)`` within bounds, while the modes or the system meet their targets.

    Args:
        model: The model, whose functions receive the design.
        objective: A JAX function of the design that returns one number. For ``pareto`` it returns a
            tuple or dict of them.
        bounds: ``(lower, upper)`` by name of design variable. They may be arrays, infinite, or equal.
        beta: The target index of each failure mode: a number, a dict by mode, or a function of the design
            that returns either.
        system_beta: The target for the whole failure event: a number or a function of the design. Give this,
            ``beta``, or both.
        constraints: A JAX function of the design that returns numbers which must be at least 0.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["r"] - x["load"])
        >>> rb.DesignProblem(model, lambda d: d["r"], {"r": (0, 50)}, beta=3).objective({"r": 9})
        9
    """

    model: Model
    _objective: Callback
    bounds: dict[str, tuple[Real, Real]]
    _beta: _Held
    _system_beta: _Held
    _constraints: Callback | None

    def __init__(
        self,
        model: Model,
        objective: DesignFunction,
        bounds: Bounds,
        *,
        beta: "ByName | DesignFunction | None" = None,
        system_beta: "Numbers | DesignFunction | None" = None,
        constraints: DesignFunction | None = None,
    ) -> None:
        require_model(model)
        if not callable(objective):
            raise ModelError(f"objective must be a function of the design, but is {objective!r}.")
        if constraints is not None and not callable(constraints):
            raise ModelError(f"constraints must be one function of the design, but is {constraints!r}.")
        if beta is None and system_beta is None:
            raise ModelError("A design problem needs a target index, such as beta=3 or system_beta=3.")
        self._set(
            model=model,
            _objective=Callback(objective),
            bounds=_read_bounds(bounds),
            _beta=_hold(beta, _read_targets),
            _system_beta=_hold(system_beta, _read_system_target),
            _constraints=None if constraints is None else Callback(constraints),
        )

    @property
    def objective(self) -> Callable[[Any], Any]:
        """The function to minimise."""
        return self._objective.function

    @property
    def beta(self) -> _Targets | DesignFunction | None:
        """The target, as it was given."""
        return as_given(self._beta)

    @property
    def system_beta(self) -> Real | DesignFunction | None:
        """The system's target, as it was given."""
        return as_given(self._system_beta)

    @property
    def constraints(self) -> Callable[[Any], Any] | None:
        """The deterministic constraints, or ``None``."""
        return as_given(self._constraints)

    def __repr__(self) -> str:
        bounds = jax.tree.map(lambda end: end.item() if isinstance(end, np.generic) else end, self.bounds)
        system = "" if self._system_beta is None else f", system_beta={self.system_beta}"
        return f"DesignProblem({self.model!r}, {self.objective!r}, {bounds}, beta={self.beta}{system})"


class _Names(Struct):
    objectives: tuple[ModeName, ...] = static()


class AtDesign(NamedTuple):
    model: StandardModel
    objective: Array
    constraints: Array
    targets: Array  # these two are -inf where there is none
    system_target: Array
    names: _Names

    @property
    def functions(self) -> Array:
        """The objective, and then the deterministic constraints."""
        return jnp.append(self.objective, self.constraints)


class Programs(Struct):
    """A problem's functions, each traced into a program of the design."""

    model: TracedModel
    objective: Program
    constraints: Program
    targets: Program
    names: _Names


def trace_programs(problem: DesignProblem, design: NamedDesign) -> Programs:
    """Trace a problem's functions, as they are now, for designs with the shapes of this one."""
    model, names = trace_model(problem.model, design), list[ModeName]()

    def objective(held: Callback, design: NamedDesign) -> Array:
        with explained("The objective", design):
            names[:], values = _read_objective(held.function(design))
        return values

    def targets(held: tuple[_Held, _Held], design: NamedDesign) -> tuple[Array, _Targets]:
        each = _target_at(held[0], design, _read_targets, "The beta function")
        system = _target_at(held[1], design, _read_system_target, "The system_beta function")
        return _by_mode(each, model.layout.modes), system

    def traced(function: Callable[[T, NamedDesign], object], held: T) -> Program:
        return trace(function, *shapes_of((held, design))).given(held)

    return Programs(
        model,
        traced(objective, problem._objective),
        traced(_constraints, problem._constraints),
        traced(targets, (problem._beta, problem._system_beta)),
        _Names(tuple(names)),
    )


def at_design(problem: Programs, design: NamedDesign) -> AtDesign:
    objective = call_on_design(problem.objective, design, may_be_costly=True)
    constraints = call_on_design(problem.constraints, design, may_be_costly=True)
    targets, system = call_on_design(problem.targets, design, may_be_costly=False)
    model = standardize(problem.model, design)
    return AtDesign(model, objective, constraints, targets, system, problem.names)


def _constraints(held: Callback | None, design: NamedDesign) -> Array:
    with explained("The constraints function", design):
        values = jax.tree.leaves(held.function(design)) if held else []
    if held and (not values or any(jnp.result_type(value).kind == "b" for value in values)):
        raise ModelError("constraints must return margins that are at least 0 when met, as in 5 - d['w'].")
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(value) for value in values)])


def objective_count(problem: DesignProblem) -> int:
    design = {name: np.zeros(np.broadcast(*pair).shape) for name, pair in problem.bounds.items()}
    with explained("The objective", design):
        return jax.eval_shape(lambda d: _read_objective(problem.objective(d))[1], design).size


def _read_objective(output: object) -> tuple[tuple[ModeName, ...], Array]:
    """The names, and one number or a vector of them."""
    if isinstance(output, Mapping | tuple | list):
        named = output if isinstance(output, Mapping) else dict(enumerate(output))
    else:
        named = dict(enumerate(jnp.ravel(as_real(output, "The objective"))))
    values = [as_real(value, f"Objective {name!r}") for name, value in named.items()]
    if not values or any(value.size != 1 for value in values):
        raise ModelError(
            "The objective must return one number, or for pareto a tuple or dict of numbers, but its values "
            f"have the shapes {[value.shape for value in values]}."
        )
    return tuple(named), jnp.stack([value.reshape(()) for value in values]).squeeze()


def _hold(target: object, read: Callable[[object], _Targets]) -> _Held:
    return None if target is None else Callback(target) if callable(target) else read(target)


def _target_at(held: _Held, design: NamedDesign, read: Callable[[object], _Targets], role: str) -> _Targets:
    if not isinstance(held, Callback):
        return np.float64(-np.inf) if held is None else held
    with explained(role, design):
        return read(held.function(design))


def _read_system_target(beta: object) -> Real:
    return finite(scalar(beta, "system_beta"), "system_beta")


def _read_bounds(bounds: object) -> dict[str, tuple[Real, Real]]:
    if not isinstance(bounds, Mapping) or not bounds:
        raise ModelError(f"bounds must be a dict such as {{'w': (1, 4)}}, but is {bounds!r}.")
    checked = {}
    for name, pair in bounds.items():
        if not isinstance(pair, tuple | list | np.ndarray | jax.Array) or len(pair) != 2:
            raise ModelError(f"The bounds of {name!r} must be a pair (lower, upper), but are {pair!r}.")
        lower = as_real(-np.inf if pair[0] is None else pair[0], f"The lower bound of {name!r}")
        upper = as_real(np.inf if pair[1] is None else pair[1], f"The upper bound of {name!r}")
        same_shape(f"The bounds of {name!r}", lower=lower, upper=upper)
        rule = f"The upper bound of {name!r} must not be below the lower"
        checked[name] = lower, require(upper, upper >= lower, rule)
    return checked


def _read_targets(beta: object) -> _Targets:
    if not isinstance(beta, Mapping):
        return finite(beta, "beta")
    return {mode: finite(scalar(own, f"beta[{mode!r}]"), f"beta[{mode!r}]") for mode, own in beta.items()}


def _by_mode(targets: _Targets, modes: tuple[ModeName, ...]) -> Array:
    if not isinstance(targets, Mapping):
        if targets.shape not in ((), (len(modes),)):
            raise ModelError(f"beta has shape {targets.shape}, but the model has {len(modes)} failure modes.")
        return jnp.broadcast_to(targets, len(modes))
    by_index = {mode_index(name, modes): value for name, value in targets.items()}
    if missing := [name for index, name in enumerate(modes) if index not in by_index]:
        raise ModelError(f"beta has no target for {', '.join(map(repr, missing))}. Give one for every mode.")
    return jnp.stack([by_index[index] for index in range(len(modes))])
