"""Recognising a search that narrows a bracket, such as bisection.

Its result follows the parameters only through comparisons, so autodiff gives it a derivative of zero.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.extend import core

from rbdo_kernels.tracing.equations import OWN_PACKAGES, loop_parts, origin_of, walk
from rbdo_kernels.tracing.versions import bare

_CHOICES = "select_n", "cond"


class _Sources(NamedTuple):
    """The inputs of a loop's body that a value follows: at all, and in a way that autodiff sees."""

    at_all: frozenset[int] = frozenset()
    smoothly: frozenset[int] = frozenset()
    # The inputs that decide a choice between two values which both move.
    deciding: frozenset[int] = frozenset()


def _is_real(variable: core.Var) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating))


def _joined(parts: Iterable[_Sources]) -> _Sources:
    return _Sources(*(frozenset().union(*own) for own in zip(_Sources(), *parts, strict=True)))


def _followed(jaxpr: core.Jaxpr, inputs: Sequence[_Sources]) -> list[_Sources]:
    return walk(jaxpr, [*[_Sources()] * len(jaxpr.constvars), *inputs], lambda _: _Sources(), _step)


def _step(eqn: core.JaxprEqn, operands: list[_Sources]) -> list[_Sources]:
    name, whole = eqn.primitive.name, _joined(operands)
    if name == "jit":
        return _followed(bare(eqn.params["jaxpr"]), operands)
    if name in _CHOICES and sum(bool(case.smoothly) for case in operands[1:]) > 1:
        whole = whole._replace(deciding=whole.deciding | operands[0].at_all)
    stepwise = whole._replace(smoothly=frozenset())
    return [whole if _is_real(output) and name != "sign" else stepwise for output in eqn.outvars]


def narrows_bracket(eqn: core.JaxprEqn) -> bool:
    """Whether a ``scan`` or ``while`` has a state that its parameters steer, but only by comparisons."""
    body, fixed, carried = loop_parts(eqn)
    if origin_of(body)[1] in OWN_PACKAGES:
        return False
    inputs = [
        _Sources(frozenset({place}), frozenset({place} if _is_real(variable) else ()))
        for place, variable in enumerate(body.invars)
    ]
    states, places = _followed(body, inputs)[:carried], range(fixed, fixed + carried)
    for place in places:
        # What reaches it over several steps, through other parts of the state.
        smooth, decides = {place}, states[place - fixed].deciding
        while more := _joined(states[i - fixed] for i in smooth if i in places).smoothly - smooth:
            smooth |= more
        steers = any(inputs[other].smoothly for other in decides - smooth)
        if place in decides and steers and not smooth & decides - set(places):
            return True
    return False
