"""The first-order reliability method (Hasofer and Lind, 1974): ``β = min |u|`` subject to ``g(u) = 0``."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, Numbers
from rbdo_jax.approximation.branches.corners import corner_point
from rbdo_jax.approximation.branches.searches import Branching
from rbdo_jax.approximation.form_options import Search, SearchName, read_search
from rbdo_jax.approximation.form_result import FormResult
from rbdo_jax.approximation.search import implicit_derivatives
from rbdo_jax.approximation.search.loop import Found, Point
from rbdo_jax.approximation.search.options import MAX_ITER, TOL, Limits
from rbdo_jax.approximation.search.solvers import SolverName
from rbdo_jax.evaluation.standard_space import Mode, bind_one_mode, diagnose, opened
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import blank_if_failed
from rbdo_jax.results.status import Code, Status
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_kernels.arrays.vectors import norm
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.special.normal import ndtr


@entry_point
def form(
    model: Model,
    design: Design = None,
    *,
    solver: SolverName = "auto",
    search: SearchName = "local",
    u0: "Numbers | None" = None,
    tol: ArrayLike = TOL,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
) -> FormResult:
    """The reliability index of one failure mode (Hasofer and Lind, 1974).

    Solves ``β = min |u|`` subject to ``g(u) = 0``, and gives ``Pf = Φ(-β)``. That is exact for a limit
    state that is linear in ``u``; check others with ``analyze``.

    The answer has passed a second-order check, so it is a true local minimum of the distance, and no
    point seen on the way is known to be better. A local search can still miss a separate, nearer
    failure region. The branches of ``min``, ``max``, ``abs``, ``where``, ``clip`` and ``sort`` are read from
    the limit state and all searched, and a design point on a kink between them is solved.

    Args:
        model: A model with one mode.
        design: The values that the model's functions receive.
        solver: ``"auto"``, which is the most robust and takes the fewest calls, or one of the published
            methods: ``"hlrf"``, ``"zigzag"``, ``"mhlrf"``, ``"smhlrf"``, ``"penalty"``,
            ``"augmented_lagrangian"``, ``"sqp"``. All get the same checks and restarts.
        search: ``"local"``, or ``"tunneling"`` for the nearest of the points that ``design_points`` finds.
        u0: A starting point in standard normal space. It asks for the design point near it.
        tol: The residual of the optimality conditions, as a distance in ``u`` relative to ``max(1, β)``.
        max_iter: The most steps over all restarts. Each is one limit-state call with its gradient.
        throw: Whether a failed search raises ``ConvergenceError`` in eager code.

    Examples:
        >>> import jax, rbdo_jax as rb
        >>> model = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["capacity"] - x["load"])
        >>> float(jax.grad(lambda d: rb.form(model, d).beta)({"capacity": 10.0})["capacity"])
        0.5
    """
    bound = bind_one_mode(model, design, "form")
    options = read_search(bound.layout, solver, search, u0, tol, max_iter)
    result = form_of_mode(opened(bound).mode(), options)
    return deliver(result, "form", throw, lambda: diagnose(model, design))


def form_of_mode(g: Mode, search: Search) -> FormResult:
    """FORM in two steps, so that a derivative of the second does not repeat the first."""
    return _judged(g, search.run(g), search.limits)


@interpreted
def _judged(g: Mode, found: Found, limits: Limits) -> FormResult:
    return describe(g, found._replace(code=limits.judge(found.code, g.model.valid)))


def describe(g: Mode, found: Found) -> FormResult:
    """The result for a point that a search found, differentiable in the leaves of ``g``."""
    model, branching = g.model, found.branching
    if branching is None:
        (beta, u, alpha), notes = _on_surface(g, found.point), (jnp.ones(()), jnp.array(False))
    else:
        notes = branching.factor, branching.corner.is_kink & (found.code == Code.CONVERGED)
        beta, u, alpha = lax.cond(notes[1], _at_corner, _on_surface, g, found.point, branching)
    answers = beta, ndtr(-beta), u, model.physical(u), alpha, model.importance(u, alpha)
    return blank_if_failed(FormResult(Status(found.code), found.n_calls, found.n_grads, *answers, *notes))


def _on_surface(g: Mode, point: Point, _: Branching | None = None) -> tuple[Array, Array, Array]:
    # The last Newton correction is free. An input that g ignores sits at its median exactly.
    corrected = jnp.where(point.normal == 0, 0.0, point.u - point.distance * point.normal)
    u = implicit_derivatives.design_point(corrected, g)
    beta = implicit_derivatives.reliability_index(point.beta, g, u)
    return beta, u, -implicit_derivatives.unit_normal(point.normal, g, u)


def _at_corner(g: Mode, _: Point, branching: Branching) -> tuple[Array, Array, Array]:
    u = corner_point(g, branching.side, branching.corner, jnp.zeros(()))
    beta = branching.side * norm(u)
    return beta, u, u / beta
