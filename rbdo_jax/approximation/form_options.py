"""How to search for a design point: the options of ``form``, checked."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax

from rbdo_jax.aliases import Numeric
from rbdo_jax.approximation.branches.all_design_points import all_points
from rbdo_jax.approximation.branches.searches import design_point_over_branches
from rbdo_jax.approximation.search.loop import Found, Solver
from rbdo_jax.approximation.search.options import Limits, read_limits, read_start
from rbdo_jax.approximation.search.solvers import bounded_sqp, solver_named
from rbdo_jax.checks import choose
from rbdo_jax.evaluation.standard_space import Mode
from rbdo_jax.evaluation.traced_model import Layout
from rbdo_kernels.backend.dispatch import interpreted
from rbdo_kernels.tracing.pytree import Struct, static

SearchName = Literal["local", "tunneling"]
# Tunnelling remembers this many points, so that finding one of them again does not count as progress.
_REMEMBERED = 9


class Search(Struct):
    """A search for one design point. Its numbers are leaves, so changing them does not compile again."""

    start: Numeric
    limits: Limits
    solver: Solver = static(default=bounded_sqp)
    look_around: bool = static(default=True)
    tunneling: bool = static(default=False)

    def run(self, g: Mode) -> Found:
        """Search without tracking derivatives, which ``implicit_derivatives`` attaches afterwards."""
        return _run.step(*lax.stop_gradient((g, self)))


@interpreted
def _run(g: Mode, search: Search) -> Found:
    start = jnp.asarray(search.start)
    if not search.tunneling:
        return design_point_over_branches(g, search.solver, start, *search.limits, search.look_around)
    found = all_points(g, search.solver, start, *search.limits, _REMEMBERED).found
    point, branching = jax.tree.map(lambda leaf: leaf[0], (found.point, found.branching))
    return found._replace(point=point, branching=branching)


def read_search(
    layout: Layout, solver: str, search: str, u0: object, tol: object, max_iter: object
) -> Search:
    start, limits, method = read_start(u0, layout), read_limits(tol, max_iter), solver_named(solver)
    tunneling = choose("search", search, {"local": False, "tunneling": True})
    return Search(start, limits, method, look_around=u0 is None, tunneling=tunneling)
