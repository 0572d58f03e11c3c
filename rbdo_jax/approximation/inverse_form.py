"""Inverse FORM (Kogiso, 2009, equation 22): the performance measure ``min g(u)`` subject to ``|u| = β``."""

import functools
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, Numbers, Real
from rbdo_jax.approximation.branches.corners import corner_level, corner_point
from rbdo_jax.approximation.branches.searches import mptp_over_branches
from rbdo_jax.approximation.search import implicit_derivatives
from rbdo_jax.approximation.search.loop import Found, Solver
from rbdo_jax.approximation.search.options import MAX_ITER, TOL, Limits, read_limits, read_start
from rbdo_jax.approximation.search.solvers import inverse_bfgs, inverse_zigzag
from rbdo_jax.checks import choose, finite, scalar
from rbdo_jax.evaluation.standard_space import Mode, bind_one_mode, diagnose, opened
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
        value: The performance measure, the least ``g`` on the sphere. The target is met if it is at least 0.
        u: The minimum performance target point (MPTP), where ``g`` has that value, in standard normal space.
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
    design: Design = None,
    *,
    beta: ArrayLike,
    solver: Literal["auto", "zigzag"] = "auto",
    u0: "Numbers | None" = None,
    tol: ArrayLike = TOL,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
) -> InverseFormResult:
    """The performance measure of one failure mode at a target reliability index (Kogiso, 2009, equation 22).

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
        u0: A starting point in standard normal space. Only its direction matters.
        tol: The angle between the gradient and the radius at which the search stops.
        max_iter: The most steps over all restarts. Each is one limit-state call with its gradient.
        throw: Whether a failed search raises ``ConvergenceError`` in eager code.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"strength": rb.Normal(mean=10, std=2)}, lambda x: x["strength"] - 3)
        >>> round(float(rb.inverse_form(model, beta=3).value), 9)
        1.0
    """
    bound = bind_one_mode(model, design, "inverse_form")
    target = finite(scalar(beta, "beta"), "beta")
    limits, start = read_limits(tol, max_iter), read_start(u0, bound.layout)
    how = choose("solver", solver, SOLVERS)
    result = inverse_form_of_mode(opened(bound).mode(), target, start, u0 is None, limits, how)
    return deliver(result, "inverse_form", throw, lambda: diagnose(model, design))


def inverse_form_of_mode(
    g: Mode, beta: Real, start: Real, explore: Array | bool, limits: Limits, solver: Solver = inverse_bfgs
) -> InverseFormResult:
    """Inverse FORM in two steps, so that a derivative of the second does not repeat the first."""
    # A plain bool stays static, so that the stage which it rules out is not traced.
    known, traced = (explore, None) if isinstance(explore, bool) else (False, explore)
    found = _search.step(*lax.stop_gradient((g, beta, start, traced, limits)), solver=solver, known=known)
    return _described(g, beta, found, limits)


@functools.partial(interpreted, static_argnames=("solver", "known"))
def _search(
    g: Mode, beta: Array, start: Array, explore: Array | None, limits: Limits, *, solver: Solver, known: bool
) -> Found:
    start = jnp.where(beta < 0, -start, start)
    return mptp_over_branches(g, solver, beta, start, known if explore is None else explore, *limits)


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
