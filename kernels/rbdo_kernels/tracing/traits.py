"""What a jaxpr contains that decides how it can be differentiated and where it should run."""

import functools
import weakref
from typing import NamedTuple

import numpy as np
from jax.extend import core

from rbdo_kernels.tracing.brackets import narrows_bracket
from rbdo_kernels.tracing.equations import CUSTOM_CALLS, OWN_PACKAGES, rule_author
from rbdo_kernels.tracing.versions import aval_of, bare, expansion, kind_of

EXTREMES = {"min", "max", "reduce_min", "reduce_max"}
_CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}
# Equinox's primitives, which Diffrax, Optimistix and Lineax use. Some raise errors, or refuse a mode.
_FOREIGN = {
    *("linear_solve", "maybe_set", "noinline", "nonbatchable", "nondifferentiable_backward"),
    *("nontraceable", "select_if_vmap", "unvmap_all", "unvmap_any", "unvmap_max"),
}
# Beyond this many equations, each further copy in a compiled program costs about a second.
_BULKY = 300


class Traits(NamedTuple):
    """A primitive's parameter may have ``traits`` of its own, which then count for the jaxpr."""

    size: int = 0  # equations at every depth
    loops: bool = False
    reverses: bool = True  # whether it has no while loop that reverse mode would meet
    native: bool = True  # whether all its derivative rules are known to hold at every order
    may_throw: bool = False
    needs_compiling: bool = False
    bisects: bool = False  # whether autodiff would miss how the result of a loop moves
    takes_extremes: bool = False  # whether autodiff would meet one of ``EXTREMES``

    @property
    def plain(self) -> bool:
        """Whether it has derivatives in both modes and of any order."""
        return self.reverses and self.native and not self.bisects

    @property
    def bulky(self) -> bool:
        """Whether it is a solver that takes too long to compile more than once."""
        return self.may_throw and self.size > _BULKY

    def plus(self, other: "Traits") -> "Traits":
        return Traits(
            self.size + other.size,
            self.loops or other.loops,
            self.reverses and other.reverses,
            self.native and other.native,
            self.may_throw or other.may_throw,
            self.needs_compiling or other.needs_compiling,
            self.bisects or other.bisects,
            self.takes_extremes or other.takes_extremes,
        )


_known: weakref.WeakKeyDictionary[core.Jaxpr, Traits] = weakref.WeakKeyDictionary()
_ONE = Traits(1)


def traits_of(jaxpr: core.Jaxpr) -> Traits:
    if jaxpr not in _known:
        _known[jaxpr] = functools.reduce(Traits.plus, map(traits_of_equation, jaxpr.eqns), Traits())
    return _known[jaxpr]


def traits_of_equation(eqn: core.JaxprEqn) -> Traits:
    """The traits of one equation, with all that it calls."""
    name = kind_of(eqn)
    if name in _CALLBACKS or name in _FOREIGN:
        return Traits(1, native=False, may_throw=True)
    if name in EXTREMES:
        return Traits(1, takes_extremes=aval_of(eqn.outvars[0]).dtype == np.float64)
    if not eqn.params:
        return _ONE
    parts = [*map(traits_of, core.jaxprs_in_params(eqn.params))]
    if name != eqn.primitive.name:
        parts.append(traits_of(bare(expansion(eqn))))
    parts += [value.traits for value in eqn.params.values() if hasattr(type(value), "traits")]
    inner = functools.reduce(Traits.plus, parts, _ONE)
    if name in ("while", "scan"):
        bisects = inner.bisects or (not inner.may_throw and narrows_bracket(eqn))
        return inner._replace(loops=True, reverses=inner.reverses and name == "scan", bisects=bisects)
    if name not in (*CUSTOM_CALLS, "custom_linear_solve"):
        return inner
    inner = inner._replace(reverses=True, bisects=False, takes_extremes=False)  # a rule stands in for it
    if name not in CUSTOM_CALLS:
        return inner
    author = rule_author(eqn)
    if author in OWN_PACKAGES:
        return inner._replace(native=True, may_throw=inner.bulky)
    return inner._replace(native=inner.native and author == "jax" and name == CUSTOM_CALLS[0])
