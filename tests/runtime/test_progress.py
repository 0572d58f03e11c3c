import io
import re
import sys
import types

import jax
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import slow_except
from rbdo_jax.runtime import progress
from samples import BOUNDS, DESIGN, MODEL, PROBLEM


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _at_once(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0)


def shown(stream, work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        work()
    return stream.getvalue()


def count():
    return rb.monte_carlo(MODEL, DESIGN, n=10**6, chunk_size=10**5)


OUTSIDE = rb.Model(MODEL.inputs, rb.external(lambda x: x["R"] - x["S"]))
TWO = rb.DesignProblem(MODEL, lambda d: (d["r"], 1 / d["r"]), BOUNDS, beta=3)
WORK = {
    "monte_carlo": (count, r"100%.*pf 0\.001[34]"),
    "sweep": (lambda: rb.sweep(rb.form, MODEL, {"r": np.linspace(8, 9, 20_000)}), "20.0k/20.0k"),
    "form": (lambda: rb.form(OUTSIDE, DESIGN), " runs"),
    "importance_sampling": (lambda: rb.importance_sampling(MODEL, DESIGN, n=10**6), r"pf 0\.0013"),
    "analyze": (lambda: rb.analyze(MODEL, DESIGN, target_cov=0.002), r"pf 0\.0013"),
    "optimize": (lambda: rb.optimize(PROBLEM, method="pma"), "designs.*objective 10"),
    "pareto": (lambda: rb.pareto(TWO), "designs on the front"),
    "active_learning": (lambda: rb.active_learning(MODEL, DESIGN), r"calls.*pf 0\.001"),
}


@pytest.mark.parametrize("name", slow_except(WORK, "monte_carlo", "sweep"))
def test_a_terminal_sees_the_estimate(name):
    work, pattern = WORK[name]
    assert re.search(f"{name}:.*{pattern}", shown(Terminal(), work))


def test_a_notebook_does_too(monkeypatch):
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert "monte_carlo:" in shown(io.StringIO(), count)


def test_a_log_compiled_code_and_short_work_are_silent(monkeypatch):
    assert shown(io.StringIO(), count) == ""
    assert shown(Terminal(), jax.jit(count)) == ""
    monkeypatch.setattr(progress, "_DELAY", 1000)
    assert shown(Terminal(), count) == ""
