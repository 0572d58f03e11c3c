"""How each operation opens a choice, or hands on the cases of its operands."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from rbdo_kernels.aliases import Flat
from rbdo_kernels.branches.cases import (
    ALWAYS,
    GREATEST,
    LEAST,
    MIXED,
    Cases,
    Comparison,
    Value,
    chosen,
    combinations,
    common_kind,
    fits,
    following,
    joined,
    mapped,
    one_element_at_a_time,
)
from rbdo_kernels.tracing.traits import Traits, traits_of_equation

CHOICES = {
    *("min", "max", "abs", "clamp", "select_n", "cond", "reduce_min", "reduce_max"),
    *("sort", "top_k", "cummin", "cummax", "scatter-min", "scatter-max", "scatter_min", "scatter_max"),
}
# These give booleans or indices from the order of real values.
RANKINGS = {"lt", "le", "gt", "ge", "argmin", "argmax"}
_TOTAL = {"add", "add_any", "sub", "neg", "mul", "square", "sin", "cos", "tanh", "atan", "logistic", "erf"}
_TOTAL |= {"erfc", "copy", "convert_element_type", "select_n", "min", "max", "abs", "clamp"}
# These are undefined or overflow somewhere, and a case may lead there although the function never does.
_PARTIAL = {"div", "sqrt", "rsqrt", "cbrt", "pow", "integer_pow", "exp", "exp2", "expm1", "log", "log1p"}
_PARTIAL |= {"tan", "asin", "acos", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "erf_inv", "lgamma"}
_REARRANGING = {
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "dynamic_slice", "tile"),
    *("gather", "concatenate", "stack", "split", "unstack", "pad", "dynamic_update_slice", "scatter"),
}
_NEVER = Comparison(np.array(-ALWAYS))
# The operand in which each of these decreases, so that its least case gives the greatest result.
_FALLING = {"neg": 0, "sub": 1, "div": 1, "rsqrt": 0, "erfc": 0, "acos": 0}


def is_real(value: Array) -> bool:
    return jax.typeof(value).dtype == np.float64


def is_harmless(traits: Traits) -> bool:
    """Whether it may be run on values that the function itself keeps away from it."""
    return traits.reverses and not traits.may_throw


def choice(eqn: core.JaxprEqn, operands: list[Value], result: Array) -> Value | None:
    """The first output of one of ``CHOICES``, or ``None`` if it decides nothing that can be read."""
    name, first = eqn.primitive.name, operands[0]
    kind = MIXED if name == "clamp" else LEAST if name.endswith("min") else GREATEST
    if name in ("min", "max", "clamp"):
        return chosen(result, [own.cases_for(kind) for own in operands], kind, operands)
    if name == "abs":
        own = first.cases or first.own_cases()
        negated = own._replace(values=-own.values, copies=np.full(own.size, -1))
        return chosen(result, [own, negated], MIXED if first.cases else GREATEST, operands)
    if name == "select_n":
        return selection(result, first, operands[1:])
    if name in ("reduce_min", "reduce_max"):
        return chosen(result, [first.cases_for(kind).merged(eqn.params["axes"])], kind, operands)
    if name.startswith("scatter"):
        return Value(result, True, pool=_pool(first, operands[2]))
    axis = eqn.params.get("dimension", eqn.params.get("axis", result.ndim - 1))
    pool = first.cases_for(MIXED).merged([axis])._replace(kind=MIXED, source=object())
    if result.ndim == 1:
        return Value(result, True, pool=pool)
    return chosen(result, [pool.each(lambda part: jnp.expand_dims(part, 1 + axis))], MIXED, operands)


def _pool(*operands: Value) -> Cases:
    """Every element of each, as a case."""
    parts = [own.cases_for(MIXED).merged(range(jnp.ndim(own.value))) for own in operands]
    return joined(parts)._replace(kind=MIXED, source=object())


def picked(name: str, operands: list[Value], result: Array) -> Value | None:
    """Indexing by rank, as in ``stress[argmax(stress)]``, may give any element."""
    if name in ("gather", "dynamic_slice") and operands[0].moves and any(own.ranks for own in operands[1:]):
        return Value(result, True, pool=operands[0].pool or _pool(operands[0]))
    return None


def selection(result: Array, index: Value, options: Sequence[Value]) -> Value | None:
    """A ``where``, whose options are for false and for true; or a ``switch``, whose edges are not known."""
    if (comparison := index.comparison) is None or comparison is _NEVER or len(options) != 2:
        parts = [own.cases or own.own_cases() for own in options]
        return chosen(result, parts, MIXED, options) if index.ranks else None
    for kind, order in (LEAST, options[::-1]), (GREATEST, options):
        if comparison.ordered and all(a is b.value for a, b in zip(comparison.ordered, order, strict=True)):
            return chosen(result, [own.cases_for(kind) for own in options], kind, options)
    parts = [
        (own.cases or own.own_cases()).spread(result.shape).guarded(sign * comparison.margin)
        for sign, own in zip((-1, 1), options, strict=True)
    ]
    return chosen(result, parts, MIXED, options)


def comparison_of(name: str, bind: Callable[[ArrayLike], Array], operands: list[Value]) -> Comparison | None:
    """What is known of the boolean that an operation gives."""
    if name in ("lt", "le", "gt", "ge") and is_real(operands[0].value):
        less, more = (own.value for own in (operands if name[0] == "l" else operands[::-1]))
        return Comparison(less - more, (less, more))
    if name == "ne" and operands[0].value is operands[1].value:  # the test for NaN in fmin and fmax
        return _NEVER
    known = [own.comparison for own in operands if own.comparison and own.comparison is not _NEVER]
    if not known or any(own.moves and not own.comparison for own in operands):
        return None
    if any(own.comparison is _NEVER for own in operands):
        return known[0] if name == "or" else None
    if name == "convert_element_type":
        return known[0]
    if name == "not":
        return Comparison(-known[0].margin)
    if name in ("and", "or"):
        margins = (
            own.comparison.margin if own.comparison else jnp.where(own.value, ALWAYS, -ALWAYS)
            for own in operands
        )
        return Comparison((jnp.maximum if name == "and" else jnp.minimum)(*margins))
    if name in ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"):
        return Comparison(bind(known[0].margin))
    return None


def handed_on(eqn: core.JaxprEqn, run: Flat, operands: list[Value], results: list[Array]) -> list[Value]:
    """The outputs of an operation that makes no choice of its own."""
    name = eqn.primitive.name
    if name in _REARRANGING and operands[0].pool and sum(own.moves for own in operands) == 1:
        return [Value(result, True, pool=operands[0].pool) for result in results]
    operands = [own.unpooled() for own in operands]
    if name not in _TOTAL | _PARTIAL | _REARRANGING:
        operands = [*map(one_element_at_a_time, operands)]
    count = max((own.cases.size for own in operands if own.cases), default=0)
    keeps = [is_real(result) and fits(count, result.shape) for result in results]
    if name == "stop_gradient" or not any(keeps) or not is_harmless(traits_of_equation(eqn)):
        return [Value(result, True) for result in results]
    if name in _REARRANGING:
        found = _rearranged(run, operands, count)
    elif name in _TOTAL | _PARTIAL:
        found = [_elementwise(eqn, run, operands, results[0])]
    else:
        found = _mixed(run, operands)
    return [Value(r, True, own if keep else None) for r, own, keep in zip(results, found, keeps, strict=True)]


def _kind(operands: list[Value], falling: int | None = None) -> int:
    signs = (-1 if place == falling else 1 for place in range(len(operands)))
    return common_kind([sign * v.cases.kind for sign, v in zip(signs, operands, strict=True) if v.cases])


def _elementwise(eqn: core.JaxprEqn, run: Flat, operands: list[Value], result: Array) -> Cases:
    name = eqn.primitive.name
    lined_up = [cases and cases.spread(result.shape) for cases in combinations(operands)]
    (values,) = mapped(run, operands, lined_up)
    if name in _PARTIAL:  # the operand stands in before the step, or a NaN would reach every gradient
        defined = jnp.isfinite(values)
        safe = [
            cases and cases._replace(values=jnp.where(defined, cases.values, own.value))
            for cases, own in zip(lined_up, operands, strict=True)
        ]
        (values,) = mapped(run, operands, safe)
    falling = 0 if name == "integer_pow" and eqn.params["y"] < 0 else _FALLING.get(name)
    guards = [cases.guards for cases in lined_up if cases and cases.guards is not None]
    return following(values, lined_up, _kind(operands, falling), guards)


def _rearranged(run: Flat, operands: list[Value], count: int) -> list[Cases]:
    """The operands fill different elements, so one row serves a case of each."""
    lined_up = [own.cases and own.cases.taken(np.arange(count) % own.cases.size) for own in operands]
    parts, outputs = [*filter(None, lined_up)], mapped(run, operands, lined_up)
    guards: list[list[Array]] = [[] for _ in outputs]
    if any(part.guards is not None for part in parts):
        free = [Value(jnp.full_like(own.value, ALWAYS)) if is_real(own.value) else own for own in operands]
        as_values = [cases and cases._replace(values=cases.all_guards) for cases in lined_up]
        guards = [[own] for own in mapped(run, free, as_values)]
    smooth = np.any([part.smooth for part in parts], axis=0)
    shared = all(part.shared and part.source is parts[0].source for part in parts)
    found = (following(own, lined_up, _kind(operands), g) for own, g in zip(outputs, guards, strict=True))
    if shared:
        return [*found]
    return [own._replace(smooth=smooth, shared=own.values.size == count, source=object()) for own in found]


def _mixed(run: Flat, operands: list[Value]) -> list[Cases]:
    """An operation that mixes elements, such as a sum or a solve, is run once for each case."""
    lined_up = combinations(operands)
    guards = [c.guards.reshape(c.size, -1).max(axis=1) for c in lined_up if c and c.guards is not None]

    def cases_of(values: Array) -> Cases:
        spread = [jnp.broadcast_to(own.reshape(-1, *[1] * (values.ndim - 1)), values.shape) for own in guards]
        return following(values, lined_up, _kind(operands), spread)

    return [*map(cases_of, mapped(run, operands, lined_up))]
