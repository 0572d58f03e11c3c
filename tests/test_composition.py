"""Every analysis takes a model with dependent inputs, runs inside a sweep under jit, and lowers for CUDA."""

from functools import partial

import jax
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import slow_except
from problems import normal
from rbdo_kernels.backend.dispatch import Kernel
from rbdo_kernels.tracing.context import is_eager_code

MODEL = rb.Model(
    lambda d: {"a": normal(d, 1), "b": normal(2, 1), "c": lambda x: rb.Gumbel(mean=x["b"], std=1)},
    lambda x: {"first": x["a"] - x["c"], "second": x["a"] - x["b"], "third": x["a"] - 3},
    correlation={("a", "b"): 0.2},
)
ONE = MODEL.mode("first")
PARALLEL = rb.Model(MODEL.inputs, MODEL.limit_state, system="parallel")


def _problem(model, objective=lambda d: d["a"], beta=2.0):
    named = rb.Model(lambda d: model.inputs(d["a"]), model.limit_state, correlation=model.correlation)
    return rb.DesignProblem(named, objective, {"a": (1, 20)}, beta=beta)


ANALYSES = {
    "form": (rb.form, ONE),
    "inverse_form": (partial(rb.inverse_form, beta=3), ONE),
    "sorm": (partial(rb.sorm, formula="tvedt"), ONE),
    "design_points": (rb.design_points, ONE),
    "partial_factors": (partial(rb.partial_factors, quantiles={"a": 0.05, "c": 0.98}), ONE),
    "sensitivities": (partial(rb.sensitivities, analysis=rb.system_form), MODEL),
    "parallel system_form": (rb.system_form, PARALLEL),
    "monte_carlo": (partial(rb.monte_carlo, n=10**4, scheme="latin_hypercube"), MODEL),
    "line_sampling": (partial(rb.line_sampling, n=100), PARALLEL),
    "float32 monte_carlo": (partial(rb.monte_carlo, n=10**4, dtype="float32"), MODEL),
    "importance_sampling": (rb.importance_sampling, MODEL),
    "cross_entropy": (rb.cross_entropy, MODEL),
    "subset_simulation": (rb.subset_simulation, MODEL),
    "directional_sampling": (rb.directional_sampling, MODEL),
    "optimize": (lambda m, d: rb.optimize(_problem(m, beta=d / 4)), MODEL),
    "discretize": (partial(rb.discretize, points=5), MODEL),
    "analyze": (rb.analyze, MODEL),
}


@pytest.mark.parametrize("name", slow_except(ANALYSES, "sorm", "design_points", "monte_carlo", "discretize"))
def test_lowers_for_cuda_inside_a_sweep(name):
    analysis, model = ANALYSES[name]
    swept = jax.jit(lambda designs: jax.tree.leaves(rb.sweep(analysis, model, designs, batch_size=2)))
    exported = jax.export.export(swept, platforms=["cuda"])(np.arange(9.0, 12.0))
    assert {output.shape[0] for output in exported.out_avals} == {3}


PROBLEM = _problem(ONE)
ON_THE_HOST = {
    "experiment": lambda: rb.experiment(ONE, 6.0, n=10),
    "active_learning": lambda: rb.active_learning(ONE, 6.0, max_calls=30, throw=False),
    "maximize_reliability": lambda: rb.maximize_reliability(PROBLEM.model, {"a": (1, 9)}),
    "pareto": lambda: rb.pareto(_problem(ONE, lambda d: (d["a"], 1 / d["a"])), key=0),
    "verify": lambda: rb.verify(PROBLEM, {"a": 7.0}),
}


@pytest.mark.parametrize("name", slow_except(ON_THE_HOST, "experiment"))
def test_the_kernels_of_a_loop_on_the_host_lower_for_cuda(name, monkeypatch):
    lowered, call = set(), Kernel.run

    def lower_too(kernel, is_short, *args, **options):
        if is_eager_code() and kernel not in lowered:
            jax.export.export(kernel._nested, platforms=["cuda"])(*args, **options)
            lowered.add(kernel)
        return call(kernel, is_short, *args, **options)

    monkeypatch.setattr(Kernel, "run", lower_too)
    ON_THE_HOST[name]()
    assert lowered


def test_no_public_analysis_is_left_out():
    functions = {name: getattr(rb, name) for name in rb.__all__ if name.islower()}
    analyses = {name for name, function in functions.items() if hasattr(function, "__wrapped__")}
    assert analyses - {"design_loss"} == {name.split()[-1] for name in [*ANALYSES, *ON_THE_HOST]}
