import pytest

import rbdo_jax as rb
from problems import standard
from rbdo_jax.evaluation import standard_space


@pytest.mark.parametrize("analysis", [rb.monte_carlo, rb.subset_simulation, rb.analyze, rb.discretize])
def test_a_call_binds_the_model_once(analysis, monkeypatch, tmp_path):
    traced, trace_model = [], standard_space.trace_model
    monkeypatch.setattr(standard_space, "trace_model", lambda *args: traced.append(1) or trace_model(*args))
    for checkpoint in None, tmp_path / "run.ckpt":
        traced.clear()
        assert analysis(standard(lambda u: 1 - u, 1), checkpoint=checkpoint).converged
        assert len(traced) == 1
