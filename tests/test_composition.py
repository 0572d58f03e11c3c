"""Every analysis takes a model with dependent inputs, runs inside a sweep under jit, and lowers for CUDA."""

from functools import partial

import jax
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import slow_except
from problems import normal

MODEL = rb.Model(
    lambda d: {"a": normal(d, 1), "b": normal(2, 1), "c": lambda x: rb.Gumbel(mean=x["b"], std=1)},
    lambda x: {"first": x["a"] - x["c"], "second": x["a"] - x["b"], "third": x["a"] - 3},
    correlation={("a", "b"): 0.2},
)
ONE = MODEL.mode("first")
PARALLEL = rb.Model(MODEL.inputs, MODEL.limit_state, system="parallel")
ANALYSES = {
    "inverse_form": (partial(rb.inverse_form, beta=3), ONE),
    "sorm": (partial(rb.sorm, formula="tvedt"), ONE),
    "design_points": (rb.design_points, ONE),
    "partial_factors": (partial(rb.partial_factors, quantiles={"a": 0.05, "c": 0.98}), ONE),
    "sensitivities": (partial(rb.sensitivities, analysis=rb.system_form), MODEL),
    "parallel system_form": (rb.system_form, PARALLEL),
    "monte_carlo": (partial(rb.monte_carlo, n=10**4, scheme="latin_hypercube"), MODEL),
    "line_sampling": (partial(rb.line_sampling, n=100), PARALLEL),
    "discretize": (partial(rb.discretize, points=5), MODEL),
    "analyze": (rb.analyze, MODEL),  # and with it the other samplers' kernels
}


@pytest.mark.parametrize("name", slow_except(ANALYSES, "sorm", "design_points", "monte_carlo", "discretize"))
def test_lowers_for_cuda_inside_a_sweep(name):
    analysis, model = ANALYSES[name]
    swept = jax.jit(lambda designs: jax.tree.leaves(rb.sweep(analysis, model, designs, batch_size=2)))
    exported = jax.export.export(swept, platforms=["cuda"])(np.arange(9.0, 12.0))
    assert {output.shape[0] for output in exported.out_avals} == {3}
