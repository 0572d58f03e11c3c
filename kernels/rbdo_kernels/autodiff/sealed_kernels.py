"""The compiled kernels of a sealed function, as the interpreter calls them.

A kernel takes one point or one block of fixed size, so no number of points compiles anything new. A point at
which the function throws gives NaN.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.backend import register_backend_cache

from rbdo_kernels.aliases import Flat, Mask, Shape, V, Value
from rbdo_kernels.autodiff.sealed_derivatives import Call, is_real
from rbdo_kernels.backend import solver_errors
from rbdo_kernels.backend.compile_options import compiled_soon
from rbdo_kernels.backend.host import HostFunction
from rbdo_kernels.interpreter.plan import on_host
from rbdo_kernels.tracing.context import tracing_for

Run = Callable[..., Sequence[Value]]
_Cut = tuple[slice | int, Shape | None]

# Each argument costs a transfer, so those up to this size travel as one array.
_PACKED = 64
# Fewer values, or derivatives, go one by one through the kernel that a search needs anyway.
_FEW_VALUES, _FEW_DERIVATIVES = 65, 128
# Points in a block, fewer with loops or derivatives, and the numbers in its widest array, to bound memory.
_LARGEST_BLOCK, _COSTLY_BLOCK, _NUMBERS_IN_BLOCK = 4096, 256, 2**18
# Enough arithmetic to hide the cost of a call. More would be wasted on the padding of a last block.
_WORK_IN_BLOCK = 2**22


def _operand_forms(call: Call) -> list[ShapeDtypeStruct]:
    forms, index = call.sealed.forms, [] if call.wrt is None else [jax.ShapeDtypeStruct((), np.int64)]
    return [*forms, *index, *(forms[place] for places in call.along for place in places)]


def _cuts(forms: Sequence[ShapeDtypeStruct]) -> list[_Cut]:
    """Where each array lies in a vector of all of them, and the shape to give it if any is needed."""
    ends = np.cumsum([0, *(form.size for form in forms)]).tolist()
    return [
        (slice(first, end) if form.shape else first, form.shape if form.ndim > 1 else None)
        for form, first, end in zip(forms, ends, ends[1:], strict=False)
    ]


def _unpacked(vector: V, cuts: list[_Cut]) -> list[V]:
    return [vector[cut] if shape is None else vector[cut].reshape(shape) for cut, shape in cuts]


class _Kernel:
    """One compiled call, which maps over the ``mapped`` operands if there are any."""

    def __init__(self, call: Call, bind: Flat, mapped: Mask, size: int) -> None:
        batch = (size,) if any(mapped) else ()
        forms = [
            jax.ShapeDtypeStruct(batch + form.shape, form.dtype) if maps else form
            for form, maps in zip(_operand_forms(call), mapped, strict=True)
        ]
        self.outputs = [jax.ShapeDtypeStruct(batch + form.shape, form.dtype) for form in call.outputs]
        index = None if call.wrt is None else len(call.sealed.forms)
        packable = (i for i, form in enumerate(forms) if form.dtype == np.float64 or i == index)
        small = [i for i in packable if forms[i].size <= _PACKED]
        self._small, self._large = small, [i for i in range(len(forms)) if i not in small]
        self._cuts, self._catches = _cuts([forms[i] for i in small]), call.sealed.traits.may_throw
        self._length = sum(forms[i].size for i in small)
        joins = not batch and all(f.dtype == np.float64 and f.size <= _LARGEST_BLOCK for f in self.outputs)
        self._output_cuts = _cuts(self.outputs) if joins else None
        single = functools.partial(call.compute, bind)
        function = call._replace(levels=(mapped,) * any(mapped)).batched(single)

        def kernel(vector: Array, *large: Array) -> Array | list[Array]:
            at = dict(zip([*small, *self._large], [*_unpacked(vector, self._cuts), *large], strict=True))
            with tracing_for(host=False):
                results = function(*(at[i].astype(np.int64) if i == index else at[i] for i in sorted(at)))
            return jnp.concatenate([*map(jnp.ravel, results)]) if joins else results

        given = [jax.ShapeDtypeStruct((self._length,), np.float64), *(forms[i] for i in self._large)]
        self._compiled = compiled_soon(kernel, given, vectorised=any(mapped), tiny=call.sealed.is_small)

    def _run(self, operands: Sequence[np.ndarray]) -> Sequence[Value]:
        vector = np.empty(self._length)
        for place, (cut, shape) in zip(self._small, self._cuts, strict=True):
            vector[cut] = operands[place] if shape is None else operands[place].ravel()
        results = self._compiled(vector, *[operands[place] for place in self._large])
        if self._output_cuts is None:
            return [*map(on_host, results, self.outputs)]
        return _unpacked(np.asarray(results), self._output_cuts)

    def __call__(self, *operands: np.ndarray) -> Sequence[Value] | None:
        """The outputs, or ``None`` if the function threw."""
        if not self._catches:
            return self._run(operands)
        try:
            with solver_errors.unlogged():
                return self._run(operands)
        except solver_errors.THROWN as error:
            solver_errors.report(error)
            return None


_kernel = functools.lru_cache(maxsize=512)(_Kernel)


@functools.lru_cache(maxsize=512)
def _at_one_point(call: Call, bind: Flat, sharing: bool = True) -> Run:
    sealed, forms = call.sealed, _operand_forms(call)
    if call.by_differences:
        return HostFunction(functools.partial(call.compute, bind), forms).run
    if call.wrt == () and sealed.has_point and sharing:
        wrt = sealed.widened((len(sealed.forms) - 1,))
        if sealed.can_differentiate(wrt):
            with_gradient = _at_one_point(call._replace(wrt=wrt), bind)
            return lambda *operands: with_gradient(*operands)[:1]
    kernel = _kernel(call, bind, (False,) * len(forms), 1)
    undefined = [np.full(form.shape, np.nan if is_real(form) else 0, form.dtype)[()] for form in call.outputs]
    return lambda *operands: kernel(*operands) or undefined


@functools.lru_cache(maxsize=512)
def _block_size(call: Call, mapped: Mask) -> int:
    sealed = call.sealed
    sizes = sealed.sizes(mapped)
    widest = max(*sizes, *(form.size for form in call.outputs))
    most = _COSTLY_BLOCK if sealed.traits.loops or call.wrt else _LARGEST_BLOCK
    fits = min(_NUMBERS_IN_BLOCK // widest, max(_WORK_IN_BLOCK // sum(sizes), _COSTLY_BLOCK))
    return min(most, 1 << max(0, fits.bit_length() - 1))


def _at_many_points(call: Call, bind: Flat, mapped: Mask, operands: list[np.ndarray]) -> list[np.ndarray]:
    count, size = len(operands[mapped.index(True)]), _block_size(call, mapped)
    results = [np.empty((count, *form.shape), form.dtype) for form in call.outputs]

    def rows(which: int | slice | np.ndarray) -> list[np.ndarray]:
        return [operand[which] if maps else operand for operand, maps in zip(operands, mapped, strict=True)]

    def one_by_one(run: Run, places: range) -> None:
        for place in places:
            for result, part in zip(results, run(*rows(place)), strict=True):
                result[place] = part

    few = _FEW_DERIVATIVES if call.wrt else _FEW_VALUES if call.wrt == () else 0
    if count < few or call.by_differences:
        one_by_one(_at_one_point(call, bind), range(count))
        return results
    for first in range(0, count, size):
        end = min(first + size, count)
        which = slice(first, end) if end - first == size else np.minimum(first + np.arange(size), end - 1)
        if parts := _kernel(call, bind, mapped, size)(*rows(which)):
            for result, part in zip(results, parts, strict=True):
                result[first:end] = part[: end - first]
        else:
            one_by_one(_at_one_point(call, bind, sharing=False), range(first, end))
    return results


def host_rule(call: Call, bind: Flat) -> Run:
    """The interpreter's rule for a call. ``bind(call, *operands)`` stages another."""
    single, levels = call.single(), call.levels
    if not levels:
        return lambda *operands: _at_one_point(single, bind)(*operands)
    mapped = tuple(map(any, zip(*levels, strict=True)))

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        batch, flat = call.batch_shape(operands), list(operands)
        for place in range(len(flat)) if len(levels) > 1 else ():
            if mapped[place]:
                own = flat[place].shape[sum(level[place] for level in levels) :]
                spread = [n if level[place] else 1 for n, level in zip(batch, levels, strict=True)]
                whole = np.broadcast_to(flat[place].reshape(*spread, *own), batch + own)
                flat[place] = whole.reshape(math.prod(batch), *own)
        return [part.reshape(batch + part.shape[1:]) for part in _at_many_points(single, bind, mapped, flat)]

    return run


for _cache in _kernel, _at_one_point:  # so that jax.clear_caches frees the executables
    register_backend_cache(_cache, "rbdo_kernels")
