import io

import numpy as np
import pytest
from matplotlib import pyplot

import rbdo_jax as rb
from helpers import approx
from problems import PARABOLA, four_branch
from samples import DESIGN, MODEL, stored


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.savefig(io.BytesIO(), dpi=30)  # some faults show only when it is drawn
    pyplot.close("all")


def line(ax, label):
    return next(own for own in ax.lines if own.get_label() == label).get_xydata()


def test_the_surface_the_path_and_the_design_point(ax):
    assert rb.plot.limit_state(MODEL, DESIGN, space="physical", ax=ax) is ax
    np.testing.assert_allclose(line(ax, "Search path")[[0, -1]], [[10, 7], [8.08, 8.08]], atol=1e-6)
    r, s = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(r, s)
    assert [note.get_text() for note in ax.texts] == ["|β| = 3.000"]


@pytest.mark.slow
def test_several_design_points_and_modes(ax):
    assert [note.get_text() for note in rb.plot.limit_state(PARABOLA).texts] == ["|β| = 2.906", "|β| = 3.094"]
    assert len(rb.plot.limit_state(four_branch(7), inputs=("x2", "x1"), ax=ax).texts) == 4


def test_importance(ax):
    hostile = stored("form")._replace(importance={r"$\bad{$": 0.36, "R": 0.64})
    assert [bar.get_width() for bar in rb.plot.importance(hostile, ax=ax).patches] == approx([64, 36])
    for name, bars in ("sorm", 2), ("system_form", 4):
        assert len(rb.plot.importance(stored(name)).patches) == bars


def test_convergence_and_evidence(ax):
    results = [rb.monte_carlo(MODEL, DESIGN, n=n) for n in (10**5, 10, 10**4)]
    calls, pf = line(rb.plot.convergence(results, ax=ax), "Estimate").T
    assert calls.tolist() == [10, 10**4, 10**5] and np.isnan(pf[0]) and pf[2] == results[0].pf
    learnt = stored("active_learning")
    assert line(rb.plot.convergence(learnt), "Final 95% interval")[:, 1].tolist() == list(learnt.ci)
    assert "form" in [label.get_text() for label in rb.plot.evidence(stored("analyze")).get_yticklabels()]


def test_a_beta_map_marks_failed_rows(ax):
    designs = rb.grid(w=np.linspace(1, 2, 5), fixed=[1], t=np.linspace(1e9, 2e9, 5))
    beta = np.where(np.arange(25) == 7, np.nan, designs["w"])
    rb.plot.beta_map(designs, beta, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("w", "t")
    assert line(ax, "Not converged").tolist() == [[1.25, 1.5e9]]
    curve = rb.plot.beta_map({"r": [10, 9, 11]}, stored("sweep")).lines[0].get_ydata()
    np.testing.assert_allclose(curve, [np.nan, 3, 4])
    in_a_row = rb.plot.beta_map({"a": [1, 2, 3], "b": [2, 4, 6]}, [1, 2, 3])
    assert len(in_a_row.collections[0].get_offsets()) == 3


def test_histories(ax):
    assert line(rb.plot.history(stored("optimize"), ax=ax), "objective")[-1, 1] == approx(10)
    assert line(rb.plot.history(stored("maximize_reliability"), design=True), "r")[-1, 1] == approx(10)


def test_fronts(ax):
    rb.plot.pareto({3: stored("pareto"), "other": stored("pareto")}, objectives=("sag", "cost"), ax=ax)
    np.testing.assert_allclose(line(ax, "β = 3").prod(axis=1), 1)
    assert ax.get_xlabel() == "sag"


def test_a_surrogate_and_its_runs(ax):
    rb.plot.surrogate(stored("experiment"), stored("gaussian_process"), ax=ax)
    r, s = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(r, s, atol=0.02)
    assert sum(len(own.get_xdata()) for own in ax.lines) == 10
    assert rb.plot.surrogate(stored("active_learning")).get_xlabel() == "R"


@pytest.mark.parametrize("name", ["importance", "convergence", "evidence", "history", "pareto", "surrogate"])
def test_the_wrong_result_is_refused(name):
    with pytest.raises(rb.ModelError, match=f"{name} takes"):
        getattr(rb.plot, name)(stored("monte_carlo"))
