"""Recognising a search that narrows a bracket, such as bisection.

Its result follows the parameters only through comparisons, so autodiff gives it a derivative of zero.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.extend import core

from rbdo_kernels.tracing.equations import OWN_PACKAGES, loop_parts, origin_of
from rbdo_kernels.tracing.versions import Atom, bare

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
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Atom]) -> list[_Sources]:
        return [known.get(atom, _Sources()) if isinstance(atom, core.Var) else _Sources() for atom in atoms]

    for eqn in jaxpr.eqns:
        operands, name = read(eqn.invars), eqn.primitive.name
        if name == "jit":
            known.update(zip(eqn.outvars, _followed(bare(eqn.params["jaxpr"]), operands), strict=True))
            continue
        whole = _joined(operands)
        if name in _CHOICES and sum(bool(case.smoothly) for case in operands[1:]) > 1:
            whole = whole._replace(deciding=whole.deciding | operands[0].at_all)
        for output in eqn.outvars:
            is_smooth = _is_real(output) and name != "sign"
            known[output] = whole if is_smooth else whole._replace(smoothly=frozenset())
    return read(jaxpr.outvars)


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
