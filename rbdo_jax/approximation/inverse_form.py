"""Inverse FORM, the performance measure approach."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import Real
from rbdo_jax.approximation.branches.corners import corner_level, corner_point
from rbdo_jax.approximation.branches.searches import mptp_over_branches
from rbdo_jax.approximation.search import implicit_derivatives
from rbdo_jax.approximation.search.loop import Found, Solver
from rbdo_jax.approximation.search.options import MAX_ITER, TOL, Limits, read_limits, read_start
from rbdo_jax.approximation.search.solvers import inverse_bfgs, inverse_zigzag
from rbdo_jax.checks import choose, finite, scalar
from rbdo_jax.evaluation.standard_space import Mode, bind, diagnose, opened, require_one_mode
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import Result, blank_if_failed
from rbdo_jax.results.status import Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.backend.dispatch import interpreted

SOLVERS: dict[str, Solver] = {"auto": inverse_bfgs, "zigzag": inverse_zigzag}


class InverseFormResult(Result):
    """What ``inverse_form`` returns.

    Attributes:
        value: The least ``g`` on the sphere. The target is met when it is at least 0.
        u: Where that is, in standard normal space.
        x: The same point by input name.
    """

    _title = "Inverse FORM"
    _summary = ("value", "x")

    value: Array
    u: Array
    x: dict[str, Array]


@entry_point
def inverse_form(
    model: Model,
    design: Any = None,
    *,
    beta: ArrayLike,
    solver: str = "auto",
    u0: ArrayLike | None = None,
    tol: ArrayLike = TOL,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
) -> InverseFormResult:
    """The performance of one mode at a target reliability (Kogiso, 2009, equation 22).

    Solves ``min g(u)`` subject to ``|u| = beta``: to first order, the ``Φ(-beta)`` quantile of ``g``. For
    a negative target that quantile is the greatest ``g`` on the sphere of radius ``-beta``.

    Without ``u0`` it probes the sphere at up to 32 points and searches from each that looks promising.
    It also searches every branch, as ``form`` does. The answer has passed a second-order check. A failure
    region wholly inside the sphere is not seen.

    Args:
        model: A model with one mode.
        design: The values that the model's functions receive.
        beta: The target reliability index.
        solver: ``"auto"``, or ``"zigzag"`` for the advanced mean-value method with the zigzag correction.
        u0: A start in standard normal space. Only its direction matters.
        tol: The angle between the gradient and the radius at which the search stops.
        max_iter: The most steps, each one call with its gradient, over all restarts.
        throw: Whether a failed search raises ``ConvergenceError`` in ordinary code.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"strength": rb.Normal(mean=10, std=2)}, lambda x: x["strength"] - 3)
        >>> round(float(rb.inverse_form(model, beta=3).value), 9)
        1.0
    """
    bound = bind(model, design)
    require_one_mode(bound.layout, "inverse_form")
    target = finite(scalar(beta, "beta"), "beta")
    limits, start = read_limits(tol, max_iter), read_start(u0, bound.layout)
    first: Any = np.zeros(bound.layout.dimension) if start is None else start
    how = choose("solver", solver, SOLVERS)
    result = inverse_form_of_mode(opened(bound).mode(), target, first, start is None, limits, how)
    return deliver(result, "inverse_form", throw, lambda: diagnose(model, design))


def inverse_form_of_mode(
    g: Mode, beta: Real, start: Array, explore: Array | bool, limits: Limits, solver: Solver = inverse_bfgs
) -> InverseFormResult:
    """Inverse FORM in two steps, so that a derivative of the second does not repeat the first."""
    known = explore if isinstance(explore, bool) else None
    fixed = lax.stop_gradient((g, beta, start, explore if known is None else None, limits))
    return _described(g, beta, _search.step(*fixed, solver=solver, known=known), limits)


@functools.partial(interpreted, static_argnames=("solver", "known"))
def _search(
    g: Mode, beta: Array, start: Array, explore: Any, limits: Limits, *, solver: Solver, known: bool | None
) -> Found:
    start = jnp.where(beta < 0, -start, start)
    return mptp_over_branches(g, solver, beta, start, explore if known is None else known, *limits)


@interpreted
def _described(g: Mode, beta: Array, found: Found, limits: Limits) -> InverseFormResult:
    point, code, n_calls, n_grads, branching = found
    code = limits.judge(code, g.model.valid & ~jnp.isnan(beta))

    def on_surface(g: Mode, beta: Array) -> tuple[Array, Array]:
        direction = implicit_derivatives.mptp_direction(point.u, g, beta)
        return implicit_derivatives.performance_measure(point.value, g, beta, direction), beta * direction

    def at_corner(g: Mode, beta: Array) -> tuple[Array, Array]:
        side, corner = branching.side, branching.corner
        level = corner_level(g, side, corner, side * beta)
        return side * level, corner_point(g, side, corner, level)

    if branching is None:
        value, u = on_surface(g, beta)
    else:
        value, u = lax.cond(branching.corner.is_kink, at_corner, on_surface, g, beta)
    return blank_if_failed(InverseFormResult(Status(code), n_calls, n_grads, value, u, g.model.physical(u)))
