"""Running a jaxpr so that every value carries its cases.

The cases are hints. They include every smooth piece of the function that one choice leads to, but also
pieces that it never takes, so whoever uses them must check a finding against the function itself.
"""

import functools
import itertools
from collections.abc import Sequence
from types import CodeType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rbdo_kernels.branches import rules
from rbdo_kernels.branches.cases import Cases, Value, chosen, fits
from rbdo_kernels.tracing import equations
from rbdo_kernels.tracing.equations import CUSTOM_CALLS, ECOSYSTEM, alone, loop_parts, origin_of, package_of
from rbdo_kernels.tracing.traits import traits_of, traits_of_equation
from rbdo_kernels.tracing.versions import Code, aval_of, bare, callee, constants_of, kind_of

# JAX's other functions, such as hypot and logsumexp, make choices only to stay accurate.
_KINKED = {
    *("abs", "absolute", "fabs", "clip", "_clip", "maximum", "minimum", "fmax", "fmin", "_where"),
    *("_reduce_max", "_reduce_min", "nanmax", "nanmin", "_ptp", "norm", "sort", "median", "quantile"),
    *("_quantile", "percentile", "relu", "relu6", "leaky_relu", "hard_tanh", "_piecewise", "partition"),
    *("_argmax", "_argmin", "argsort", "argpartition", "_take", "take_along_axis", "_gather"),
}


def may_branch(jaxpr: core.Jaxpr) -> bool:
    """A quick test, which most smooth functions fail."""
    return any(eqn.primitive.name in rules.CHOICES | rules.RANKINGS for eqn in equations.equations(jaxpr))


def read(jaxpr: core.Jaxpr, inputs: Sequence[Value], chooses: bool = True) -> list[Value]:
    """The outputs, for the constants and then the arguments. Unless it ``chooses``, no new cases open."""
    return equations.walk(jaxpr, inputs, _literal, lambda eqn, operands: _step(jaxpr, eqn, operands, chooses))


def _literal(atom: core.Literal) -> Value:
    return Value(jnp.asarray(atom.val, aval_of(atom).dtype))


def _called(inner: Code, operands: list[Value], chooses: bool) -> list[Value]:
    return read(bare(inner), [*map(Value, constants_of(inner)), *operands], chooses)


def _is_smooth(function: core.Jaxpr) -> bool:
    """Whether it is a library's function or solver, whose choices make no kinks."""
    name, package = origin_of(function)
    return name not in _KINKED if package == "jax" else package in ECOSYSTEM and traits_of(function).loops


def _body(inner: Code, operands: list[Value]) -> list[Value]:
    """The outputs of the body of a loop or a ``cond``. JAX wraps the user's own, as in ``lax.map``."""
    is_wrapped = origin_of(bare(inner))[1] == "jax"
    return _called(inner, operands, is_wrapped or not _is_smooth(bare(inner)))


def _is_in_special_function(eqn: core.JaxprEqn) -> bool:
    """Whether it comes from one of JAX's that is not jitted, and so has no jaxpr of its own."""
    codes: Sequence[CodeType] = eqn.source_info.traceback.raw_frames()[0] if eqn.source_info.traceback else ()
    within = itertools.takewhile(lambda path: package_of(path) == "jax", (code.co_filename for code in codes))
    return any(path.endswith("special.py") for path in within)


def _is_open(eqn: core.JaxprEqn) -> bool:
    """Whether to read inside a call. A function with a custom rule may differ in derivative from its code."""
    if kind_of(eqn) not in CUSTOM_CALLS:
        return True
    return equations.source_of(eqn).startswith("relu") and equations.rule_author(eqn) == "jax"


def _step(jaxpr: core.Jaxpr, eqn: core.JaxprEqn, operands: list[Value], chooses: bool) -> list[Value]:
    name, run = eqn.primitive.name, alone(jaxpr, eqn)
    if not any(own.moves for own in operands):
        return [*map(Value, run(*(own.value for own in operands)))]
    if chooses and name in rules.CHOICES and _is_in_special_function(eqn):
        chooses = False
    if _is_open(eqn) and (inner := callee(eqn)):
        return _called(inner, operands, chooses and not _is_smooth(bare(inner)))
    if name == "convert_element_type" and eqn.params["new_dtype"] == jax.typeof(operands[0].value).dtype:
        return operands
    if chooses and name == "scan" and (outputs := _scan(eqn, [own.unpooled() for own in operands])):
        return outputs
    if chooses and name == "cond" and (outputs := _cond(eqn, operands)):
        return outputs
    results = run(*(own.value for own in operands))
    if not results:
        return []
    if chooses and name in rules.CHOICES - {"cond"} and rules.is_real(results[0]) and results[0].size:
        whole = [own.unpooled() for own in operands]
        among_reals = rules.is_real(operands[-1 if name == "select_n" else 0].value)
        if among_reals and (first := rules.choice(eqn, whole, results[0])):
            return [first, *(Value(other, True, ranks=not rules.is_real(other)) for other in results[1:])]
    if not rules.is_real(results[0]) and len(results) == 1:
        comparison = rules.comparison_of(name, functools.partial(eqn.primitive.bind, **eqn.params), operands)
        opens = chooses and name in rules.RANKINGS and rules.is_real(operands[0].value)
        ranks = opens or any(own.ranks for own in operands)
        return [Value(results[0], True, comparison=comparison if chooses else None, ranks=ranks)]
    if chooses and (picked := rules.picked(name, operands, results[0])):
        return [picked]
    return rules.handed_on(eqn, run, operands, results)


def _cond(eqn: core.JaxprEqn, operands: list[Value]) -> list[Value] | None:
    """All ways are taken, as by ``where``, unless that could be costly or throw."""
    index, ways = operands[0], eqn.params["branches"]
    if eqn.effects or not rules.is_harmless(traits_of_equation(eqn)):
        return None
    outputs = []
    for options in zip(*(_body(way, operands[1:]) for way in ways), strict=True):
        both = [own.unpooled() for own in options]
        value, found = lax.select_n(index.value, *(own.value for own in both)), None
        if rules.is_real(value):
            found = rules.selection(value, index, both)
            if not found and (cases := [own.cases for own in both if own.cases]):
                found = chosen(value, [own.cases or own.own_cases() for own in both], cases[0].kind, both)
        outputs.append(found or Value(value, True))
    return outputs


def _scan(eqn: core.JaxprEqn, operands: list[Value]) -> list[Value] | None:
    """A running peak gets the cases of all steps. So does what each step puts out."""
    body, fixed, carried = loop_parts(eqn)
    has_cases = may_branch(body) or any(own.cases and not own.cases.shared for own in operands)
    if not has_cases or traits_of_equation(eqn).bisects:
        return None
    # One choice for the whole run cannot be followed a step at a time.
    operands = [Value(own.value, True) if own.cases and own.cases.shared else own for own in operands]
    constants, starts = operands[:fixed], operands[fixed : fixed + carried]
    series = operands[fixed + carried :]
    length, seen = eqn.params["length"], list[Cases | None]()
    swapped = functools.partial(jnp.moveaxis, source=0, destination=1)  # the axes of steps and of cases

    def arrays(cases: Cases | None) -> tuple[Array, Array | None] | None:
        return (cases.values, cases.guards) if cases else None

    def step(state: list[Array], row: list[Any]) -> tuple[list[Array], Any]:
        before = [Value(own, True, copy_of=place) for place, own in enumerate(state)]
        now = [
            Value(value, own.moves, own.cases and own.cases._replace(values=cases[0], guards=cases[1]))
            for own, (value, cases) in zip(series, row, strict=True)
        ]
        outputs = [own.unpooled() for own in _body(eqn.params["jaxpr"], [*constants, *before, *now])]
        seen[:] = [_kept(own.cases, place if place < carried else None) for place, own in enumerate(outputs)]
        values = [own.value for own in outputs]
        return values[:carried], (values[carried:], [*map(arrays, seen)])

    rows = [(own.value, arrays(own.cases and own.cases.each(swapped))) for own in series]
    initial, reverse = [own.value for own in starts], eqn.params["reverse"]
    ends, (stacks, each_step) = lax.scan(step, initial, rows, length, reverse=reverse)
    outputs = []
    for place, (value, cases, parts) in enumerate(zip([*ends, *stacks], seen, each_step, strict=True)):
        if cases is None or not fits(length, cases.values.shape):
            outputs.append(Value(value, True))
            continue
        cases = cases._replace(values=parts[0], guards=parts[1], copies=np.full(cases.size, -1))
        cases = cases.each(swapped)._replace(shared=False, source=object())
        if place < carried:
            first = starts[place].cases_for(cases.kind)
            outputs.append(chosen(value, [cases.merged([0]), first], cases.kind, [starts[place]]))
        else:
            outputs.append(Value(value, True, cases))
    return outputs if any(own.cases for own in outputs) else None


def _kept(cases: Cases | None, place: int | None) -> Cases | None:
    """The cases of a step's output. Those of a state count only if one of them is to stay as it was."""
    if cases is None or place is None:
        return cases
    stays = cases.copies == place
    return cases.taken(np.flatnonzero(~stays))._replace(guards=None) if 0 < stays.sum() < stays.size else None
