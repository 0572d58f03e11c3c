"""A function behind one JAX primitive, which has derivatives in both modes and of any order.

Every derivative is made from the gradient of one output, taken in whichever mode the function allows. Since
higher derivatives are symmetric, their transposes are derivatives of the same kind. The interpreter does not
look inside the primitive, and calls compiled kernels for it.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, mlir
from jax.typing import ArrayLike

from rbdo_kernels.aliases import Arrays, Axes, R, Tangents
from rbdo_kernels.autodiff.sealed_derivatives import Advice, Call, Places, Sealed, is_real
from rbdo_kernels.autodiff.sealed_kernels import host_rule
from rbdo_kernels.interpreter.plan import STAGED_RULES, on_host
from rbdo_kernels.tracing.context import tracing_for
from rbdo_kernels.tracing.program import forms_of
from rbdo_kernels.tracing.versions import define_batching

_primitive = core.Primitive("sealed")
_primitive.multiple_results = True
_interned = functools.lru_cache(maxsize=256)(Sealed)


class SealedFunction(Generic[R]):
    """``function(*args)``, which may read nothing but its arguments. Their static part can hold graphs."""

    def __init__(
        self, function: Callable[..., R], advice: Advice | None = None, has_point: bool = False
    ) -> None:
        self._function, self._choices = function, (has_point, advice or Advice())

    def _at(self, args: object) -> tuple[Sealed, list[Array]]:
        leaves, structure = jax.tree.flatten(args)
        return _interned(self._function, structure, forms_of(leaves), *self._choices), leaves

    def __call__(self, *args: object) -> R:
        """All its outputs. Their derivative costs one gradient for each number."""
        sealed, leaves = self._at(args)
        return sealed.out_tree.unflatten(_bind(Call(sealed), *leaves))

    def element(self, index: ArrayLike | None, *args: object) -> Array:
        """One number of its output, by an index that may be traced. A single output needs no index."""
        sealed, leaves = self._at(args)
        index = jnp.asarray(index, np.int64) if sealed.size > 1 else np.int64(0)
        return _bind(Call(sealed, ()), *leaves, index)[0]

    def has_gradient(self, *args: object) -> bool:
        """Whether it can be differentiated in its last argument."""
        sealed, leaves = self._at(args)
        return sealed.can_differentiate(sealed.widened((len(leaves) - 1,)))


def _bind(call: Call, *operands: ArrayLike) -> list[Array]:
    return _primitive.bind(*operands, call=call)


def _inline(*operands: Array, call: Call) -> list[Array]:
    with tracing_for(host=False):
        return call.batched(functools.partial(call.single().compute, _bind))(*operands)


def _forms(*operands: ShapedArray, call: Call) -> tuple[list[ShapedArray], object]:
    batch = call.batch_shape(operands)
    return [ShapedArray(batch + form.shape, form.dtype) for form in call.outputs], call.sealed.effects


def _batched(operands: Arrays, axes: Axes, *, call: Call) -> tuple[Arrays, Axes]:
    in_front = (x if not axis else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True))
    results = _bind(call._replace(levels=(tuple(axis is not None for axis in axes), *call.levels)), *in_front)
    return results, [0] * len(results)


def _gradient(sealed: Sealed, wrt: Places, operands: Arrays) -> tuple[Array, dict[int, Array]]:
    sealed.gradient(wider := sealed.widened(wrt))  # a missing derivative is reported here, not when compiling
    value, *gradients = _bind(Call(sealed, wider), *operands)
    return value, dict(zip(wider, gradients, strict=True))


def _change(gradients: dict[int, Array], dots: dict[int, Array], kept: int = 0) -> Array:
    terms = (gradients[place] * dot for place, dot in dots.items())
    sums = (term.sum(tuple(range(kept, term.ndim))) if term.ndim > kept else term for term in terms)
    return functools.reduce(jnp.add, sums).astype(np.float64)


def _tangents_of_all(sealed: Sealed, operands: Arrays, dots: dict[int, Array]) -> list[Array]:
    gradients = jax.vmap(lambda index: _gradient(sealed, tuple(dots), [*operands, index])[1])
    changes = _change(gradients(jnp.arange(sealed.size)), dots, kept=1)
    real = [*filter(is_real, sealed.outputs)]
    ends = zip(real, np.cumsum([form.size for form in real]), strict=True)
    return [changes[end - form.size : end].reshape(form.shape).astype(form.dtype) for form, end in ends]


def _push(call: Call, operands: Arrays, dots: dict[int, Array]) -> tuple[list[Array], list[Array]]:
    """The outputs of an unbatched call, and the tangents of the real ones."""
    sealed, count = call.sealed, len(call.sealed.forms)
    if call.wrt is None:
        return _bind(call, *operands), _tangents_of_all(sealed, operands, dots)
    own = {place: dot for place, dot in dots.items() if place < count}
    further = call._replace(along=(*call.along, tuple(own)))
    terms = [_bind(further, *operands, *own.values())] if own and call.wrt else []
    if not call.along:
        value, gradients = _gradient(sealed, tuple(sorted({*call.wrt, *own})), operands)
        outputs = [value, *(gradients[place] for place in call.wrt)]
        return outputs, [_change(gradients, own), *itertools.chain(*terms)]
    # It is linear in each of its directions.
    for which, places in enumerate(call.directions(range(len(operands)))):
        if kept := [place in dots for place in places]:
            along, directions = [*call.along], call.directions(operands)
            along[which] = tuple(itertools.compress(along[which], kept))
            directions[which] = [dots[place] for place in places if place in dots]
            if along[which]:
                rest = *operands[: count + 1], *itertools.chain(*directions)
                terms.append(_bind(call._replace(along=tuple(along)), *rest))
    return _bind(call, *operands), [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _differentiated(operands: Arrays, tangents: Tangents, *, call: Call) -> tuple[Arrays, Tangents]:
    moving = [place for place, dot in enumerate(tangents) if not isinstance(dot, ad.Zero) and is_real(dot)]

    def push(*values: Array) -> tuple[Arrays, Arrays]:
        dots = dict(zip(moving, values[len(operands) :], strict=True))
        return _push(call.single(), values[: len(operands)], dots)

    levels = tuple((*level, *(level[place] for place in moving)) for level in call.levels)
    if moving:
        results, dots = call._replace(levels=levels).batched(push)(*operands, *(tangents[i] for i in moving))
    else:
        results, dots = _bind(call, *operands), []
    real = iter(dots)
    return results, [
        next(real) if moving and is_real(x) else ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results
    ]


def _transposed(cotangents: Tangents, *operands: Array, call: Call) -> list[Array | None]:
    """The cotangent takes the place of the unknown direction, and that direction the place of ``wrt``."""
    given = [not isinstance(bar, ad.Zero) for bar in cotangents]
    bars: list[Array | None] = [None] * len(operands)
    if not any(given):
        return bars
    groups = call.directions(range(len(operands)))
    (which,) = (i for i, own in enumerate(groups) if any(ad.is_undefined_primal(operands[p]) for p in own))
    group, known = groups[which], [bar for bar in cotangents if not isinstance(bar, ad.Zero)]
    first, end = group[0], group[-1] + 1
    along = (*call.along[:which], tuple(itertools.compress(call.wrt or (), given)), *call.along[which + 1 :])
    levels = tuple((*level[:first], *[True] * len(known), *level[end:]) for level in call.levels)
    wrt = call.sealed.widened(call.along[which])
    call.sealed.gradient(wrt)
    results = _bind(Call(call.sealed, wrt, along, levels), *operands[:first], *known, *operands[end:])
    for place, operand in zip(group, call.along[which], strict=True):
        if ad.is_undefined_primal(operands[place]):
            shared = tuple(depth for depth, level in enumerate(call.levels) if not level[place])
            bars[place] = results[wrt.index(operand)].sum(shared) if shared else results[wrt.index(operand)]
    return bars


def _lowered(context: mlir.LoweringRuleContext, *operands: object, call: Call) -> Sequence[Any]:
    callbacks = context.module_context.host_callbacks
    earlier = len(callbacks)
    results = mlir.lower_fun(_inline)(context, *operands, call=call)
    if not call.by_differences:
        callbacks[earlier:] = [_with_note(own, call.sealed.advice.when_thrown) for own in callbacks[earlier:]]
    return results


def _with_note(callback: object, note: str) -> object:
    if not callable(callback):
        return callback

    def run(*args: object) -> object:
        try:
            return callback(*args)
        except Exception as error:
            paragraph = str(error).strip().partition("\n\n")[0]
            raise RuntimeError(f"{' '.join(paragraph.split())} {note}") from error

    return run


def _eagerly(*operands: Array, call: Call) -> list[Array]:
    with jax.disable_jit(False), np.errstate(all="ignore"):
        values = (on_host(x, x) for x in map(jnp.asarray, operands))
        return jax.device_put([*host_rule(call, _bind)(*values)])


_primitive.def_impl(_eagerly)
_primitive.def_effectful_abstract_eval(_forms)
mlir.register_lowering(_primitive, _lowered, cacheable=False)
define_batching(_primitive, _batched)
ad.primitive_jvps[_primitive], ad.primitive_transposes[_primitive] = _differentiated, _transposed
STAGED_RULES[_primitive.name] = lambda eqn: host_rule(eqn.params["call"], _bind)
