"""The branches of a failure mode, such as the members in ``limit - max(stress)``, as functions of ``u``.

One sealed function gives a vector with four parts: the modes; each branch; each branch raised to its mode;
and the guard of each, which is at most 0 where a ``where`` takes that branch. A raised branch is the greater
of the two, so it fails only where the mode does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.evaluation.compiled import ADVICE
from rbdo_jax.evaluation.standard_space import Mode, StandardModel
from rbdo_kernels.arrays.sample_blocks import computed_once
from rbdo_kernels.autodiff.sealed import SealedFunction
from rbdo_kernels.branches.cases import ALWAYS, LEAST, Cases, Value
from rbdo_kernels.branches.reading import may_branch, read
from rbdo_kernels.tracing.context import tracing_for
from rbdo_kernels.tracing.equations import work_of
from rbdo_kernels.tracing.program import Graph, Program
from rbdo_kernels.tracing.pytree import Struct
from rbdo_kernels.tracing.versions import aval_of


class Table(NamedTuple):
    """What is known of a model's branches before any number is."""

    by_mode: np.ndarray  # a row of their numbers for each mode, filled up with -1
    smooth: np.ndarray
    kinds: np.ndarray  # of each mode, as in ``Cases``
    is_guarded: bool


def _read(graph: Graph, moving: tuple[bool, ...], operands: list[Array | np.ndarray]) -> list[Value]:
    flags = (False,) * (len(operands) - len(moving)) + moving
    return [own.unpooled() for own in read(graph.jaxpr, [*map(Value, map(jnp.asarray, operands), flags)])]


@functools.lru_cache(maxsize=256)
def _table(graph: Graph, moving: tuple[bool, ...]) -> Table | None:
    if graph.traits.needs_compiling or not may_branch(graph.jaxpr):
        return None
    outputs: list[Value] = []
    forms = map(aval_of, graph.jaxpr.invars)
    shapes = [jax.ShapeDtypeStruct(form.shape, form.dtype, weak_type=form.weak_type) for form in forms]
    with jax.core.eval_context(), tracing_for(host=False):
        jax.eval_shape(lambda operands: outputs.extend(_read(graph, moving, operands)), shapes)
    if not any(own.cases for own in outputs):
        return None
    each = [own.cases for own in outputs for _ in range(jnp.size(own.value))]
    counts = np.array([cases.size if cases else 0 for cases in each])
    places = np.arange(counts.max())
    return Table(
        np.where(places < counts[:, None], (counts.cumsum() - counts)[:, None] + places, -1),
        np.concatenate([cases.smooth for cases in each if cases]),
        np.array([cases.kind if cases else LEAST for cases in each]),
        any(cases.guards is not None for cases in each if cases),
    )


def _moving(physical: Program) -> tuple[bool, ...]:
    return _moving_outputs(physical.graph, len(physical.scalars) + len(physical.arrays))


@functools.lru_cache(maxsize=256)
def _moving_outputs(graph: Graph, fixed: int) -> tuple[bool, ...]:
    return tuple(Program(graph, np.zeros(fixed), []).moves([True]))


def _raised(branches: Array, mode: Array) -> Array:
    # If they differ only by rounding and XLA compared them twice, the gradient could be 0 or double.
    excess = computed_once(lax.stop_gradient(branches - mode))
    return jnp.where(excess >= 0, branches, mode)


def _all_parts(physical: Program, limit_state: Program, u: Array) -> Array:
    scalars = (limit_state.scalars[i] for i in range(len(limit_state.scalars)))
    operands = [*scalars, *limit_state.arrays, *jax.tree.leaves(physical(u))]
    outputs = _read(limit_state.graph, _moving(physical), operands)
    branched: list[tuple[Array, Cases]] = [(own.value, own.cases) for own in outputs if own.cases]
    parts = [
        *(own.value for own in outputs),
        *(cases.values.T for _, cases in branched),
        *(_raised(cases.values, value).T for value, cases in branched),
    ]
    if any(cases.guards is not None for _, cases in branched):
        parts += [cases.all_guards.T for _, cases in branched]
    return jnp.concatenate([*map(jnp.ravel, parts)])


_parts_at_point = SealedFunction(_all_parts, ADVICE, has_point=True)


def table_of(model: StandardModel) -> Table | None:
    """``None`` if no mode has branches that can be read."""
    return _table(model._limit_state.graph, _moving(model._physical))


class Part(Mode):
    """One element of that vector."""

    def __call__(self, u: Array) -> Array:
        return _parts_at_point.element(self.index, self.model._physical, self.model._limit_state, u)


class Branches(Struct):
    """Those of one mode. A branch has its number among those of all modes."""

    g: Mode

    @property
    def table(self) -> Table:
        return table_of(self.g.model)  # type: ignore[return-value]

    def _own(self, rows: np.ndarray) -> np.ndarray | Array:
        return rows[0] if self.g.index is None else jnp.asarray(rows)[self.g.index]

    @property
    def numbers(self) -> np.ndarray | Array:
        return self._own(self.table.by_mode)

    @property
    def kind(self) -> np.ndarray | Array:
        return self._own(self.table.kinds)

    @property
    def work(self) -> int:
        """About how many operations one call takes."""
        return sum(work_of(own.graph.jaxpr) for own in (self.g.model._physical, self.g.model._limit_state))

    def is_smooth(self, branch: np.ndarray | Array) -> Array:
        return jnp.asarray(self.table.smooth)[branch]

    def place(self, branch: int | np.ndarray | Array, part: int = 0) -> Array:
        """Where a branch stands in the vector; with a ``part`` of 1, raised; and with 2, its guard."""
        return jnp.asarray(len(self.table.by_mode) + part * len(self.table.smooth) + branch)

    def branch(self, number: Array) -> Part:
        return Part(self.g.model, self.place(number))

    def values(self, u: Array) -> tuple[Array, Array]:
        """All its branches at one point, and their guards."""
        parts = _parts_at_point(self.g.model._physical, self.g.model._limit_state, u)
        values = parts[self.place(self.numbers)]
        if not self.table.is_guarded:
            return values, jnp.full(values.shape, ALWAYS)
        return values, parts[self.place(self.numbers, 2)]


def branches_of(g: object) -> Branches | None:
    """``None`` for a mode of a model that has none, and for any other function."""
    return Branches(g) if type(g) is Mode and table_of(g.model) else None


class Held(Mode):
    """One raised branch of a mode, which an optimiser can hold to the target; or with -1, the mode itself."""

    branch: Array

    def __call__(self, u: Array) -> Array:
        g = Mode(self.model, self.index)
        return lax.cond(self.branch < 0, g, Part(self.model, Branches(g).place(self.branch, 1)), u)


def held(g: Mode, branch: Array | None) -> Mode:
    return g if branch is None else Held(g.model, g.index, branch)


def governing(g: Mode, u: Array) -> Mode:
    """The mode without the other branches that fail near ``u``, where one smooth branch gives its value."""
    if (branches := branches_of(g)) is None:
        return g
    values, guards = branches.values(u)
    taken = (branches.numbers >= 0) & (guards <= 0) & ~jnp.isnan(values)
    return held(g, jnp.asarray(branches.numbers)[jnp.argmin(jnp.where(taken, abs(values - g(u)), jnp.inf))])
