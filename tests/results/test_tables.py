import json
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest

import rbdo_jax as rb
from helpers import approx
from samples import CALLS, FRAME, MODEL, stored

RESULTS = [name for name in CALLS if name not in ("gaussian_process", "polynomial_chaos")]
ROWS = {"sweep": 3, "sensitivities": 2, "partial_factors": 2, "experiment": 10}
ONLY_ON_THE_HOST = {"sweep", "design_points", "pareto", "experiment", "active_learning"}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_prints_and_converts(name):
    result = stored(name)
    fields = json.loads(json.dumps(result.to_dict()))
    assert fields["converged"] == np.asarray(result.converged).tolist() and "status" in fields
    assert len(result.to_dataframe()) == (len(result.objectives) if name == "pareto" else ROWS.get(name, 1))
    assert "converged" in ElementTree.fromstring(result._repr_html_()).find("b").text
    assert "Array" not in repr(result) and len(repr(result).splitlines()) < 20


@pytest.mark.parametrize("name", sorted(set(RESULTS) - ONLY_ON_THE_HOST))
def test_every_batch_prints_and_converts(name):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), stored(name))
    assert batch.to_dict()["status"] == ["converged"] * 3 and len(batch.to_dataframe()) == 3
    assert "for 3 cases" in repr(batch) and "for 3 cases" in batch._repr_html_()


def test_the_values_and_their_names():
    assert stored("form").to_dict()["x"] == approx({"R": 8.08, "S": 8.08})
    row = stored("form").to_dataframe().iloc[0]
    assert row[["beta", "u[0]", "x.S", "importance.R"]].tolist() == approx([3, -2.4, 8.08, 0.64])
    assert stored("sensitivities").to_dataframe().d_mean.to_dict() == approx({"R": 1, "S": -1})
    assert {"ci_low", "method", "evidence.form.pf"} <= set(stored("analyze").to_dataframe())
    front = stored("pareto").to_dataframe()
    np.testing.assert_allclose(front["objectives.sag"] * front["designs.r"], 1)


def test_names_stay_text_in_a_notebook():
    assert "a&lt;b&gt;" in stored("system_form")._repr_html_()


def test_a_sweep_keeps_the_index_and_passes_over_labels():
    table = rb.sweep(rb.form, MODEL, FRAME.assign(empty=np.nan)).to_dataframe()
    pd.testing.assert_index_equal(table.index, FRAME.index)
    assert FRAME.join(table).status.tolist() == ["converged", "invalid_model", "converged"]


def test_text_in_a_column_that_the_model_reads_is_refused():
    with_default = rb.Model(lambda d: MODEL.inputs({"r": d.get("r", 10.0)}), MODEL.limit_state)
    for model in MODEL, with_default:
        with pytest.raises(rb.ModelError, match="The column 'r' must be a real number"):
            rb.sweep(rb.form, model, pd.DataFrame({"r": ["9,5", "10"], "other": [1, 2]}))
