import json
import os

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies
from hypothesis.extra.numpy import arrays

import rbdo_jax as rb
from helpers import approx, slow_except
from samples import CALLS, DESIGN, FAMILIES, FORMAT_1, MODEL, PF, stored


@pytest.fixture
def path(tmp_path):
    return tmp_path / "kept.json"


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        assert type(a) is type(b)
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("name", slow_except(CALLS, "form", "sweep", "no_failure", "experiment"))
def test_a_fresh_result_comes_back_exactly(name, path):
    result = CALLS[name]()
    rb.save(result, path)
    loaded = rb.load(path)
    assert_same(loaded, result)
    assert repr(loaded) == repr(result) and loaded.origin == result.origin


@pytest.mark.parametrize("name", CALLS)
def test_format_1_opens_and_saves_again(name, path):
    result = stored(name)
    rb.save(result, path)
    assert_same(rb.load(path), result)
    assert rb.load(path).origin == result.origin and result.origin["versions"]["rbdo-jax"] == "0.1.0"
    if name not in ("sweep", "no_failure") and hasattr(result, "pf"):
        assert np.ravel(result.pf)[0] == approx(PF, rel=0.1)


def test_format_1_holds_what_it_should():
    kinds = {type(stored(name)).__name__ for name in CALLS}
    assert kinds >= {name for name in rb.__all__ if name.endswith("Result")}
    assert {file.stem for file in FORMAT_1.iterdir()} == set(CALLS)
    np.testing.assert_allclose(stored("sweep").to_dataframe().beta[["A", "B", "C"]], [3, np.nan, 4])
    assert stored("no_failure").beta == np.inf and stored("optimize").design["r"] == approx(10)
    assert stored("monte_carlo").origin["key"] == 7 and stored("monte_carlo").origin["options"]["n"] == 10**6
    for process in stored("gaussian_process"), stored("active_learning").surrogate:
        assert process({"R": 9.0, "S": 8.0}) == approx(1, abs=0.01)
    assert stored("polynomial_chaos")(dict.fromkeys(FAMILIES, 0.7)) == approx(2.4)


@given(arrays(np.float64, strategies.tuples(*[strategies.integers(0, 3)] * 2)), strategies.text())
def test_any_numbers_and_names(tmp_path_factory, array, name):
    path, value = tmp_path_factory.getbasetemp() / "any.json", {name: (array, [float(array.size), None])}
    rb.save(value, path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = rb.load(path)
    assert_same(loaded, value)
    assert (np.signbit(loaded[name][0]) == np.signbit(array))[~np.isnan(array)].all()


def test_the_origin_is_that_of_the_call(path):
    design = dict(DESIGN)
    with pytest.raises(rb.ConvergenceError) as failure:
        rb.monte_carlo(MODEL, design, key=jax.random.key(5), target_cov=1e-3, max_calls=10)
    design["r"] = 0.0
    rb.save(failure.value.result, path)
    origin = json.loads(path.read_text())["origin"]
    assert (origin["analysis"], origin["key"], origin["design"]) == ("monte_carlo", [0, 5], DESIGN)
    assert origin["options"]["scheme"] == "random" and origin["versions"]["jax"] == jax.__version__


def test_an_index_of_dates_and_labels_is_kept(path):
    index = pd.MultiIndex.from_arrays(
        [pd.to_datetime(["2020-01-01", "2021-06-01"]), [3, 1]], names=["on", None]
    )
    rb.save(rb.sweep(rb.form, MODEL, pd.DataFrame({"r": [9, 10]}, index)), path)
    pd.testing.assert_index_equal(rb.load(path).to_dataframe().index, index)


def test_damage_and_newer_formats_are_refused_by_name(path):
    whole = (FORMAT_1 / "form.json").read_bytes()
    contents = {
        b"": "is damaged",
        b"[1]": "not written by",
        b"[" * 10**5: "is damaged",
        whole[:-40]: "is damaged",
        whole.replace(b'"n_calls":1', b'"n_calls":2'): "is damaged or was edited",
        whole.replace(b'"layout"', b'"lay out"'): "is damaged or was edited",
        whole.replace(b'"version": 1', b'"version": 2'): "has format 2, but this version reads format 1",
    }
    for content, reason in contents.items():
        path.write_bytes(content)
        with pytest.raises(rb.ModelError, match=rf"kept\.json.*{reason}"):
            rb.load(path)
    path.write_text(json.dumps(json.loads(whole), indent=2), encoding="utf-8-sig")
    assert rb.load(path).beta == approx(3)
    with pytest.raises(rb.ModelError, match="Cannot read"):
        rb.load(path.with_name("other"))


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    with pytest.raises(rb.ModelError, match="A Model cannot be saved"):
        rb.save(MODEL, path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rb.ModelError, match="No space"):
        rb.save(stored("form"), path)
    assert path.read_text() == "old" and [*path.parent.iterdir()] == [path]
