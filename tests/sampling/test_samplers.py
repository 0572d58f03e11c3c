"""What all the rare-event samplers promise."""

import jax
import numpy as np
import pytest

import rbdo_jax as rb
from cases import CASES, assert_right, run, tail
from helpers import approx
from problems import standard

SIZES = {
    rb.importance_sampling: 1000,
    rb.cross_entropy: 1000,
    rb.subset_simulation: 2000,
    rb.line_sampling: 200,
    rb.directional_sampling: 200,
}
each = pytest.mark.parametrize("sampler", SIZES, ids=lambda sampler: sampler.__name__)


@each
@pytest.mark.parametrize("case", ["curved", "parabola", "four-branch", "far", "kink", "band", "median fails"])
def test_known_probabilities(sampler, case):
    result = run(sampler, case, target_cov=0.03)
    assert_right(result, CASES[case][1])
    assert result.cov <= 0.03 and result.ci[0] < result.pf < result.ci[1]


@each
@pytest.mark.parametrize("case", ["curved", "four-branch"])
def test_the_interval_covers_the_truth(sampler, case):
    # With a true rate of 95%, fewer than 88 of 100 has a chance of 0.15%. bench/trust.py runs 200 keys.
    low, high = np.transpose(
        [run(sampler, case, key=k, n=SIZES[sampler], throw=False).ci for k in range(100)]
    )
    assert np.sum((low < CASES[case][1]) & (CASES[case][1] < high)) >= 88
    assert np.median(high / low) < 2.5


@each
def test_certain_and_impossible_failure(sampler):
    assert run(sampler, "certain").pf == 1
    for case in ("impossible", "constant"):
        result = run(sampler, case, n=SIZES[sampler])
        assert result.pf == result.ci[0] == 0 and 1e-4 < result.ci[1] < 0.02
    with pytest.raises(rb.ConvergenceError, match="max_calls"):
        run(sampler, "impossible", max_calls=200_000)


@each
@pytest.mark.parametrize("most", [100, 3000])
def test_max_calls_is_never_exceeded(sampler, most):
    if most == 100 and sampler in (rb.cross_entropy, rb.subset_simulation):
        most = 3000  # the budget sets their array sizes, so another would only compile again
    result = run(sampler, "parabola", target_cov=1e-4, max_calls=most, throw=False)
    assert result.status == "max_calls" and np.isnan(result.pf) and result.n_calls <= most


@each
def test_nan_is_never_read_as_safe(sampler):
    with pytest.raises(rb.ConvergenceError, match="NaN") as caught:
        run(sampler, "NaN")
    assert caught.value.result.n_nan > 0
    assert_right(run(sampler, "NaN", nan="fail"), tail(3))
    assert_right(run(sampler, "NaN", nan="safe", **_fine(sampler)), tail(3) - tail(3.2))


def _fine(sampler):
    return {"step": 0.1} if sampler in (rb.line_sampling, rb.directional_sampling) else {}


@each
def test_the_key_alone_decides_the_result(sampler):
    first, again, other = (run(sampler, "parabola", key=key).pf for key in (3, 3, 4))
    assert first == again != other


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [rb.importance_sampling, rb.subset_simulation, rb.line_sampling])
def test_cut_sets_whose_modes_have_very_different_units(sampler):
    modes = lambda a, b, c: {"a": 1e6 * (2.5 - a), "b": 2.5 - b, "c": 1e-6 * (4 - c)}
    model = standard(modes, 3, system=[["a", "b"], ["c"]])
    assert_right(sampler(model, target_cov=0.03), 1 - (1 - tail(2.5) ** 2) * (1 - tail(4)))


@pytest.mark.parametrize("sampler", [rb.line_sampling, rb.directional_sampling])
@pytest.mark.parametrize("case", ["waves", "hidden band", "masked band", "behind a jump"])
def test_lines_find_narrow_and_hidden_intervals(sampler, case):
    assert_right(run(sampler, case, target_cov=0.02), CASES[case][1])


def test_rays_find_a_small_region_at_the_origin():
    assert run(rb.directional_sampling, "dot").pf == approx(5e-7, rel=1e-4)


def test_line_sampling_is_exact_on_a_plane():
    assert run(rb.line_sampling, "far", n=10).pf == approx(tail(7), rel=1e-6, abs=0)


@pytest.mark.parametrize("case", ["misleading", "pass or fail", "ring"])
def test_cross_entropy_needs_no_help_from_the_gradient(case):
    assert_right(run(rb.cross_entropy, case, target_cov=0.02), CASES[case][1])


@pytest.mark.slow
def test_too_few_components_are_reported():
    inputs = {"u": rb.Normal(mean=np.zeros(40), std=1)}
    model = rb.Model(inputs, lambda x: 5 - x["u"].max())
    assert rb.cross_entropy(model, n=2000, throw=False).status == "too_many_points"
    assert_right(rb.importance_sampling(model, n=2000), 40 * tail(5))
    hidden = rb.Model(inputs, lambda x: 5 - jax.nn.logsumexp(1000 * x["u"]) / 1000)
    assert rb.importance_sampling(hidden, n=2000, throw=False).status == "too_many_points"


def test_weights_and_effective_size_on_a_far_plane():
    model = standard(lambda u: 30 - u, 1)
    result = rb.importance_sampling(model, n=10**5, centres=[30.0], defensive=0)
    assert_right(result, tail(30))
    # E[w²] = exp(β²) Φ(-2β), and Φ(-β) is near φ(β) / β.
    assert result.ess == approx(1e5 * 2 / (30 * np.sqrt(2 * np.pi)), rel=0.1)
    # Centred 3.7 too near, about one sample in 10,000 fails.
    runs = [rb.importance_sampling(model, key=k, n=10**4, centres=[26.3], throw=False) for k in range(20)]
    assert {run.status.name for run in runs if 0 < run.ess < 3} == {"few_samples"}


def test_twenty_samples_a_level_give_a_wide_interval_or_a_status():
    for key in range(20):
        result = run(rb.subset_simulation, "far", key=key, n=20, throw=False)
        assert np.isfinite(result.ci).all()
        assert not result.converged or result.ci[1] > 10 * result.ci[0]


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (rb.importance_sampling, {"centres": [1, 2, 3]}, r"shape \(2,\)"),
        (rb.importance_sampling, {"defensive": 1}, "below 1"),
        (rb.line_sampling, {"step": 0}, "step must be"),
        (rb.cross_entropy, {"components": 1000}, "at most 256"),
        (rb.subset_simulation, {"n": 10, "target_cov": 0.1}, "not both"),
        (rb.directional_sampling, {"max_calls": 5}, "at least 100"),
        (rb.analyze, {"target_cov": 0}, "positive"),
    ],
)
def test_bad_options(sampler, options, message):
    with pytest.raises(rb.ModelError, match=message):
        run(sampler, "far", **options)
