"""A value together with its cases: what it would be if each choice before it had gone one way or another."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbdo_kernels.aliases import Flat

LEAST, MIXED, GREATEST = -1, 0, 1
# The guard of a case that has none.
ALWAYS = -1e300
# Beyond this, the cases of several operands vary one at a time.
_MOST_COMBINED = 64
_MOST_NUMBERS = 2**22  # in the cases of one value; beyond this they are dropped, to bound memory


class Cases(NamedTuple):
    """Each element of a value equals that element of one of its cases."""

    values: Array  # a leading axis before the value's own
    guards: Array | None  # at most 0 where a case applies
    smooth: np.ndarray  # for each case; one that is not still holds a choice
    # Whether the value is the least or the greatest case. This takes unknown factors to be positive.
    kind: int
    shared: bool  # whether all elements follow one choice
    source: object  # the same for cases that stand for the same choices
    copies: np.ndarray  # which carried input of a loop each case is, or -1

    @property
    def size(self) -> int:
        return len(self.smooth)

    def each(self, function: Callable[[Array], Array]) -> "Cases":
        """With the values and the guards rearranged alike."""
        guards = None if self.guards is None else function(self.guards)
        return self._replace(values=function(self.values), guards=guards)

    def taken(self, rows: np.ndarray) -> "Cases":
        if np.array_equal(rows, np.arange(self.size)):
            return self
        return self.each(lambda part: part[rows])._replace(smooth=self.smooth[rows], copies=self.copies[rows])

    def merged(self, axes: Sequence[int]) -> "Cases":
        """With each place along these axes of the value as a case of its own."""
        size = math.prod(self.values.shape[1 + axis] for axis in axes)

        def merge(part: Array) -> Array:
            moved = jnp.moveaxis(part, [1 + axis for axis in axes], range(1, 1 + len(axes)))
            return moved.reshape(self.size * size, *moved.shape[1 + len(axes) :])

        return self.each(merge)._replace(smooth=self.smooth.repeat(size), copies=self.copies.repeat(size))

    def spread(self, shape: tuple[int, ...]) -> "Cases":
        """For the value broadcast to a shape."""
        own = self.values.shape[1:]
        padded = (self.size, *(1,) * (len(shape) - len(own)), *own)
        return self.each(lambda part: jnp.broadcast_to(part.reshape(padded), (self.size, *shape)))

    def guarded(self, guard: ArrayLike) -> "Cases":
        guards = jnp.broadcast_to(guard, self.values.shape)
        return self._replace(guards=guards if self.guards is None else jnp.maximum(self.guards, guards))

    @property
    def all_guards(self) -> Array:
        return jnp.full(self.values.shape, ALWAYS) if self.guards is None else self.guards


class Comparison(NamedTuple):
    """What a boolean came from."""

    margin: Array | np.ndarray  # at most 0 where it is true
    ordered: tuple[Array, Array] | None = None  # the two values, if it says that the first is the lesser


class Value(NamedTuple):
    """A variable of the function, and what is known of it."""

    value: Array
    moves: bool = False
    cases: Cases | None = None
    comparison: Comparison | None = None
    # For a sorted vector: cases that any of its elements may take. Spread out, they would fill a square.
    pool: Cases | None = None
    copy_of: int = -1
    ranks: bool = False  # whether it is a boolean or an index that follows from the order of real values

    def own_cases(self, smooth: bool = True) -> Cases:
        """Itself, as its only case."""
        values, copies = jnp.asarray(self.value)[None], np.array([self.copy_of])
        return Cases(values, None, np.array([smooth]), MIXED, True, object(), copies)

    def cases_for(self, kind: int) -> Cases:
        """What it brings to a choice. A choice of another kind is also a branch as a whole."""
        if self.cases is None:
            return self.own_cases()
        if kind != MIXED and self.cases.kind == kind:
            return self.cases
        return joined([self.cases, self.own_cases(smooth=False)])

    def unpooled(self) -> "Value":
        if self.pool is None:
            return self
        shape = jnp.shape(self.value)
        if not fits(self.pool.size * 64, shape):
            return Value(self.value, True)
        return Value(self.value, True, self.pool.spread(shape)._replace(shared=math.prod(shape) == 1))


def fits(count: int, shape: tuple[int, ...]) -> bool:
    return 0 < count * math.prod(shape) <= _MOST_NUMBERS


def joined(parts: Sequence[Cases]) -> Cases:
    """All their cases, one after another."""
    is_guarded = any(part.guards is not None for part in parts)
    return parts[0]._replace(
        values=jnp.concatenate([part.values for part in parts]),
        guards=jnp.concatenate([part.all_guards for part in parts]) if is_guarded else None,
        smooth=np.concatenate([part.smooth for part in parts]),
        copies=np.concatenate([part.copies for part in parts]),
    )


def common_kind(kinds: Sequence[int]) -> int:
    return kinds[0] if len(set(kinds)) == 1 else MIXED


def chosen(value: Array, parts: Sequence[Cases], kind: int, operands: Sequence[Value]) -> Value:
    """The result of a choice among ``parts``."""
    if not fits(sum(part.size for part in parts), value.shape):
        return Value(value, True)
    cases = joined([part.spread(value.shape) for part in parts])
    kind = common_kind([kind, *(operand.cases.kind for operand in operands if operand.cases)])
    return Value(value, True, cases._replace(kind=kind, shared=value.size == 1, source=object()))


def combinations(operands: Sequence[Value]) -> list[Cases | None]:
    """The cases of each operand, lined up so that a row is one case of their result."""
    counts = {id(own.cases.source): own.cases.size for own in operands if own.cases}
    if len(counts) == 1:
        return [operand.cases for operand in operands]
    if together := math.prod(counts.values()) <= _MOST_COMBINED:
        table = np.indices([*counts.values()]).reshape(len(counts), -1)
    else:  # the last row of each is the operand itself
        owners = np.repeat(np.arange(len(counts)), [*counts.values()])
        rows = np.concatenate([*map(np.arange, counts.values())])
        table = np.where(owners == np.arange(len(counts))[:, None], rows, np.array([[*counts.values()]]).T)
    rows_of = dict(zip(counts, table, strict=True))
    choices = (v.cases and (v.cases if together else joined([v.cases, v.own_cases()])) for v in operands)
    return [cases and cases.taken(rows_of[id(cases.source)]) for cases in choices]


def one_element_at_a_time(operand: Value) -> Value:
    """Cases that hold for the whole of a small array, as a sum needs them."""
    cases, shape = operand.cases, jnp.shape(operand.value)
    if cases is None or cases.shared:
        return operand
    if cases.size * math.prod(shape) > _MOST_COMBINED:
        return Value(operand.value, True)
    flat = cases.merged(range(len(shape)))
    places = np.tile(np.eye(math.prod(shape), dtype=bool), (cases.size, 1)).reshape(-1, *shape)
    flat = flat.spread(shape)
    values = jnp.where(places, flat.values, operand.value)
    return Value(operand.value, True, flat._replace(values=values, shared=True, source=object()))


def mapped(run: Flat, operands: Sequence[Value], lined_up: Sequence[Cases | None]) -> list[Array]:
    """An operation's outputs in each case."""
    values = (cases.values if cases else own.value for own, cases in zip(operands, lined_up, strict=True))
    return jax.vmap(run, tuple(0 if cases else None for cases in lined_up))(*values)


def following(values: Array, lined_up: Sequence[Cases | None], kind: int, guards: Sequence[Array]) -> Cases:
    """The cases of a result, from the ``mapped`` values and the guards of its operands in its own shape."""
    parts = [*filter(None, lined_up)]
    source = parts[0].source if all(part.source is parts[0].source for part in parts) else object()
    guard = functools.reduce(jnp.maximum, guards) if guards else None
    smooth, shared = np.all([part.smooth for part in parts], axis=0), all(part.shared for part in parts)
    return Cases(values, guard, smooth, kind, shared, source, np.full(len(values), -1))
