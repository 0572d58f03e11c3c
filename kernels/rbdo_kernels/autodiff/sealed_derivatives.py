"""A sealed function and its derivatives, as flat JAX functions. Only here is its own graph differentiated."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from rbdo_kernels.aliases import Arrays, Flat, Forms, Mask, Shaped, T
from rbdo_kernels.autodiff.min_max import with_stored_operands
from rbdo_kernels.tracing.context import tracing_for
from rbdo_kernels.tracing.equations import equations, reached
from rbdo_kernels.tracing.program import Program
from rbdo_kernels.tracing.traits import Traits, traits_of
from rbdo_kernels.tracing.versions import bare

Places = tuple[int, ...]
_Function = Callable[..., object]
_Scalar = Callable[[Arrays], Array]

# The steps of central differences. The first is long because a solver's gradient is only as smooth as its
# tolerance; it leaves an error near 1e-7. The second is relative, and a mean may be many deviations from 0.
_STEP_IN_POINT, _STEP_IN_PARAMETER = 1e-3, 1e-4
# Each branch of a switch traces all outputs, so its cost grows with the square of their number.
_MAX_SWITCHED = 8
_FORWARD_AT_ONCE = 64  # directions in one pass of forward mode; more would take more memory
_SMALL_ARRAY = 64  # a function with no larger array gains too little from XLA's optimisation
_FEW_NUMBERS = 512  # up to this many, one shared kernel gives the derivatives in all operands


class Advice(NamedTuple):
    """What to tell a user: the error for a function with no derivative, and a note for one that throws."""

    no_derivative: Callable[[Exception], Exception] = TypeError
    when_thrown: str = ""


def pick(
    outputs: Callable[[T], Array | Arrays], point: T, index: ArrayLike, separately: bool = True
) -> Array:
    """One of a function's outputs, a list of numbers or a vector, by an index that may be traced."""
    values = jax.eval_shape(lambda at: outputs(at), point) if separately else None
    if not isinstance(values, list) or len(values) > _MAX_SWITCHED:
        return jnp.asarray(outputs(point))[index]
    # A switch keeps the NaN of one output out of the gradient of another.
    return lax.switch(index, [lambda at, i=i: outputs(at)[i] for i in range(len(values))], point)


def is_real(form: Shaped) -> bool:
    """Whether such a value can have a derivative."""
    return bool(jnp.issubdtype(form.dtype, jnp.floating))


class Sealed:
    """A function at one form of its arguments. If it ``has_point``, its last operand is of order 1."""

    def __init__(
        self, function: _Function, structure: PyTreeDef, forms: Forms, has_point: bool, advice: Advice
    ) -> None:
        self._function, self._structure, self.has_point, self.advice = function, structure, has_point, advice
        self.forms = [jax.ShapeDtypeStruct(*form) for form in forms]
        with jax.core.eval_context(), tracing_for(host=False):
            self.closed, shapes = jax.make_jaxpr(self._tree, return_shape=True)(*self.forms)
        self.outputs: list[ShapeDtypeStruct] = jax.tree.leaves(shapes)
        self.out_tree: PyTreeDef = jax.tree.structure(shapes)
        self.effects, self.traits = self.closed.effects, traits_of(bare(self.closed))
        self.size = sum(form.size for form in self.outputs if is_real(form))
        self.is_small = max(self.sizes([True] * len(forms))) <= _SMALL_ARRAY and not self.traits.loops
        self._gradients: dict[Places, Flat | Exception] = {}

    def sizes(self, varying: Sequence[bool]) -> list[int]:
        """The sizes of the values that it computes anew when these operands change."""
        reached(bare(self.closed), varying, sizes := [1])
        return sizes

    def _tree(self, *operands: Array) -> object:
        return self._function(*self._structure.unflatten(operands))

    def values(self, *operands: Array) -> list[Array]:
        return jax.tree.leaves(self._tree(*operands))

    def element(self, operands: Arrays, index: Array) -> Array:
        """One of the real numbers that it gives."""

        def numbers(at: Arrays) -> Array | list[Array]:
            real = [*filter(is_real, self.values(*at))]
            return real if not any(part.shape for part in real) else jnp.concatenate([*map(jnp.ravel, real)])

        if self.size == 1:
            return numbers(operands)[0]
        return pick(numbers, operands, index, separately=not self.traits.loops)

    @cached_property
    def _usual(self) -> Places:
        """The real operands but for literals, if reverse mode gives all their derivatives at little cost."""
        places = self._structure.unflatten(range(len(self.forms)))
        parts = jax.tree.leaves(places, lambda x: isinstance(x, Program))
        literals = {part.scalars for part in parts if isinstance(part, Program)}
        usual = tuple(i for i, form in enumerate(self.forms) if is_real(form) and i not in literals)
        if sum(self.forms[place].size for place in usual) > _FEW_NUMBERS or self.traits.bisects:
            return ()
        try:
            self._gradients[usual] = self._traced(_in_reverse, usual)
        except Exception:  # a solver may refuse an operand that nobody will ask for
            return ()
        return usual

    def widened(self, wrt: Places) -> Places:
        """The operands in which to differentiate if these are needed, so that all methods share a kernel."""
        return self._usual if set(wrt) <= set(self._usual) else wrt

    def can_differentiate(self, wrt: Places) -> bool:
        return not isinstance(self._gradient(wrt), Exception)

    def gradient(self, wrt: Places) -> Flat:
        """From the operands and an index: that element, and its gradient in each of ``wrt``."""
        if isinstance(found := self._gradient(wrt), Exception):
            raise self.advice.no_derivative(found) from found
        return found

    def _gradient(self, wrt: Places) -> Flat | Exception:
        if wrt not in self._gradients and self.traits.bisects:
            has_point = self.has_point and len(self.forms) - 1 in wrt
            self._gradients[wrt] = self._traced(partial(_by_differences, has_point), wrt)
        if wrt not in self._gradients:
            try:
                self._gradients[wrt] = self._traced(_in_reverse, wrt)
            except Exception as first:
                try:
                    self._gradients[wrt] = self._traced(_in_forward, wrt)
                except Exception:
                    self._gradients[wrt] = first
        return self._gradients[wrt]

    def _to_differentiate(self, operands: Arrays, index: Array) -> Array:
        if not self.traits.takes_extremes:
            return self.element(operands, index)
        closed = with_stored_operands(jax.make_jaxpr(self.element)(operands, index))
        return core.jaxpr_as_fun(closed)(*operands, index)[0]

    def _traced(self, mode: Callable[[_Scalar, Arrays], tuple[Array, Arrays]], wrt: Places) -> Flat:
        def both(*operands: Array) -> list[Array]:
            def of_moved(moved: Arrays) -> Array:
                return self._to_differentiate(replaced(operands[:-1], wrt, moved), operands[-1])

            value, gradient = mode(of_moved, [operands[place] for place in wrt])
            return [value, *gradient]

        with jax.core.eval_context(), tracing_for(host=False):
            closed = jax.make_jaxpr(both)(*self.forms, np.int64(0))
        if not self.traits.native and any(e.primitive.name == "custom_lin" for e in equations(bare(closed))):
            raise TypeError("A custom_vjp has no forward mode.")  # JAX would say so only when it compiles
        return core.jaxpr_as_fun(closed)


def _in_reverse(function: _Scalar, at: Arrays) -> tuple[Array, Arrays]:
    return jax.value_and_grad(function)(at)


def _in_forward(function: _Scalar, at: Arrays) -> tuple[Array, Arrays]:
    flat, unflatten = ravel_pytree(at)

    def along(axis: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (unflatten((jnp.arange(flat.size) == axis).astype(flat.dtype)),))

    width = min(flat.size, _FORWARD_AT_ONCE)
    axes = jnp.arange(-(-flat.size // width) * width).reshape(-1, width)
    values, gradient = lax.map(jax.vmap(along), axes)
    return values[0, 0], unflatten(gradient.ravel()[: flat.size])


def _by_differences(ends_in_point: bool, function: _Scalar, at: Arrays) -> tuple[Array, Arrays]:
    steps = [_STEP_IN_PARAMETER * jnp.where(part == 0, 1, jnp.abs(part)) for part in at]
    if ends_in_point:
        steps[-1] = jnp.full_like(at[-1], _STEP_IN_POINT)
    (flat, unflatten), step = ravel_pytree(at), ravel_pytree(steps)[0]

    def moved(turn: Array) -> Array:  # ahead and behind along each axis, and last not at all
        move = (jnp.arange(flat.size) == turn // 2) * (1 - 2 * (turn % 2)) * step
        return function(unflatten((flat + move).astype(flat.dtype)))

    values = lax.map(moved, jnp.arange(2 * flat.size + 1))
    return values[-1], unflatten(((values[:-1:2] - values[1::2]) / (2 * step)).astype(flat.dtype))


def replaced(operands: Arrays, places: Places, values: Arrays) -> list[Array]:
    """The operands with new values in some places."""
    new = dict(zip(places, values, strict=True))
    return [new.get(place, operand) for place, operand in enumerate(operands)]


class Call(NamedTuple):
    """What is asked of a sealed function.

    With ``wrt`` of ``None``, all its outputs. Otherwise an index follows its operands and picks one number,
    and the outputs are that number and its gradient in the operands ``wrt``. For each entry of ``along``,
    directions in those operands follow, and the outputs are the gradient's derivative in all directions.
    Each of ``levels``, outermost first, says which operands have that batch axis.
    """

    sealed: Sealed
    wrt: Places | None = None
    along: tuple[Places, ...] = ()
    levels: tuple[Mask, ...] = ()

    @property
    def traits(self) -> Traits:
        return self.sealed.traits._replace(reverses=True, native=True, bisects=False, takes_extremes=False)

    @property
    def outputs(self) -> list[ShapeDtypeStruct]:
        """Their forms, without the batch axes."""
        if self.wrt is None:
            return self.sealed.outputs
        value = [] if self.along else [jax.ShapeDtypeStruct((), np.float64)]
        return [*value, *(self.sealed.forms[place] for place in self.wrt)]

    @property
    def by_differences(self) -> bool:
        """A rule that someone wrote may be right only once, and need not fail when it is applied twice."""
        return bool(self.along) and (self.sealed.traits.bisects or not self.sealed.traits.native)

    def largest_array(self, operands: Sequence[Shaped]) -> int:
        """The size of the largest value that it computes for such operands."""
        return max(self.sealed.sizes([True] * len(self.sealed.forms))) * math.prod(self.batch_shape(operands))

    def single(self) -> "Call":
        return self._replace(levels=())

    def batched(self, function: Callable[..., T]) -> Callable[..., T]:
        """A function of one set of its operands, mapped over the levels."""
        for level in reversed(self.levels):
            function = jax.vmap(function, tuple(0 if mapped else None for mapped in level))
        return function

    def batch_shape(self, operands: Sequence[Shaped]) -> tuple[int, ...]:
        places = enumerate(level.index(True) for level in self.levels)
        return tuple(operands[i].shape[sum(outer[i] for outer in self.levels[:depth])] for depth, i in places)

    def directions(self, operands: Sequence[T]) -> list[list[T]]:
        """The operands after the index, in one list for each entry of ``along``."""
        rest = iter(operands[len(self.sealed.forms) + 1 :])
        return [[next(rest) for _ in places] for places in self.along]

    def compute(self, lower: Flat, *operands: Array) -> list[Array]:
        """For one set of operands. ``lower(call, *operands)`` gives the derivative of one order less."""
        sealed = self.sealed
        if self.wrt is None:
            return sealed.values(*operands)
        if not self.wrt:
            return [sealed.element(operands[:-1], operands[-1])]
        if not self.along:
            return sealed.gradient(self.wrt)(*operands)
        places, less = self.along[-1], self._replace(along=self.along[:-1], levels=())
        rest, direction = operands[: -len(places)], [*operands[-len(places) :]]
        at, count = [rest[place] for place in places], len(self.wrt)
        inner = partial(lower, less) if self.by_differences else partial(less.compute, lower)

        def gradient(moved: list[Array]) -> list[Array]:
            return inner(*replaced(rest, places, moved))[-count:]

        if not self.by_differences:
            return jax.jvp(gradient, (at,), (direction,))[1]
        step = self._step(places, at, direction)

        def to_one_side(side: Array) -> list[Array]:
            moved = [(x + side * step * dx).astype(x.dtype) for x, dx in zip(at, direction, strict=True)]
            return gradient(moved)

        both = lax.map(to_one_side, np.array([1.0, -1.0]))
        return [((pair[0] - pair[1]) / (2 * step)).astype(pair.dtype) for pair in both]

    def _step(self, places: Places, at: list[Array], direction: list[Array]) -> Array:
        """The multiple of the direction at which the operand that moves most has moved by its step."""
        speeds = [jnp.zeros(())]
        for place, value, change in zip(places, at, direction, strict=True):
            size = jnp.max(jnp.abs(value), initial=0)
            is_point = self.sealed.has_point and place == len(self.sealed.forms) - 1
            step = _STEP_IN_POINT if is_point else _STEP_IN_PARAMETER * jnp.where(size > 0, size, 1)
            speeds.append(jnp.max(jnp.abs(change), initial=0) / step)
        speed = jnp.max(jnp.stack(speeds))
        return 1 / jnp.where(speed > 0, speed, 1.0)
