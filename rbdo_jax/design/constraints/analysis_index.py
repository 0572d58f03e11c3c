"""Constraints on the index that any differentiable analysis gives, for a mode or for the system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import NamedDesign
from rbdo_jax.approximation.form import form
from rbdo_jax.checks import ModelError
from rbdo_jax.design.constraints.evaluator import OUT_OF_REACH, Constraints, Evaluator, Measure
from rbdo_jax.evaluation.standard_space import bind
from rbdo_jax.model.failure_modes import system_margin
from rbdo_jax.model.model import Model
from rbdo_jax.model.user_function import Callback
from rbdo_jax.results.result import Result
from rbdo_jax.results.status import Code
from rbdo_kernels.autodiff.derivatives import with_jacobian
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.dispatch import staged_jit
from rbdo_kernels.tracing.program import Program, loops_over_samples, shapes_of, trace_for_host

Analysis = Callable[..., Result]  # ``analysis(model, design)``, whose result has a ``beta``


class Event(NamedTuple):
    """A failure event, and its place among the targets: that of its mode, or -1 for the system."""

    model: Model
    place: int


def events_of(model: Model, modes: int, each_mode: bool, system: bool) -> list[Event]:
    """The events that have targets."""
    own = [Event(model._mode_at(i) if modes > 1 else model, i) for i in range(modes)] if each_mode else []
    return [*own, Event(model, -1)] if system else own


class IndexConstraints(Constraints):
    """``β - target ≥ 0`` for each failure event."""

    # The multivariate normal integral is good to about 1e-4 in β, and Ditlevsen's bound has kinks.
    noise = 300.0

    def __init__(self, evaluator: Evaluator, events: list[Event]) -> None:
        self.evaluator, self.events = evaluator, events

    def index(self, vector: np.ndarray, number: int) -> Measure:
        """The index of one event, which may be infinite."""
        raise NotImplementedError

    def measures(self, vector: np.ndarray) -> list[Measure]:
        targets, jacobian = self.evaluator.targets(vector)
        measures = []
        for number, (_, place) in enumerate(self.events):
            found = self.index(vector, number)
            value = float(np.clip(found.value, -OUT_OF_REACH, OUT_OF_REACH)) - targets[place]
            measures.append(found._replace(value=value, gradient=found.gradient - jacobian[place]))
        return measures


def read_analysis(analysis: Analysis | None) -> Analysis | None:
    """The analysis, or ``None`` for plain FORM."""
    if analysis is not None and not callable(analysis):
        raise ModelError(f"analysis must be a function such as rb.sorm, but is {analysis!r}.")
    return None if analysis is form else analysis


def _index_and_gradient(
    model: Model, design: NamedDesign, analysis: Callback
) -> tuple[Array | NamedDesign, ...]:
    def index(design: NamedDesign) -> tuple[Array, tuple[Array, Result]]:
        result = analysis.function(model, design)
        if not (hasattr(result, "status") and hasattr(result, "beta")) or jnp.ndim(result.beta):
            raise ModelError("analysis must return a result with one beta, as rb.sorm and rb.system_form do.")
        return result.beta, (result.beta, result)

    gradient, (beta, result) = with_jacobian(index, design)
    standard = bind(model, design).open()
    centre = system_margin(standard.layout.system, standard.modes(jnp.zeros(standard.layout.dimension)))
    return beta, gradient, result.status.code, result.n_calls, result.n_grads, centre


@staged_jit
def _run(program: Program, leaves: list[Array]) -> tuple[Any, ...]:
    return program(leaves)


class AnalysisIndices(IndexConstraints):
    """The indices come from ``analysis(model, design).beta``."""

    def __init__(self, evaluator: Evaluator, events: list[Event], analysis: Analysis) -> None:
        super().__init__(evaluator, events)
        self.analysis, design = Callback(analysis), evaluator.space.design(evaluator.space.start)
        shapes = [shapes_of((model, design, self.analysis)) for model, _ in events]
        self.programs = [trace_for_host(_index_and_gradient, *own) for own in shapes]

    def index(self, vector: np.ndarray, number: int) -> Measure:
        evaluator, (model, place) = self.evaluator, self.events[number]
        leaves = jax.tree.leaves((model, evaluator.space.design(vector), self.analysis))
        answer = _run.run(not loops_over_samples(self.programs[number]), self.programs[number], leaves)
        beta, gradients, code, n_calls, n_grads, centre = fetch(answer)
        evaluator.count(n_calls, n_grads)
        # In a system, one mode without a design point says nothing of the others.
        if code == Code.NO_DESIGN_POINT and (place >= 0 or len(evaluator.layout.modes) == 1):
            beta, code = np.sign(centre) * np.inf, Code.CONVERGED
        gradient = 0 * vector if np.isinf(beta) else evaluator.space.flatten(gradients)
        return Measure(float(beta), gradient, evaluator.origin, Code(int(code)))
