"""The description of a reliability problem."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, Inputs, Numbers, Numeric
from rbdo_jax.checks import ModelError, as_real, require_x64
from rbdo_jax.model import failure_modes
from rbdo_jax.model.failure_modes import ModeName, NamedSystem, SystemSpec, read_modes, read_system
from rbdo_jax.model.user_function import Callback, as_given, explained, positional_parameters, takes_design
from rbdo_jax.probability.dependence.joint import Conditional, Joint, read_inputs
from rbdo_jax.runtime.external_scope import Tracing, tracing
from rbdo_kernels.autodiff.sealed_derivatives import pick
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.pytree import Struct, static

T = TypeVar("T")
# Only the user knows the type of their design, so their functions may treat it as they like.
OfDesign: TypeAlias = Callable[[Any], T]
# The values are ``object``, since a type checker infers that for a mix of distributions and constants.
InputSpec: TypeAlias = Mapping[str, object] | OfDesign[Mapping[str, object]]
_Correlations: TypeAlias = "Mapping[tuple[str, str], object] | Numbers | None"
CorrelationSpec: TypeAlias = "_Correlations | OfDesign[_Correlations]"


class LimitState(Protocol):
    """``g(x)`` or ``g(x, design)`` at one point: one number, an array of modes, or a dict of modes."""

    def __call__(self, x: Inputs, /, *design: Any, **captured: Any) -> "Numbers | Mapping[Any, Numbers]": ...


class Model(Struct):
    """Random inputs and a limit state. Failure is ``g <= 0``.

    A model is immutable data, and a pytree whose leaves are its numbers.

    Args:
        inputs: A dict of distributions and constants by name, or a function of the design that
            returns one. An input may also be a function of ``(x)`` or ``(x, design)``, where ``x`` holds
            the inputs before it, that returns its conditional distribution.
        limit_state: A JAX function of ``(x)`` or ``(x, design)`` for one point, where ``x`` is a dict
            by input name. It returns a number, a dict of named modes, or a 1-D array of modes.
        correlation: Pearson correlations between the physical inputs: a dict by pair of names, a
            matrix over all random elements in order, or a function of the design that returns either.
        system: ``"series"`` (any mode fails), ``"parallel"`` (all do), or a list of cut sets of mode
            names (all of any one set do).

    Examples:
        >>> import rbdo_jax as rb
        >>> inputs = {"R": rb.Normal(mean=10, std=0.8), "S": rb.Normal(mean=7, std=0.6)}
        >>> round(float(rb.form(rb.Model(inputs, lambda x: x["R"] - x["S"])).beta), 6)
        3.0
    """

    _inputs: dict[str, object] | Callback
    _limit_state: Callback
    _correlation: object
    _ticket: Numeric | None  # identifies this analysis to an external solver; see runtime.external_scope
    system: NamedSystem = static()

    def __init__(
        self,
        inputs: InputSpec,
        limit_state: LimitState,
        *,
        correlation: CorrelationSpec = None,
        system: SystemSpec = "series",
    ) -> None:
        require_x64()
        _check_signature(limit_state)
        self._set(
            _inputs=Callback(inputs) if callable(inputs) else _hold_inputs(inputs),
            _limit_state=Callback(limit_state),
            _correlation=hold_correlation(correlation),
            _ticket=None,
            system=read_system(system),
        )
        if self._has_fixed_inputs() and is_eager_code():
            self._joint(None)

    @property
    def inputs(self) -> Any:
        """The dict of inputs, or the function that makes it."""
        return as_given(self._inputs)

    @property
    def limit_state(self) -> Callable[..., Any]:
        """The limit-state function."""
        return self._limit_state.function

    @property
    def correlation(self) -> Any:
        """The correlations, or ``None``."""
        return as_given(self._correlation)

    def mode(self, name: ModeName) -> "Model":
        """The model of one failure mode alone. The modes of an array are numbered from 0.

        Examples:
            >>> import rbdo_jax as rb
            >>> model = rb.Model({"S": rb.Normal(mean=0, std=1)}, lambda x: {"a": x["S"], "b": 3 - x["S"]})
            >>> round(float(rb.form(model.mode("b")).beta), 6)
            3.0
        """
        return self._replace(_limit_state=Callback(_OneMode(self._limit_state, name)), system="series")

    def _mode_at(self, index: int) -> "Model":
        """As ``mode``, by position. The position is a leaf, so all modes share their compiled code."""
        one_mode = _ModeAt(self._limit_state, np.array(index))
        return self._replace(_limit_state=Callback(one_mode), system="series")

    def __repr__(self) -> str:
        correlation = "" if self._correlation is None else f", correlation={self.correlation!r}"
        return f"Model({self.inputs!r}, {self.limit_state!r}{correlation}, system={self.system!r})"

    def _has_fixed_inputs(self) -> bool:
        """Whether the limit state is the model's only function."""
        inputs = self._inputs.values() if isinstance(self._inputs, dict) else [self._inputs]
        return not any(isinstance(part, Callback) for part in (*inputs, self._correlation))

    def _inputs_at(self, design: Design) -> dict[str, object]:
        """The inputs for a design. A conditional input becomes a function of the earlier inputs alone."""
        with explained("The inputs function", design):
            inputs = read_inputs(self.inputs(design) if callable(self.inputs) else self.inputs)

        def given_earlier(name: str, function: Conditional, x: Inputs) -> object:
            return evaluate(function, x, design, f"Input {name!r}, which sees only the inputs before it,")

        return {name: partial(given_earlier, name, v) if callable(v) else v for name, v in inputs.items()}

    def _correlation_at(self, design: Design) -> object:
        with explained("The correlation function", design):
            return self.correlation(design) if callable(self.correlation) else self.correlation

    def _joint(self, design: Design) -> Joint:
        return Joint(self._inputs_at(design), self._correlation_at(design))

    def _at_medians(self, design: Design, ticket: np.integer | None = None) -> None:
        """Call the limit state at the origin of standard normal space. An external solver needs a ticket."""
        with tracing(Tracing(ticket, lambda _: None, [])):
            joint = self._joint(design)
            origin: list[Any] = [np.zeros(shape) for shape in joint.shapes.values()]
            x = joint.to_physical(joint.maps(by_family=False), origin)
            evaluate(self.limit_state, {name: x[name] for name in joint.inputs}, design)


def evaluate(function: Callable[..., T], x: Inputs, design: Design, role: str = "The limit state") -> T:
    """Call a function of ``(x)`` or ``(x, design)``, whichever it is."""
    with explained(role, design, x):
        return function(x, design) if takes_design(function, design) else function(x)


class _OneMode(Struct):
    whole: Callback
    name: ModeName = static()

    def __call__(self, x: Inputs, design: Design = None) -> dict[ModeName, Array]:
        names, values = read_modes(evaluate(self.whole.function, x, design))
        index = failure_modes.mode_index(self.name, names)
        return {names[index]: values[index]}


class _ModeAt(Struct):
    whole: Callback
    index: np.ndarray | Array

    def __call__(self, x: Inputs, design: Design = None) -> Array:
        if alone := getattr(self.whole.function, "_mode_alone", None):
            return alone(self.index, x, design)
        return pick(lambda at: read_modes(evaluate(self.whole.function, at, design))[1], x, self.index)


def _check_signature(limit_state: object) -> None:
    if not callable(limit_state):
        raise ModelError(f"limit_state must be a function of (x) or (x, design), but is {limit_state!r}.")
    required = [p.name for p in positional_parameters(limit_state) if p.default is p.empty]
    if len(required) > 2:
        raise ModelError(
            f"limit_state must take (x) or (x, design), but takes ({', '.join(required)}). "
            f"All inputs come in one dict: write x[{required[0]!r}]."
        )


def _hold_inputs(inputs: object) -> dict[str, object]:
    return {name: Callback(own) if callable(own) else own for name, own in read_inputs(inputs).items()}


def hold_correlation(correlation: object) -> object:
    """The correlation as a pytree."""
    if correlation is None:
        return None
    if callable(correlation):
        return Callback(correlation)
    if isinstance(correlation, Mapping):
        return {pair: as_real(value, f"The correlation of {pair!r}") for pair, value in correlation.items()}
    return as_real(correlation, "The correlation matrix")
