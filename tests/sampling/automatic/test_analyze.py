import numpy as np
import pytest

import rbdo_jax as rb
from cases import CASES, assert_right, run, tail
from helpers import approx
from rbdo_jax.sampling.automatic import cross_check
from rbdo_jax.sampling.lines import line_integration


@pytest.mark.parametrize("case", [case for case, (_, pf) in CASES.items() if pf and case != "NaN"])
def test_it_is_right_and_confirmed(case):
    result = run(rb.analyze, case)
    assert_right(result, CASES[case][1])
    assert result.cov <= 0.02 and result.checked_by not in ("", result.method)
    assert result.evidence[result.method].pf == result.pf
    assert result.n_calls == sum(evidence.n_calls for evidence in result.evidence.values())


def test_it_says_when_form_is_off():
    result = run(rb.analyze, "parabola")
    assert result.form_error == approx(tail(2.9057) / float(result.pf) - 1, rel=1e-3)
    assert "is off" in str(result) and "is off" not in str(run(rb.analyze, "far"))


def test_it_says_why_it_has_no_answer():
    impossible = run(rb.analyze, "impossible", throw=False)
    assert impossible.status == "no_failure_found" and impossible.ci[0] == 0 and impossible.ci[1] < 1e-5
    with pytest.raises(rb.ConvergenceError, match="NaN"):
        run(rb.analyze, "NaN")
    short = run(rb.analyze, "far", target_cov=1e-4, max_calls=2e6, throw=False)
    assert (
        short.status == "max_calls"
        and short.n_calls <= 2e6
        and short.ci[0] < 1.1 * tail(7) < 1.2 * short.ci[1]
    )


def test_an_answer_that_no_other_method_confirms_does_not_stand(monkeypatch):
    honest = cross_check.loop.run

    def faulty(sampler, *arguments):
        estimate, sums = honest(sampler, *arguments)
        factor = {"Levels": 0.1, "ParallelLines": 0.01}.get(type(sampler).__name__, 1)
        return estimate._replace(pf=factor * estimate.pf), sums

    monkeypatch.setattr(cross_check.loop, "run", faulty)
    monkeypatch.setattr(line_integration, "run", faulty)
    result = run(rb.analyze, "far", throw=False)
    assert result.status == "methods_disagree" and np.isnan(result.pf)


@pytest.mark.slow
def test_many_inputs_with_two_regions_or_with_one_for_each():
    def g(x, d):
        return (1 - d) * (5 - abs(x["u"].sum()) / 60**0.5) + d * (5 - x["u"].max())

    model = rb.Model({"u": rb.Normal(mean=np.zeros(60), std=1)}, g)
    assert_right(rb.analyze(model, 0, target_cov=0.05), 2 * tail(5))
    many = rb.analyze(model, 1, target_cov=0.05)
    assert_right(many, 1 - (1 - tail(5)) ** 60)
    assert many.method == "subset_simulation"
