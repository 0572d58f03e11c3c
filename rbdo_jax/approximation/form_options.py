"""How to search for a design point: the options of ``form``, checked."""

from typing import Any, Literal

import jax
import numpy as np
from jax import lax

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
    """The numbers are leaves, and the choices are static."""

    start: Any
    limits: Limits
    solver: Solver = static(default=bounded_sqp)
    look_around: bool = static(default=True)
    tunneling: bool = static(default=False)

    def run(self, g: Mode) -> Found:
        """Search, out of autodiff's sight."""
        return _run.step(*lax.stop_gradient((g, self)))


@interpreted
def _run(g: Mode, search: Search) -> Found:
    if not search.tunneling:
        return design_point_over_branches(g, search.solver, search.start, *search.limits, search.look_around)
    found = all_points(g, search.solver, search.start, *search.limits, _REMEMBERED).found
    point, branching = jax.tree.map(lambda leaf: leaf[0], (found.point, found.branching))
    return found._replace(point=point, branching=branching)


def read_search(
    layout: Layout, solver: object, search: object, u0: object, tol: object, max_iter: object
) -> Search:
    """Checked options."""
    return Search(
        np.zeros(layout.dimension) if u0 is None else read_start(u0, layout),
        read_limits(tol, max_iter),
        solver_named(solver),
        look_around=u0 is None,
        tunneling=choose("search", search, {"local": False, "tunneling": True}),
    )
