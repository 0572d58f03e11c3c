"""Partial safety factors from a design point."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from rbdo_jax.approximation.form import FormResult, form
from rbdo_jax.approximation.inverse_form import InverseFormResult
from rbdo_jax.core.entry import entry_point
from rbdo_jax.core.errors import deliver
from rbdo_jax.core.model import Model
from rbdo_jax.core.result import Result, blank_if_failed
from rbdo_jax.evaluation.standard_space import Bound, bind, diagnose, require_one_mode
from rbdo_jax.probability.checks import ModelError, as_real, require, unknown_name
from rbdo_kernels.dispatch import interpreted


class PartialFactorsResult(Result):
    """What ``partial_factors`` returns: dicts by input name. It prints as a table.

    Attributes:
        factors: ``characteristic / design_values`` for a resistance, and the inverse for a load.
        characteristic: The inputs' values at the given quantiles.
        design_values: Their values at the design point.
        is_resistance: Whether a larger magnitude of the input is safer there.
    """

    _title = "Partial safety factors"
    _summary = ()
    _by_name = ("factors", "characteristic", "design_values", "is_resistance")

    factors: dict[str, Array]
    characteristic: dict[str, Array]
    design_values: dict[str, Array]
    is_resistance: dict[str, Array]


@entry_point
def partial_factors(
    model: Model,
    design: Any = None,
    *,
    quantiles: Mapping[str, Any],
    point: FormResult | InverseFormResult | None = None,
    throw: bool = True,
) -> PartialFactorsResult:
    """The factors that carry characteristic values ``x_k`` to the design point ``x*``.

    A resistance is divided by its factor, ``γ = x_k / x*``, and a load multiplied, ``γ = x* / x_k``. The sign
    of the limit state's slope tells which an input is. An input that depends on others takes its
    quantile given their characteristic values, or their medians if they have none.

    Args:
        model: A model with one mode.
        design: The values that the model's functions receive.
        quantiles: By input name, the probability below its characteristic value, such as 0.05 for a strength.
        point: A result of ``form``, or of ``inverse_form`` for factors at a target index. By default,
            ``form`` is run.
        throw: Whether a failed search raises ``ConvergenceError`` in ordinary code.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x: 10 - x["load"])
        >>> round(float(rb.partial_factors(model, quantiles={"load": 0.5}).factors["load"]), 6)
        2.5
    """
    bound = bind(model, design)
    layout = bound.layout
    require_one_mode(layout, "partial_factors")
    if not isinstance(quantiles, Mapping) or not quantiles:
        raise ModelError(f"quantiles must be a dict such as {{'strength': 0.05}}, but is {quantiles!r}.")
    for name in quantiles.keys() - set(layout.random):
        raise ModelError(f"In quantiles: {unknown_name(name, layout.random, 'random input')}")
    levels = [
        _read_quantile(name, quantiles.get(name, 0.5), shape)
        for name, shape in zip(layout.random, layout.shapes, strict=True)
    ]
    point = form(model, design, throw=False) if point is None else point
    if not isinstance(point, FormResult | InverseFormResult) or point.u.shape != (layout.dimension,):
        raise ModelError("point must be the result of form or inverse_form for this model and design.")
    result = _factors(bound, bind(model._replace(_correlation=None), design), levels, point)
    chosen = {
        field: {name: values[name] for name in quantiles}
        for field, values in vars(result).items()
        if isinstance(values, dict)
    }
    return deliver(result._replace(**chosen), "partial_factors", throw, lambda: diagnose(model, design))


def _read_quantile(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    value = as_real(value, f"The quantile of {name!r}")
    if value.shape not in ((), shape):
        raise ModelError(f"The quantile of {name!r} must be one number or have shape {shape}.")
    return require(
        value, (value > 0) & (value < 1), f"The quantile of {name!r} must lie between 0 and 1"
    ) * np.ones(shape)


@interpreted
def _factors(bound: Bound, uncorrelated: Bound, levels: list[Array], point: Any) -> PartialFactorsResult:
    characteristic = uncorrelated.open().physical(ndtri(jnp.concatenate([level.ravel() for level in levels])))
    x, slopes = point.x, bound.open().physical_slopes(point.x)
    resists = {name: slopes[name] * characteristic[name] > 0 for name in x}
    factors = {name: (x[name] / characteristic[name]) ** jnp.where(resists[name], -1, 1) for name in x}
    counts = point.n_calls + 1, point.n_grads + 1
    return blank_if_failed(PartialFactorsResult(point.status, *counts, factors, characteristic, x, resists))
