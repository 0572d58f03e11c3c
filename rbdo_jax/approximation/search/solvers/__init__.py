"""The solvers. Each is a module with ``start`` and ``step``, as in ``loop.Solver``; ``loop.iterate`` runs it.

To add one for FORM, copy ``tests/extending/new_solver.py`` here, and list its name in ``SolverName``.
"""

import importlib
from typing import Literal, get_args

from rbdo_jax.approximation.search.loop import Solver
from rbdo_jax.checks import choose

SolverName = Literal["auto", "hlrf", "zigzag", "mhlrf", "smhlrf", "penalty", "augmented_lagrangian", "sqp"]


def solver_named(name: object) -> Solver:
    """The module in this folder with that name. ``"auto"`` is ``bounded_sqp``."""
    modules = {own: own for own in get_args(SolverName)} | {"auto": "bounded_sqp"}
    return importlib.import_module(f"{__name__}.{choose('solver', name, modules)}")
