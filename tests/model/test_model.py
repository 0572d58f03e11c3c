import dataclasses
import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rbdo_jax as rb
from helpers import approx, counting_compilations
from problems import normal

INPUTS = {"strength": normal(10, 0.8), "load": normal(7, 0.6)}


def margin(x):
    return x["strength"] - x["load"]


@pytest.mark.parametrize(
    ("limit_state", "message"),
    [
        (lambda x: x["strenght"], "Did you mean 'strength'"),
        (lambda x, d: d["widht"], "Did you mean 'width'"),
        (lambda x: x.load, r"x\['strength'\]"),
        (lambda x: math.sqrt(x["load"]), "jnp.sqrt for math.sqrt.*test_model.py"),
        (lambda x: np.sqrt(x["load"]), "jnp.sqrt for np.sqrt"),
        (lambda x: 1.0 if x["load"] > 0 else -1.0, "jnp.where"),
        (lambda x: max(x["load"], 1), "jnp.maximum"),
        (lambda x: x["load"] * jnp.ones((2, 2)), r"shape \(2, 2\)"),
        (lambda x: {"a": x["load"] * jnp.ones(3)}, r"Mode 'a'.*shape \(3,\)"),
        (lambda x: x["load"] > 3, "real margin"),
        (lambda x: None, "returned None"),
        (lambda x: {"a": x["load"], "b": x["load"]}, r"model.mode\('a'\)"),
        (lambda r, s, t: r - s, "one dict"),
        (3.0, "must be a function"),
    ],
)
def test_a_faulty_limit_state_gets_advice(limit_state, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.form(rb.Model(INPUTS, limit_state), {"width": 1})


_SIZED = rb.Model(lambda d: {"strength": normal(10, d["std"]), "load": normal(7, 0.6)}, margin)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.form(_SIZED, {"sdt": 1}), "design variable named 'std'.*'sdt'"),
        (lambda: rb.form(_SIZED), "none was given"),
        (lambda: rb.form(_SIZED, {"std": -1}), "std must be positive.*-1"),
        (lambda: rb.monte_carlo(_SIZED, {"std": -1}, n=10, throw=False), "std must be positive"),
        (lambda: rb.form(_SIZED, {"std": np.nan}), "std.*must be a number"),
        (lambda: rb.form(_SIZED, {"std": "thick"}), "real number"),
        (lambda: rb.form(rb.Model(INPUTS, margin), {"load": 3}), "never reads the design"),
        (lambda: rb.form(rb.Model(INPUTS, margin).mode("h")), "no failure mode named 'h'"),
        (lambda: rb.form(_SIZED, pd.DataFrame({"std": [1, 2]})), "use rb.sweep"),
        (lambda: rb.form(margin), "must be a rb.Model"),
        (lambda: rb.Model({"a": 1.0}, margin), "no random input"),
        (lambda: rb.Model({"a": stats.norm()}, margin), "from_scipy"),
        (lambda: rb.Model([normal(0, 1)], margin), "dict by name"),
        (lambda: rb.Model(INPUTS, margin, system="serial"), '"series"'),
        (lambda: rb.monte_carlo(rb.Model(INPUTS, margin, system=[["h"]])), "no failure mode named 'h'"),
    ],
)
def test_a_faulty_model_or_design_gets_advice(call, message):
    with pytest.raises(rb.ModelError, match=message):
        call()


def test_new_numbers_do_not_compile():
    def run(k):
        model = rb.Model(
            {"a": normal(k, 1), "b": rb.Gumbel(mean=1, std=k / 9)},
            lambda x, d: x["a"] * d["w"] - k / 5 * x["b"],
        )
        return [
            rb.form(model, {"w": k}, tol=1e-9 * k, max_iter=100 * k).beta,
            rb.inverse_form(model, {"w": float(k)}, beta=k).value,
            rb.monte_carlo(model, {"w": 1}, key=k, n=1000 * k).pf,
            rb.sweep(rb.monte_carlo, model, {"w": np.arange(1, k)}, key=k, n=1000 * k).pf,
        ]

    with counting_compilations() as first:
        before = run(2)
    with counting_compilations() as second:
        after = run(3)
    assert first and not second
    assert all(np.all(a != b) for a, b in zip(before, after, strict=True))


def test_a_call_traces_the_limit_state_once():
    traces = []

    def limit_state(x):
        traces.append(1)
        return margin(x)

    model = rb.Model(INPUTS, limit_state)
    for analysis in rb.form, rb.sorm, rb.monte_carlo, rb.analyze:
        traces.clear()
        analysis(model)
        assert len(traces) == 1


def test_a_default_argument_is_not_mistaken_for_the_design():
    model = rb.Model(lambda d: {"a": normal(d["mean"], 1)}, lambda x, k=2.0: x["a"] - k)
    assert rb.form(model, {"mean": 5}).beta == approx(3)


def test_modes_by_name_or_number():
    named = rb.Model(INPUTS, lambda x: {"far": x["strength"], "near": margin(x)})
    numbered = rb.Model(INPUTS, lambda x: jnp.array([x["strength"], margin(x)]))
    assert rb.form(named.mode("near")).beta == approx(3)
    assert rb.form(numbered.mode(0)).beta == approx(12.5)


def test_a_model_is_a_pytree_of_its_numbers():
    model = rb.Model(INPUTS, jax.tree_util.Partial(lambda k, x: margin(x) - k, jnp.array(1.0)))
    slopes = jax.jit(jax.grad(lambda m: rb.form(m).beta))(model)
    assert slopes.inputs["load"].mean == approx(-1)
    assert slopes.limit_state.args[0] == approx(-1)


def test_a_result_is_immutable_and_prints_briefly():
    result = rb.form(rb.Model(INPUTS, margin))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.beta = 1
    assert str(result).splitlines()[:4] == [
        "FORM: converged",
        "  beta        3",
        "  pf          0.0013499",
        "  x           strength=8.08, load=8.08",
    ]
    assert result.status == "converged" and result.status.name == "converged"


def _python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env={**os.environ, **environment}, capture_output=True, text=True)


def test_import_turns_on_x64_and_nothing_else():
    run = _python(
        "import os, sys; before = os.environ.get('XLA_FLAGS'); import jax, rbdo_jax\n"
        "assert jax.config.jax_enable_x64 and os.environ.get('XLA_FLAGS') == before\n"
        "assert not {'scipy.stats', 'scipy.optimize', 'pandas'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 3)  # refused once a back end has started\n"
    )
    assert run.returncode == 0, run.stderr


def test_x64_turned_off_on_purpose_is_an_error():
    assert (
        "64-bit mode is off"
        in _python("import rbdo_jax as rb; rb.Normal(mean=0, std=1)", JAX_ENABLE_X64="0").stderr
    )
    with jax.enable_x64(False), pytest.raises(rb.ModelError, match="64-bit"):
        rb.form(_SIZED, {"std": 1})
