"""A sampler of one short file gets all that the built-in ones have."""

import inspect
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import rbdo_jax as rb
from extending.new_sampler import inflated_sampling
from helpers import approx
from problems import normal

PLANE = rb.Model({"a": normal(0, 1), "b": normal(0, 1)}, lambda x, beta: beta - 0.6 * x["a"] - 0.8 * x["b"])
BETA, PF = 4.0, stats.norm.sf(4.0)


def test_it_is_one_short_file():
    assert len(Path(__file__).with_name("new_sampler.py").read_text(encoding="utf-8").splitlines()) < 80


def test_the_estimate_and_its_error_match_the_closed_form():
    n, scale = 10**5, 2.5
    result = inflated_sampling(PLANE, BETA, n=n, scale=scale)
    precision = 2 - scale**-2
    mean_square = scale**2 / precision * stats.norm.sf(BETA * precision**0.5)
    cov = np.sqrt((mean_square / PF**2 - 1) / n)
    assert result.pf == approx(PF, rel=4 * cov) and result.cov == approx(cov, rel=0.1)
    assert result.n_calls == n and str(result).startswith("Inflated sampling")


def test_under_jit_it_gives_the_same_and_reports_a_bad_option():
    run = lambda scale: inflated_sampling(PLANE, BETA, key=3, target_cov=0.03, scale=scale)
    eager, compiled = run(2.0), jax.jit(run)
    assert eager.cov <= 0.03 and eager.pf == approx(PF, rel=4 * 0.03)
    assert compiled(2.0).pf == approx(float(eager.pf), rel=1e-12)
    assert compiled(0.5).status == "invalid_model" and compiled(0.5).n_calls == 0
    with pytest.raises(rb.ModelError, match="scale must be at least 1"):
        run(0.5)


def test_pf_has_a_derivative():
    derivative = jax.grad(lambda beta: inflated_sampling(PLANE, beta, n=10**5).pf)(BETA)
    assert derivative == approx(-stats.norm.pdf(BETA), rel=0.15)


def test_it_has_the_shared_options(tmp_path):
    shared = set(inspect.signature(rb.subset_simulation).parameters)
    assert set(inspect.signature(inflated_sampling).parameters) == shared | {"scale"}
    result = inflated_sampling(PLANE, BETA, n=1000, checkpoint=tmp_path / "run.ckpt")
    assert result.origin["key"] == 0 and result.origin["options"]["scale"] == 2
    assert (tmp_path / "run.ckpt").exists()
    with pytest.raises(rb.ConvergenceError, match="inflated_sampling did not converge"):
        inflated_sampling(PLANE, BETA, max_calls=1000)
    assert inflated_sampling(PLANE, BETA, max_calls=1000, throw=False).status == "max_calls"
    with pytest.raises(TypeError, match=r"inflated_sampling\(\) got an unexpected keyword argument 'size'"):
        inflated_sampling(PLANE, BETA, size=1000)
