"""Partial safety factors from a design point: ``x_k / x*`` for a resistance, and ``x* / x_k`` for a load."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from rbdo_jax.aliases import Design, Numbers, Real
from rbdo_jax.approximation.form import form_of_mode
from rbdo_jax.approximation.form_options import read_search
from rbdo_jax.approximation.form_result import FormResult
from rbdo_jax.approximation.inverse_form import InverseFormResult
from rbdo_jax.approximation.search.loop import Point
from rbdo_jax.approximation.search.options import MAX_ITER, TOL
from rbdo_jax.checks import ModelError, as_real, require, unknown_name
from rbdo_jax.evaluation.branches import table_of
from rbdo_jax.evaluation.standard_space import Bound, bind_one_mode, diagnose, opened, standardize
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result, blank_if_failed, nan_unless
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.tracing.pytree import is_traced

_Point = FormResult | InverseFormResult
_uncorrelated = functools.partial(standardize, correlated=False)
_MOST_FACTOR = 1e12  # a greater ratio comes from a value that is 0 but for rounding
_MISMATCH = 0.05  # how far a given point may be from fitting the model, in standard deviations


class PartialFactorsResult(Result):
    """What ``partial_factors`` returns: dicts by input name. It prints as a table.

    Attributes:
        factors: ``characteristic / design_values`` for a resistance, and the inverse for a load. It is NaN
            if either value is 0 or their signs differ.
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

    def _table(self) -> list[str]:
        undefined = {name: np.isnan(np.asarray(factor)) for name, factor in self.factors.items()}
        names = [name for name, where in undefined.items() if where[self.converged].any()]
        remark = "a value is 0 or the signs differ, so use the design value itself"
        return [f"  no factor for {', '.join(names)}: {remark}"] * bool(names)


@entry_point
def partial_factors(
    model: Model,
    design: Design = None,
    *,
    quantiles: Mapping[str, Numbers],
    point: FormResult | InverseFormResult | None = None,
    throw: bool = True,
) -> PartialFactorsResult:
    """The factors that carry characteristic values ``x_k`` to the design point ``x*``.

    A resistance is divided by its factor, ``γ = x_k / x*``, and a load multiplied, ``γ = x* / x_k``. The sign
    of the limit state's derivative tells which an input is. An input that depends on others takes its
    quantile given their characteristic values, or their medians if they have none.

    Args:
        model: A model with one mode.
        design: The values that the model's functions receive.
        quantiles: By input name, the probability below its characteristic value, such as 0.05 for a strength.
        point: A result of ``form``, or of ``inverse_form`` for factors at a target index. By default,
            ``form`` is run.
        throw: Whether a failed search raises ``ConvergenceError`` in eager code.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x: 10 - x["load"])
        >>> round(float(rb.partial_factors(model, quantiles={"load": 0.5}).factors["load"]), 6)
        2.5
    """
    bound = bind_one_mode(model, design, "partial_factors")
    layout = bound.layout
    if not isinstance(quantiles, Mapping) or not quantiles:
        raise ModelError(f"quantiles must be a dict such as {{'strength': 0.05}}, but is {quantiles!r}.")
    for name in quantiles.keys() - set(layout.random):
        raise ModelError(f"In quantiles: {unknown_name(name, layout.random, 'random input')}")
    shapes = zip(layout.random, layout.shapes, strict=True)
    levels = [_read_quantile(name, quantiles.get(name, 0.5), shape) for name, shape in shapes]
    search = read_search(layout, "auto", "local", None, TOL, MAX_ITER)
    point = form_of_mode(opened(bound).mode(), search) if point is None else _checked(bound, point)
    result = _factors(bound, bound.with_transform(_uncorrelated), levels, point)
    chosen = {field: {name: getattr(result, field)[name] for name in quantiles} for field in result._by_name}
    return deliver(result._replace(**chosen), "partial_factors", throw, lambda: diagnose(model, design))


def _checked(bound: Bound, point: object) -> _Point:
    wrong = ModelError("point must be the result of form or inverse_form for this model and design.")
    shape, names = (bound.layout.dimension,), set(bound.layout.inputs)
    if not isinstance(point, _Point) or point.u.shape != shape or set(point.x) != names:
        raise wrong
    foreign = _is_foreign(bound, point)
    if not is_traced(foreign) and foreign:
        raise wrong
    return point._replace(status=Status(jnp.where(foreign, Code.INVALID_MODEL, point.status.code)))


def _read_quantile(name: str, given: object, shape: tuple[int, ...]) -> Real:
    what = f"The quantile of {name!r}"
    value = as_real(given, what)
    if value.shape not in ((), shape):
        raise ModelError(f"{what} must be one number or have shape {shape}.")
    return require(value, (value > 0) & (value < 1), f"{what} must lie between 0 and 1") * np.ones(shape)


@interpreted
def _is_foreign(bound: Bound, point: _Point) -> Array:
    """Whether the model gives other inputs, or another g, at the point's ``u``."""
    model, point = lax.stop_gradient((bound.open(), point))
    found, x = Point.of(model.mode(), point.u), model.physical(point.u)
    beside = model.physical(point.u + 1)
    misses = abs(found.value - getattr(point, "value", 0.0)) > _MISMATCH * found.gradient_norm
    off = [jnp.where(getattr(point, "on_kink", False), False, misses)]  # g may jump there
    off += [abs(x[n] - point.x[n]) > _MISMATCH * abs(beside[n] - x[n]) + 1e-6 * abs(x[n]) for n in x]
    return jnp.stack([part.any() for part in off]).any()


def _factor(design_value: Array, characteristic: Array, resists: Array) -> Array:
    ratio = design_value / characteristic
    return nan_unless((ratio > 1 / _MOST_FACTOR) & (ratio < _MOST_FACTOR), ratio ** jnp.where(resists, -1, 1))


@interpreted
def _factors(bound: Bound, uncorrelated: Bound, levels: list[Array], point: _Point) -> PartialFactorsResult:
    characteristic = uncorrelated.open().physical(ndtri(jnp.concatenate([level.ravel() for level in levels])))
    model = bound.open()
    x, gradient = point.x, model.physical_gradient(point.x)
    if table_of(model):
        # At a kink the gradient is that of one branch. The others' inputs have moved to their unsafe side.
        median = model.physical(jnp.zeros_like(point.u))
        moved = {n: jnp.where(jnp.isclose(x[n], median[n], 1e-9, 0), 0, x[n] - median[n]) for n in x}
        gradient = {name: jnp.where(gradient[name] == 0, -moved[name], gradient[name]) for name in x}
    resists = {name: gradient[name] * characteristic[name] > 0 for name in x}
    factors = {name: _factor(x[name], characteristic[name], resists[name]) for name in x}
    counts = point.n_calls + 1, point.n_grads + 1
    return blank_if_failed(PartialFactorsResult(point.status, *counts, factors, characteristic, x, resists))
