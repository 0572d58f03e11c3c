"""A distribution in one new file works throughout the library."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import rbdo_jax as rb
from extending import new_distribution
from extending.new_distribution import Laplace
from helpers import approx, finite_difference

SOURCE = Path(new_distribution.__file__)
LOAD = rb.Model({"load": Laplace(mean=4, std=1.5)}, lambda x: 10 - x["load"])


def exact_beta(moments):
    mean, std = moments
    return -special.ndtri(stats.laplace(mean, std / np.sqrt(2)).sf(10))


def test_it_takes_under_80_lines():
    assert len(SOURCE.read_text().splitlines()) < 80


def test_it_agrees_with_scipy():
    ours, theirs = Laplace(loc=1, scale=2), stats.laplace(1, 2)
    p = np.array([0, 1e-100, 1e-4, 0.3, 0.5, 0.8, 0.999, 1])
    np.testing.assert_allclose(ours.ppf(p), theirs.ppf(p), rtol=1e-12)
    x = np.array([-500, -3, 1, 1.5, 40, 500])
    for method in ("pdf", "logpdf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(ours, method)(x), getattr(theirs, method)(x), rtol=1e-12)
    np.testing.assert_allclose(ours.from_normal(ours.to_normal(x)), x, rtol=1e-12)
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.std()], rtol=1e-14)


def test_bad_parameters_are_refused():
    with pytest.raises(rb.ModelError, match="Laplace: scale must be positive"):
        Laplace(loc=0, scale=-1)
    model = rb.Model(lambda scale: {"load": Laplace(loc=4, scale=scale)}, lambda x: 10 - x["load"])
    assert jax.jit(lambda scale: rb.form(model, scale))(-1.0).status == "invalid_model"


def test_form_is_exact_for_one_input():
    assert rb.form(LOAD).beta == approx(exact_beta([4, 1.5]), abs=1e-6)


def test_monte_carlo_finds_the_exact_pf():
    result = rb.monte_carlo(LOAD, n=10**6)
    assert result.pf == approx(special.ndtr(-exact_beta([4, 1.5])), rel=4 * float(result.cov))


def test_a_correlation_is_matched():
    # Without the Nataf correction the samples would have a correlation of 0.77.
    inputs = {"a": Laplace(loc=0, scale=1), "b": rb.Gumbel(loc=0, scale=1)}
    model = rb.Model(inputs, lambda x: x["a"] - x["b"], correlation={("a", "b"): 0.8})
    runs = rb.experiment(model, n=100_000).runs
    assert np.corrcoef(runs["a"], runs["b"])[0, 1] == approx(0.8, abs=0.005)


def test_sensitivities_agree_with_finite_differences():
    result = rb.sensitivities(LOAD)
    expected = finite_difference(exact_beta, [4, 1.5])
    np.testing.assert_allclose([result.d_mean["load"], result.d_std["load"]], expected, rtol=1e-5)


_SAVE_AND_LOAD = """
import rbdo_jax as rb

ours = rb.Laplace(loc=1, scale=2)
rb.save(ours, "saved.json")
print(rb.load("saved.json"))
"""


def test_one_line_exports_it_and_lets_it_be_saved(tmp_path):
    package = tmp_path / "rbdo_jax"
    shutil.copytree(Path(rb.__file__).parent, package)
    shutil.copy(SOURCE, package / "probability" / "marginals" / "laplace.py")
    with (package / "__init__.pyi").open("a") as listing:
        listing.write("from .probability.marginals.laplace import Laplace as Laplace\n")
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    command, environment = [sys.executable, "-c", _SAVE_AND_LOAD], os.environ | {"PYTHONPATH": path}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stdout == "Laplace(loc=1, scale=2)\n", run.stderr
