"""A new FORM solver takes one file, and one name in ``SolverName``."""

import sys
from pathlib import Path
from typing import Literal

import jax
import pytest

import rbdo_jax as rb
from helpers import approx
from problems import DESIGN_POINTS, normal
from rbdo_jax.approximation.search import solvers

HERE = Path(__file__).parent


@pytest.fixture
def listed(monkeypatch):
    monkeypatch.setattr(solvers, "__path__", [*solvers.__path__, str(HERE)])  # as if the file were there
    monkeypatch.setattr(solvers, "SolverName", Literal[solvers.SolverName, "new_solver"])
    yield
    sys.modules.pop(f"{solvers.__name__}.new_solver", None)
    vars(solvers).pop("new_solver", None)


def test_it_is_short():
    assert len((HERE / "new_solver.py").read_text().splitlines()) < 80


def test_it_is_unknown_until_it_is_listed():
    with pytest.raises(rb.ModelError, match="solver must be one of 'auto', 'hlrf'"):
        rb.form(DESIGN_POINTS["frame"].model, solver="new_solver")


@pytest.mark.parametrize("name", ["Sasaki 2", "cubic"])
def test_it_solves_published_problems(listed, name):
    known = DESIGN_POINTS[name]
    assert rb.form(known.model, solver="new_solver").beta == approx(known.beta, abs=known.tolerance)


def test_it_converges_where_plain_hlrf_cycles(listed):
    run = lambda solver: rb.form(DESIGN_POINTS["cubic"].model, solver=solver, max_iter=150, throw=False)
    assert run("new_solver").converged and run("hlrf").status == "max_iter"


def test_it_gets_derivatives_and_compilation_for_free(listed):
    model = rb.Model({"load": normal(4, 2)}, lambda x, capacity: capacity - x["load"])
    beta = lambda capacity: rb.form(model, capacity, solver="new_solver").beta
    assert jax.jit(jax.grad(beta))(10.0) == approx(0.5, abs=1e-9)
