"""Running a jaxpr in NumPy, so that an algorithm written in JAX needs no compilation.

A step takes about a microsecond, where compiling it would take about a millisecond.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import JaxprEqn

from rbdo_kernels.aliases import Shaped, Value
from rbdo_kernels.interpreter.numpy_rules import RULES, same
from rbdo_kernels.interpreter.rule import Rule, RuleMaker
from rbdo_kernels.tracing.equations import alone, loop_parts, walk
from rbdo_kernels.tracing.versions import Atom, Code, aval_of, bare, callee, constants_of

# Larger constants are worked out at each run, and not kept.
_LARGEST_FOLDED = 4096
_UNARY, _BINARY, _TERNARY, _VARIADIC, _SEVERAL = range(5)

# A rule, whether it has several results, and the numbers of its operands and results.
_Call = tuple[Rule, bool, list[int], list[int]]
# Rules for equations that need more than NumPy. These never run while a plan is being made.
STAGED_RULES: dict[str, RuleMaker] = {}


def on_host(value: Value, form: Shaped) -> Value:
    """A value as the rules expect it. Random keys have no NumPy form."""
    return np.asarray(value, form.dtype)[()] if isinstance(form.dtype, np.dtype) else value


class _Step(NamedTuple):
    jaxpr: core.Jaxpr
    eqn: JaxprEqn
    inputs: list[int]
    outputs: list[int]


class _Flattened:
    """The equations with all calls opened, on numbered values."""

    def __init__(self, first_free: int) -> None:
        self.steps: list[_Step] = []
        self.constants: dict[int, Value] = {}
        self._numbers = itertools.count(first_free)

    def _constant(self, value: Value, atom: Atom) -> int:
        self.constants[number := next(self._numbers)] = on_host(value, aval_of(atom))
        return number

    def add(self, closed: Code, inputs: Sequence[int]) -> list[int]:
        jaxpr = bare(closed)

        def step(eqn: JaxprEqn, operands: list[int]) -> list[int]:
            if body := _body(eqn, operands):
                return self.add(*body)
            results = [next(self._numbers) for _ in eqn.outvars]
            self.steps.append(_Step(jaxpr, eqn, operands, results))
            return results

        constants = map(self._constant, constants_of(closed), jaxpr.constvars)
        return walk(jaxpr, [*constants, *inputs], lambda atom: self._constant(atom.val, atom), step)


def _body(eqn: JaxprEqn, operands: list[int]) -> tuple[Code, list[int]] | None:
    """The jaxpr that an equation only calls, and its arguments."""
    name, parameters = eqn.primitive.name, eqn.params
    if (called := callee(eqn)) is not None:
        return called, operands
    if name == "custom_linear_solve":
        lengths = parameters["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        return parameters["jaxprs"].solve, operands[first : first + lengths.solve] + operands[sum(lengths) :]
    return None


def _compiled(step: _Step) -> Rule:
    """Let XLA run an equation that has no rule."""
    function, forms = jax.jit(alone(step.jaxpr, step.eqn)), [aval_of(atom) for atom in step.eqn.outvars]
    if step.eqn.primitive.multiple_results:
        return lambda *values: [*map(on_host, function(*values), forms)]
    return lambda *values: on_host(function(*values)[0], forms[0])


def _rule(step: _Step) -> tuple[Rule, bool]:
    """The function for a step, and whether it is cheap and certain enough to run on constants at once."""
    eqn, name = step.eqn, step.eqn.primitive.name
    if name in STAGED_RULES:
        return STAGED_RULES[name](eqn) or _compiled(step), False
    dtypes = [aval_of(atom).dtype for atom in (*eqn.invars, *eqn.outvars) if hasattr(aval_of(atom), "dtype")]
    known = name in RULES and all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes)
    rule = RULES[name](eqn) if known and not eqn.params.get("out_dtype") else None
    if rule is None:
        return _compiled(step), False
    return rule, all(aval_of(atom).size <= _LARGEST_FOLDED for atom in eqn.outvars)


class Plan:
    """A jaxpr as a list of NumPy calls, without what is unused or constant."""

    def __init__(self, closed: Code) -> None:
        self._count = count = len(bare(closed).invars)
        flat = _Flattened(count)
        outputs = flat.add(closed, range(count))
        needed, live = set(outputs), []
        for step in reversed(flat.steps):
            if step.eqn.effects or not needed.isdisjoint(step.outputs):
                needed.update(step.inputs)
                live.append(step)

        constants, calls = flat.constants, []
        alias: dict[int, int] = {}
        for step in reversed(live):
            (rule, folds), inputs = _rule(step), [alias.get(number, number) for number in step.inputs]
            several = step.eqn.primitive.multiple_results
            if rule is same:
                alias[step.outputs[0]] = inputs[0]
            elif folds and all(number in constants for number in inputs):
                with np.errstate(all="ignore"):
                    result = rule(*(constants[number] for number in inputs))
                constants.update(zip(step.outputs, result if several else [result], strict=True))
            else:
                calls.append((rule, several, inputs, step.outputs))
        self._assign(calls, constants, [alias.get(number, number) for number in outputs])

    def _assign(self, calls: list[_Call], constants: dict[int, Value], outputs: list[int]) -> None:
        """Give each value a register. One is used again after its last reader, which frees large arrays."""
        last_use = {number: place for place, call in enumerate(calls) for number in call[2]}
        last_use |= dict.fromkeys(outputs, len(calls))
        fixed = [number for number in last_use if number in constants]
        registers = {number: place for place, number in enumerate([*range(self._count), *fixed])}
        self._initial: list[Value | None] = [constants[number] for number in fixed]
        self._steps: list[tuple[Any, ...]] = []
        free: list[int] = []
        for place, (rule, several, inputs, results) in enumerate(calls):
            reads = [registers[number] for number in inputs]
            free += [registers[number] for number in set(inputs) if last_use[number] == place]
            for number in results:
                if not free:
                    free.append(self._count + len(self._initial))
                    self._initial.append(None)
                registers[number] = free.pop()
            writes = [registers[number] for number in results]
            free += [registers[number] for number in results if number not in last_use]
            if several or not 1 <= len(reads) <= 3:
                self._steps.append((_SEVERAL if several else _VARIADIC, rule, writes, reads, 0, 0))
            else:
                self._steps.append((len(reads) - 1, rule, writes[0], *reads, 0, 0)[:6])
        self._outputs = [registers[number] for number in outputs]

    def __call__(self, *arguments: Value) -> list[np.ndarray]:
        values: list[Any] = [*arguments, *self._initial]
        for kind, rule, to, a, b, c in self._steps:
            if kind == _BINARY:
                values[to] = rule(values[a], values[b])
            elif kind == _UNARY:
                values[to] = rule(values[a])
            elif kind == _TERNARY:
                values[to] = rule(values[a], values[b], values[c])
            elif kind == _VARIADIC:
                values[to[0]] = rule(*[values[register] for register in a])
            else:
                for register, result in zip(to, rule(*[values[register] for register in a]), strict=True):
                    values[register] = result
        return [values[register] for register in self._outputs]


_plans: weakref.WeakKeyDictionary[Code, Plan] = weakref.WeakKeyDictionary()


def plan_of(closed: Code) -> Plan:
    """The plan of a closed jaxpr, made on first use, so that a branch that is never taken costs nothing."""
    plan = _plans.get(closed)
    if plan is None:
        plan = _plans[closed] = Plan(closed)
    return plan


def _while(eqn: JaxprEqn) -> Rule:
    parameters = eqn.params
    tests, first = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]

    def run(*values: np.ndarray) -> tuple[np.ndarray, ...]:
        goes_on, state = plan_of(parameters["cond_jaxpr"]), values[first:]
        for_test, for_body = values[:tests], values[tests:first]
        while (wanted := goes_on(*for_test, *state)[0]).any() if batched else goes_on(*for_test, *state)[0]:
            new = plan_of(parameters["body_jaxpr"])(*for_body, *state)
            state = tuple(new) if not batched or wanted.all() else tuple(_where(wanted, new, state))
        return state

    batched = bool(parameters["cond_jaxpr"].out_avals[0].shape)
    return run


def _where(wanted: np.ndarray, new: Sequence[np.ndarray], old: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Under vmap, the entries that have finished keep their state."""
    pairs = zip(new, old, strict=True)
    return [np.where(wanted.reshape(wanted.shape + (1,) * (a.ndim - wanted.ndim)), a, b) for a, b in pairs]


def _scan(eqn: JaxprEqn) -> Rule | None:
    parameters, (_, fixed, carried) = eqn.params, loop_parts(eqn)
    steps = range(parameters["length"])[:: -1 if parameters["reverse"] else 1]
    forms = [aval_of(variable) for variable in eqn.outvars[carried:]]
    if not all(isinstance(aval_of(atom).dtype, np.dtype) for atom in (*eqn.invars, *eqn.outvars)):
        return None

    def run(*values: np.ndarray) -> tuple[np.ndarray, ...]:
        body = plan_of(parameters["jaxpr"])
        state, rows = values[fixed : fixed + carried], values[fixed + carried :]
        stacks = [np.empty(form.shape, form.dtype) for form in forms]
        for step in steps:
            results = body(*values[:fixed], *state, *[row[step] for row in rows])
            state = tuple(results[:carried])
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[step] = result
        return *state, *stacks

    return run


def _cond(eqn: JaxprEqn) -> Rule:
    branches = eqn.params["branches"]
    return lambda index, *values: plan_of(branches[min(max(int(index), 0), len(branches) - 1)])(*values)


def _platform(eqn: JaxprEqn) -> Rule:
    platforms = eqn.params["platforms"]
    index = next(place for place, own in enumerate(platforms) if own is None or "cpu" in own)
    return lambda: np.int32(index)


STAGED_RULES.update({"while": _while, "scan": _scan, "cond": _cond, "platform_index": _platform})
