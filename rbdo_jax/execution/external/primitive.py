"""An external solver as a JAX primitive, with batching and two orders of derivatives.

Its parameters compare by value, so a function that calls a solver is recognised when it is traced again. They
name the leaves that move, so no run is spent on a derivative that nothing needs.

To JAX it has no effect, since a run is remembered and so has the same answer each time. That lets it stand in
any loop or branch under ``vmap``. XLA gets an impure callback, which it neither copies nor moves.
"""

import functools
import warnings
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.extend import core
from jax.interpreters import ad, mlir
from jax.typing import ArrayLike

from rbdo_jax.checks import ModelError
from rbdo_jax.execution.external.finite_differences import Differences
from rbdo_jax.execution.external.noise import Steps
from rbdo_jax.execution.external.runner import Runner
from rbdo_jax.execution.external.signature import Signature
from rbdo_jax.model.failure_modes import Modes, mode_count
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.external_scope import Session, session_of
from rbdo_kernels.interpreter.plan import STAGED_RULES
from rbdo_kernels.tracing.program import Program
from rbdo_kernels.tracing.traits import Traits
from rbdo_kernels.tracing.versions import define_batching

_Arrays = Sequence[Array]
RUNNERS: weakref.WeakValueDictionary[int, Runner] = weakref.WeakValueDictionary()
solve = core.Primitive("outside_solver")
solve.multiple_results = True


class Call(NamedTuple):
    """``moving`` lists, for each order of derivative, the leaves in which it is taken."""

    runner: int
    signature: Signature
    modes: Modes
    steps: Steps
    moving: tuple[tuple[int, ...], ...] = ()

    @property
    def traits(self) -> Traits:
        # Methods share runs most surely if all round alike.
        return Traits(needs_compiling=True)

    def masks(self) -> list[np.ndarray]:
        places = self.signature.places
        elements = np.arange(sum(map(len, places)))
        return [np.isin(elements, np.concatenate([places[i] for i in leaves])) for leaves in self.moving]

    def shapes(self, batch: tuple[int, ...]) -> list[tuple[int, ...]]:
        sizes = [int(mask.sum()) for mask in self.masks()]
        return [(*batch, mode_count(self.modes), *sizes[:order]) for order in range(len(sizes) + 1)]


def runners_in(program: Program) -> list[Runner]:
    return [RUNNERS[own["call"].runner] for own in program.graph.parameters_of(solve)] if RUNNERS else []


def answer(call: Call, tickets: ArrayLike, scales: ArrayLike, *leaves: Array) -> list[np.ndarray]:
    """The values and derivatives, computed on the host. It never raises: a session keeps what went wrong.

    A positive scale is a standard deviation. A negative one is the nominal scale of a number that has none.
    """
    points = np.concatenate(leaves, axis=-1)
    tickets, masks = np.asarray(tickets), call.masks()
    scales, points = (np.asarray(array).reshape(tickets.size, -1) for array in (scales, points))
    results = [np.full(shape, np.nan) for shape in call.shapes((tickets.size,))]
    for ticket in np.unique(tickets):
        session, rows = session_of(ticket), tickets.ravel() == ticket
        try:
            runner, own = RUNNERS[call.runner], (points[rows], abs(scales[rows]))
            least = scales[rows].min(axis=0, where=scales[rows] > 0, initial=np.inf)
            host = Differences(runner, session, call.signature, call.steps, np.nan_to_num(least, posinf=0.0))
            with np.errstate(all="ignore"):
                parts = [*host.gradients(*own, masks[0])] if masks else [host.values(own[0])]
                parts += [host.curvatures(*own, *masks)] if len(masks) > 1 else []
            if runner.modes != call.modes:
                _refuse_modes(session, runner)
                continue
            for result, part in zip(results, parts, strict=True):
                result[rows] = part
        except BaseException as error:
            session.escaped, session.stop = error, Code.SOLVER_FAILED
    return [result.reshape(tickets.shape + result.shape[1:]) for result in results]


def _refuse_modes(session: Session, runner: Runner) -> None:
    if session.warns and not (session.stop or runner.may_restart):
        message = f"Under jit, vmap or grad, external needs modes={runner.modes!r}."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    session.learnt_modes, session.stop = True, Code.SOLVER_FAILED


def _through_callback(tickets: Array, scales: Array, *leaves: Array, call: Call) -> list[Array]:
    shapes = [jax.ShapeDtypeStruct(shape, np.float64) for shape in call.shapes(tickets.shape)]
    points = jnp.concatenate(leaves, axis=-1)
    return io_callback(functools.partial(answer, call), shapes, tickets, scales, points)


def _batched(operands: _Arrays, axes: Sequence[int | None], *, call: Call) -> tuple[_Arrays, list[int]]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    in_front = (
        jnp.broadcast_to(operand, (size, *operand.shape)) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    )
    results = solve.bind(*in_front, call=call)
    return results, [0] * len(results)


def _differentiated(operands: _Arrays, tangents: _Arrays, *, call: Call) -> tuple[_Arrays, _Arrays]:
    dots = {index: dot for index, dot in enumerate(tangents[2:]) if type(dot) is not ad.Zero}
    if not dots:
        results = solve.bind(*operands, call=call)
        return results, [*map(jnp.zeros_like, results)]
    if len(call.moving) == 2:
        raise ModelError(
            "An external solver has two orders of derivatives, and this needs a third, as the gradient "
            "of SORM does. Use form, or fit a surrogate and analyse that."
        )
    results = solve.bind(*operands, call=call._replace(moving=(*call.moving, tuple(dots))))
    dot = jnp.concatenate([*dots.values()], axis=-1)[..., None, :]
    if not call.moving:
        return results[:1], [jnp.sum(results[1] * dot, axis=-1)]
    gradients = results[1]
    if tuple(dots) != call.moving[0]:
        gradients = solve.bind(*operands, call=call._replace(moving=(tuple(dots),)))[1]
    return results[:2], [jnp.sum(gradients * dot, axis=-1), jnp.sum(results[2] * dot[..., None, :], axis=-1)]


solve.def_impl(lambda *operands, call: jax.device_put(answer(call, *operands)))
STAGED_RULES[solve.name] = lambda eqn: functools.partial(answer, eqn.params["call"])
solve.def_abstract_eval(
    lambda tickets, *_, call: [jax.core.ShapedArray(s, np.float64) for s in call.shapes(tickets.shape)]
)
mlir.register_lowering(solve, mlir.lower_fun(_through_callback, multiple_results=True), cacheable=False)
define_batching(solve, _batched)
ad.primitive_jvps[solve] = _differentiated
