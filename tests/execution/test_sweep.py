import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx, counting_compilations
from problems import normal

MODEL = rb.Model(
    lambda d: {"load": normal(4, d["std"]), "bonus": rb.Uniform(lower=0, upper=1)},
    lambda x, d: d["capacity"] - x["load"],
)


def test_rows_come_back_in_order_and_any_long_table_compiles_once():
    rb.sweep(rb.form, MODEL, {"capacity": np.linspace(5, 6, 257), "std": 1})
    designs = rb.grid(capacity=np.linspace(2, 9, 211), std=np.linspace(1, 2, 103))
    with counting_compilations() as compilations:
        results = rb.sweep(rb.form, MODEL, designs)
    assert not compilations and isinstance(results, rb.FormResult)
    np.testing.assert_allclose(results.beta, (designs["capacity"] - 4) / designs["std"], atol=1e-9)
    assert results.u.shape == (211 * 103, 2) and results[5].x["load"] == approx(2)
    assert str(results).startswith("FORM for 21,733 cases") and len(str(results)) < 400


def test_a_short_table_uses_the_kernels_of_one_call_and_agrees_with_a_long_one():
    rb.form(MODEL, {"capacity": 5, "std": 1})
    capacity = np.linspace(5, 9, 300)
    rb.sweep(rb.form, MODEL, {"capacity": capacity[:2], "std": 1})
    with counting_compilations() as compilations:
        short = rb.sweep(rb.form, MODEL, {"capacity": capacity[:40], "std": 1})
    long = rb.sweep(rb.form, MODEL, {"capacity": capacity, "std": 1})[:40]
    assert not compilations
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), short, long)


def test_a_failure_spoils_only_its_own_row():
    designs = pd.DataFrame({"capacity": [6, 6, np.nan, np.inf, 7], "std": [1, -1, 1, 1, 1]})
    results = rb.sweep(rb.form, MODEL, designs)
    np.testing.assert_allclose(results.beta, [2, np.nan, np.nan, np.nan, 3])
    assert list(results.status.name) == [
        "converged",
        "invalid_model",
        "invalid_model",
        "nan_limit_state",
        "converged",
    ]
    assert [bool(row.converged) for row in results] == [True, False, False, False, True]


def test_sampled_rows_share_the_key():
    capacities = np.linspace(5, 5.01, 9)
    results = rb.sweep(rb.monte_carlo, MODEL, {"capacity": capacities, "std": [1] * 8 + [-1]}, key=3, n=20000)
    assert np.all(np.diff(results.pf[:-1]) <= 0) and results.status[-1] == "invalid_model"
    assert results.pf[2] == rb.monte_carlo(MODEL, {"capacity": capacities[2], "std": 1}, key=3, n=20000).pf


def test_it_composes_with_jit_and_grad():
    capacities = np.linspace(5, 8, 7)
    total = lambda c: rb.sweep(rb.form, MODEL, rb.grid(capacity=c, std=1), batch_size=3).pf.sum()
    np.testing.assert_allclose(jax.jit(jax.grad(total))(capacities), -stats.norm.pdf(capacities - 4))
    slopes = rb.sweep(
        jax.grad(lambda m, d: rb.form(m, d).beta, argnums=1), MODEL, {"capacity": capacities, "std": 2}
    )
    np.testing.assert_allclose(slopes["std"], -(capacities - 4) / 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.sweep(rb.form, MODEL, {"capacity": [1, 2], "std": [1]}), r"'capacity'\] has 2.*rb.grid"),
        (lambda: rb.sweep(rb.form, MODEL, {"capacity": [], "std": []}), "at least one"),
        (lambda: rb.sweep(rb.form, MODEL, {"capacity": ["a"], "std": [1]}), "capacity.*real number"),
        (lambda: rb.sweep(rb.form, MODEL, [{"capacity": 1}]), "dict of columns"),
        (lambda: rb.sweep(rb.form, MODEL, {"capcity": [1], "std": [1]}), "Did you mean 'capcity'"),
        (lambda: rb.sweep(MODEL, rb.form, {}), "analysis first"),
        (lambda: rb.grid(a=np.ones((2, 2))), "1-D"),
        (lambda: rb.grid(a=np.arange(10**5), b=np.arange(10**5)), "limit"),
    ],
)
def test_bad_tables(call, message):
    with pytest.raises(rb.ModelError, match=message):
        call()
