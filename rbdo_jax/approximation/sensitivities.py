"""``∂β/∂mean`` and ``∂β/∂std`` of each input, by automatic differentiation of an analysis."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design
from rbdo_jax.approximation.form import form
from rbdo_jax.approximation.form_result import branch_remarks
from rbdo_jax.checks import ModelError
from rbdo_jax.evaluation.standard_space import bind, diagnose
from rbdo_jax.model.model import Model
from rbdo_jax.model.moment_perturbation import Nudge, perturbed
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.autodiff.derivatives import either_mode
from rbdo_kernels.backend.dispatch import latency_jit
from rbdo_kernels.tracing.context import is_eager_code
from rbdo_kernels.tracing.program import Program, loops_over_samples, trace, trace_for_host


class SensitivitiesResult(Result):
    """What ``sensitivities`` returns. The derivatives are dicts by input name; it prints as a table.

    Attributes:
        beta: The reliability index.
        pf: The failure probability.
        d_mean: ``∂β/∂mean``, or ``∂β/∂value`` for a constant.
        d_std: ``∂β/∂std``.
        elasticity_mean: ``(∂β/∂mean) mean / β``, the relative change of β for a relative change of the mean.
        elasticity_std: ``(∂β/∂std) std / β``.
        branch_factor: As in the result of ``form``.
        on_kink: As in the result of ``form``.
    """

    _title = "Sensitivities"
    _summary = ("beta", "pf")
    _by_name = ("d_mean", "d_std", "elasticity_mean", "elasticity_std")

    beta: Array
    pf: Array
    d_mean: dict[str, Array]
    d_std: dict[str, Array]
    elasticity_mean: dict[str, Array]
    elasticity_std: dict[str, Array]
    branch_factor: Array | float = 1.0
    on_kink: Array | bool = False

    def _table(self) -> list[str]:
        return branch_remarks(self.branch_factor, self.on_kink)


@entry_point
def sensitivities(
    model: Model,
    design: Design = None,
    *,
    analysis: Callable[..., Any] = form,
    throw: bool = True,
    **options: object,
) -> SensitivitiesResult:
    """The derivatives of β with respect to every input's mean and standard deviation.

    Each is taken with the other moment and the Pearson correlations held fixed. An input stays in its
    family, with the same ``shift`` (Weibull, Fréchet) or range (Beta). An exponential, truncated or SciPy
    input is moved and stretched as a whole. For an input that depends on others, the moments are the
    conditional ones. An input with infinite variance has no such derivatives, and is refused.

    Args:
        model: The model.
        design: The values that the model's functions receive.
        analysis: ``form``, ``sorm`` or ``system_form``.
        throw: Whether a failed analysis raises ``ConvergenceError`` in eager code.
        **options: Passed to the analysis.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x: 10 - x["load"])
        >>> result = rb.sensitivities(model)
        >>> [round(float(column["load"]), 6) for column in (result.d_mean, result.d_std)]
        [-0.5, -1.5]
    """
    bound = bind(model, design)  # only for the shapes: the analysis binds another model, the perturbed one
    shapes, design = bound.skeleton.input_shapes(), bound.design
    at_rest = {name: Nudge(*np.zeros((4, *shape))) for name, shape in shapes.items()}

    def index(nudges: dict[str, Nudge]) -> tuple[Array, Result]:
        result = analysis(perturbed(model, nudges), design, **options)
        if np.shape(getattr(result, "beta", [])) != ():
            raise ModelError("sensitivities needs an analysis that gives one beta, such as rb.form.")
        return result.beta, result

    def tabulate(nudges: dict[str, Nudge]) -> SensitivitiesResult:
        d_beta, result = either_mode(jax.grad(index, has_aux=True), jax.jacfwd(index, has_aux=True), nudges)
        mean, std, relative_mean, relative_std = (
            {name: d_beta[name][i] / unit for name in shapes}
            for i, unit in enumerate([1.0, 1.0, result.beta, result.beta])
        )
        header = result.status, result.n_calls + 1, result.n_grads + 1, result.beta, result.pf
        first_order = getattr(result, "form", result)
        notes = getattr(first_order, "branch_factor", 1.0), getattr(first_order, "on_kink", False)
        return SensitivitiesResult(*header, mean, std, relative_mean, relative_std, *notes)

    program = (trace_for_host if is_eager_code() else trace)(tabulate, at_rest)
    result = jax.device_put(_run.run(not loops_over_samples(program), program, at_rest))
    return deliver(result, "sensitivities", throw, lambda: diagnose(perturbed(model, at_rest), design))


@latency_jit
def _run(program: Program, nudges: dict[str, Nudge]) -> SensitivitiesResult:
    return program(nudges)
