import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rbdo_jax as rb
from helpers import approx, counting_compilations, slow_except
from problems import COSTLY, OPTIMA, lognormal, normal, standard

slow = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(COSTLY, "oscillator"))
def test_few_calls_give_pf_and_nothing_compiles_again(name):
    model, pf, most = COSTLY[name]
    first = rb.active_learning(model, key=0)
    with counting_compilations() as compilations:
        again = rb.active_learning(model, key=0)
    assert (again.pf, compilations) == (first.pf, [])
    assert first.pf == approx(pf, rel=0.05)
    assert first.ci[0] < pf < first.ci[1]
    assert first.n_calls == len(next(iter(first.runs.values()))) <= most
    assert first.n_grads == 0
    assert 0 <= first.surrogate_cov < first.cov <= 0.03


def test_running_out_of_calls_is_said_and_the_runs_are_kept():
    model, pf, _ = COSTLY["oscillator"]
    with pytest.raises(rb.ConvergenceError, match="max_calls") as caught:
        rb.active_learning(model, max_calls=14)
    result = caught.value.result
    assert (result.status.name, result.n_calls, np.isnan(result.pf)) == ("max_calls", 14, True)
    assert result.ci[0] < pf < result.ci[1]
    assert result.ci[1] > 1.5 * result.ci[0]
    np.testing.assert_allclose(result.values, model.limit_state(result.runs))


@slow
def test_the_interval_covers_the_truth():
    model, pf, _ = COSTLY["rare oscillator"]
    runs = [rb.active_learning(model, key=key, target_cov=0.1) for key in range(20)]
    assert sum(run.ci[0] < pf < run.ci[1] for run in runs) >= 17


@slow
def test_gradients_save_calls_and_batches_save_rounds():
    model, pf, _ = COSTLY["rare oscillator"]
    plain, sloped, batched = (
        rb.active_learning(model, **options) for options in ({}, {"gradients": True}, {"batch_size": 8})
    )
    assert (sloped.pf, batched.pf) == approx((pf, pf), rel=0.06)
    assert sloped.n_grads == sloped.n_calls < 0.6 * plain.n_calls
    assert set(np.diff(batched.history["n_calls"])) == {8}
    assert len(batched.history["pf"]) < len(plain.history["pf"]) / 3


HARD = {
    "a region that the slope points away from": (
        standard(lambda a, b: jnp.minimum(0.2 * (4 - a), 3 * (3 + a))),
        norm.sf(4) + norm.sf(3),
    ),
    "very rare": (standard(lambda a, b: jnp.exp(2) - jnp.exp((a + b) / 2**0.5 * 2 / 7)), norm.sf(7)),
    "the median fails": (rb.Model({"x": rb.Uniform(lower=0, upper=1)}, lambda x: x["x"] - 0.8), 0.8),
    "a parallel system": (
        standard(lambda a, b: [2 - a, 2.5 - b], system="parallel"),
        norm.sf(2) * norm.sf(2.5),
    ),
    "values over many decades": (
        rb.Model({"R": lognormal(1, 1), "S": lognormal(0.03, 0.03)}, lambda x: x["R"] / x["S"] - 1),
        norm.cdf(np.log(0.03) / np.sqrt(2 * np.log(2))),
    ),
    "three of twenty inputs, with gradients": (
        rb.Model({"u": normal(np.zeros(20), 1)}, lambda x: jnp.tanh((3.5 - x["u"][:3].sum() / 3**0.5) / 5)),
        norm.sf(3.5),
    ),
}


@slow
@pytest.mark.parametrize("name", HARD)
def test_other_kinds_of_problem(name):
    model, pf = HARD[name]
    result = rb.active_learning(model, key=0, gradients="gradients" in name)
    assert result.pf == approx(pf, rel=0.1)


@slow
def test_twenty_inputs_that_all_matter_get_a_wide_interval_and_no_number():
    model = rb.Model({"u": normal(np.zeros(20), 1)}, lambda x: jnp.tanh((3.5 - x["u"].sum() / 20**0.5) / 5))
    result = rb.active_learning(model, key=0, gradients=True, max_calls=20, throw=False)
    assert result.status.name == "max_calls" and np.isnan(result.pf)
    assert result.ci[0] < norm.sf(3.5) < result.ci[1]


@slow
def test_nan_ends_it_with_the_point_and_no_failure_is_not_a_zero():
    with pytest.raises(rb.ConvergenceError, match="g is NaN at x = "):
        rb.active_learning(standard(lambda a, b: jnp.sqrt(2 - a) - b))
    result = rb.active_learning(standard(lambda a, b: 1 + a**2 + b**2), throw=False)
    assert result.status == "no_failure_found"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: rb.active_learning(model, max_calls=10**5), "max_calls must be from 3 to 5,000"),
        (lambda model: rb.active_learning(model, batch_size=0), "batch_size"),
        (lambda model: jax.jit(lambda key: rb.active_learning(model, key=key))(0), "runs on the host"),
        (
            lambda _: rb.active_learning(rb.Model({"u": normal(np.zeros(101), 1)}, lambda x: x["u"][0])),
            "at most 100",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rb.ModelError, match=message):
        call(COSTLY["oscillator"][0])


@slow
def test_the_true_optimum_of_youn_choi_in_few_calls():
    problem, start, _, _ = OPTIMA["Youn-Choi"]
    result = rb.optimize(problem, start, method="surrogate")
    assert result.n_calls <= 60
    np.testing.assert_allclose([*result.design.values()], [3.4539, 3.2750], rtol=0.003)
    short = rb.optimize(problem, start, method="surrogate", max_calls=11, throw=False)
    assert (short.status.name, short.n_calls, np.isnan(short.objective)) == ("max_calls", 11, True)


@slow
def test_a_limit_state_that_takes_the_design():
    problem, start, _, _ = OPTIMA["cantilever"]
    result = rb.optimize(problem, start, method="surrogate")
    assert result.objective == approx(rb.optimize(problem, start, method="sampling").objective, rel=0.005)
    assert min(rb.verify(problem, result).beta.values()) == approx(3, abs=0.03)
