import math
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
from scipy.stats import norm

import rbdo_jax as rb
from helpers import approx, counting_compilations, slow_except
from problems import OPTIMA, lognormal, normal

slow = pytest.mark.slow
INPUTS = {"R": lognormal(10, 1.5), "S": lognormal(4, 1), "unit": 1.0}
_VARIANCES = np.log1p([0.15**2, 0.25**2])
SPREAD = math.sqrt(_VARIANCES.sum())
BETA = (math.log(10 / 4) - _VARIANCES[0] / 2 + _VARIANCES[1] / 2) / SPREAD


class Recorder:
    """A plain Python function that keeps the points at which it ran."""

    def __init__(self, function=lambda x: x["R"] - x["S"]):
        self.points, self.function = [], function

    def __call__(self, x):
        assert all(type(value) is float for value in x.values())
        self.points.append(tuple(x.values()))
        return self.function(x)

    def with_design(self, x, d):
        self.points.append((*x.values(), *d.values()))
        return d["size"] * x["R"] - x["S"]

    def ran_once_each(self, calls):
        return calls == len(self.points) == len({tuple(f"{v:.11g}" for v in p) for p in self.points})


def model_of(function, inputs=INPUTS, **options):
    return rb.Model(inputs, rb.external(function, **options))


def test_form_by_differences_counts_its_runs_and_repeats_none():
    solver = Recorder()
    model = model_of(solver)
    result = rb.form(model)
    assert result.beta == approx(BETA, abs=1e-6)
    assert solver.ran_once_each(result.n_calls)
    assert result.n_calls < 40
    assert {point[2] for point in solver.points} == {1.0}  # no run is spent on a constant
    with counting_compilations() as compilations:
        again = rb.form(model)
    assert (again.beta, again.n_calls, compilations) == (result.beta, 0, [])


@pytest.mark.parametrize("scheme", slow_except(["random", "sobol"], "random"))
def test_a_sample_is_not_padded_and_matches_the_traced_function(scheme):
    solver, options = Recorder(lambda x: x["R"] - 2 * x["S"]), {"n": 304, "scheme": scheme}
    result = rb.monte_carlo(model_of(solver), **options)
    assert solver.ran_once_each(304)
    assert result.n_calls == 304
    assert result.pf == rb.monte_carlo(rb.Model(INPUTS, solver.function), **options).pf


ANALYSES = {
    "sorm": (rb.sorm, 1e-3),
    "system_form": (rb.system_form, 1e-5),
    "tunneling": (partial(rb.form, search="tunneling"), 1e-5),
    "sensitivities": (rb.sensitivities, 1e-5),
    "importance_sampling": (partial(rb.importance_sampling, n=700), 0.1),
    "cross_entropy": (partial(rb.cross_entropy, n=700, max_calls=20_000), 0.1),
    "subset_simulation": (partial(rb.subset_simulation, n=1000), 0.3),
    "line_sampling": (partial(rb.line_sampling, n=30), 1e-3),
    "directional_sampling": (partial(rb.directional_sampling, n=100), 0.3),
    "discretize": (partial(rb.discretize, points=61, span=8), 0.1),
    "analyze": (partial(rb.analyze, target_cov=0.1, max_calls=100_000), 0.1),
    "active_learning": (rb.active_learning, 0.03),
}


@slow
@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis(name):
    solver, (analysis, tolerance) = Recorder(), ANALYSES[name]
    result = analysis(model_of(solver))
    assert result.beta == approx(BETA, abs=tolerance)
    assert solver.ran_once_each(result.n_calls)


@slow
def test_sorm_gets_its_curvature_and_form_leaves_a_saddle():
    inputs = {"a": normal(0, 1), "b": normal(0, 1)}
    bowl = model_of(lambda x: 2.5 - (x["a"] + x["b"]) / 2**0.5 + 0.1 * (x["a"] - x["b"]) ** 2, inputs)
    assert rb.sorm(bowl).pf == approx(4.3909e-3, rel=1e-4)
    saddle = model_of(lambda x: 3 - (x["a"] - x["b"]) ** 2 / 2 - (x["a"] + x["b"]) / 2**0.5, inputs)
    assert rb.form(saddle).beta == approx(1.65831, abs=1e-5)


@slow
@pytest.mark.parametrize("method", ["auto", "pma", "sora", "surrogate"])
def test_optimisers_with_modes_that_the_first_run_reveals(method):
    base, start, _, best = OPTIMA["Youn-Choi"]
    solver = Recorder(base.model.limit_state)
    problem = rb.DesignProblem(model_of(solver, base.model.inputs), base.objective, base.bounds, beta=3)
    result = rb.optimize(problem, start, method=method)
    assert result.objective == approx(best, rel=5e-3 if method == "surrogate" else 1e-4)
    assert solver.ran_once_each(result.n_calls)


@slow
@pytest.mark.parametrize("options", [{"points": 8, "population": 4}, {"method": "mopso", "generations": 3}])
def test_pareto(options):
    solver = Recorder()
    problem = rb.DesignProblem(
        model_of(solver.with_design),
        lambda d: (d["size"], -d["beta"]),
        {"size": (0.5, 2), "beta": (2, 4)},
        beta=lambda d: d["beta"],
    )
    front = rb.pareto(problem, **options)
    np.testing.assert_allclose(front.beta["g"], BETA + np.log(front.designs["size"]) / SPREAD, atol=1e-4)
    assert solver.ran_once_each(front.n_calls)


@slow
def test_a_mode_can_be_chosen_before_any_run_and_the_solver_used_inside_a_jax_function():
    solver = rb.external(lambda x: {"ratio": x["S"] / x["R"], "other": 1.0})
    assert rb.form(rb.Model(INPUTS, lambda x: 1 - solver(x)["ratio"])).beta == approx(BETA, abs=1e-6)
    named = model_of(lambda x: {"other": 1.0, "gap": x["R"] - x["S"]})
    assert rb.form(named.mode("gap")).beta == approx(BETA, abs=1e-6)


@slow
@pytest.mark.parametrize("batch", ["sweep", "vmap", "jit of vmap"])
def test_finished_members_of_a_batch_cost_nothing(batch):
    sizes, alone, together = np.array([0.41, 1.0, 3.0]), Recorder(), Recorder()
    model = model_of(alone.with_design)
    counts = [rb.form(model, {"size": size}).n_calls for size in sizes]
    model = model_of(together.with_design)
    batched = {"sweep": partial(rb.sweep, rb.form, model), "vmap": jax.vmap(partial(rb.form, model))}
    results = batched.get(batch, jax.jit(batched["vmap"]))({"size": sizes})
    np.testing.assert_allclose(results.beta, BETA + np.log(sizes) / SPREAD, atol=1e-6)
    assert results.n_calls.tolist() == counts
    assert together.ran_once_each(sum(counts))


@slow
def test_gradients_in_the_design_and_in_a_distribution():
    solver = rb.external(Recorder().with_design)

    def beta(size, mean):
        return rb.form(
            rb.Model(INPUTS | {"R": rb.LogNormal(mean=mean, cov=0.15)}, solver), {"size": size}
        ).beta

    np.testing.assert_allclose(
        jax.grad(beta, (0, 1))(1.2, 10.0), np.array([1 / 1.2, 0.1]) / SPREAD, rtol=1e-3
    )


@slow
@pytest.mark.parametrize("together", [False, True])
def test_the_users_gradient_replaces_differences(together):
    solver, slopes = Recorder(), {"R": 1.0, "S": -1.0}
    function, gradient = ((lambda x: (solver(x), slopes)), True) if together else (solver, lambda x: slopes)
    result = rb.form(model_of(function, gradient=gradient))
    assert result.beta == approx(BETA, abs=1e-7)
    assert solver.ran_once_each(result.n_calls)
    assert result.n_calls < 20


@slow
@pytest.mark.parametrize("noise", [1e-6, 1e-4, 3e-3])
def test_a_noisy_solver(noise):
    salt = 0

    def rough(x):
        scatter = np.random.default_rng([salt, zlib.crc32(repr(x).encode())]).normal()
        return x["R"] - x["S"] + 1.8 * noise * scatter  # the standard deviation of g is 1.8

    for salt in range(3):  # noqa: B007
        assert rb.form(model_of(rough, noise=noise)).beta == approx(BETA, abs=10 * noise)


def test_a_run_that_raises_is_reported_and_the_finished_ones_are_kept():
    def flaky(x):
        if len(solver.points) == 20:
            raise OSError("the licence server is down")
        return x["R"] - 2 * x["S"]

    solver = Recorder(flaky)
    model = model_of(solver)
    with pytest.raises(rb.SolverError, match="licence server") as caught:
        rb.monte_carlo(model, n=50, nan="safe")
    (failure,), result = caught.value.failures, caught.value.result
    assert tuple(failure.x.values()) == solver.points[-1]
    assert repr(failure.x["R"]) in str(caught.value)
    assert isinstance(caught.value.__cause__, OSError)
    assert (result.status.name, result.n_calls, np.isnan(result.pf)) == ("solver_failed", 20, True)
    assert rb.monte_carlo(model, n=50).n_calls == 31
    assert len(model.limit_state.table()[1]) == 50


@slow
def test_nan_and_tolerated_failures_are_reported_and_never_safe():
    def undefined(x):
        return math.nan if x["S"] > 5 else 1.0

    with pytest.raises(rb.SolverError, match="gave NaN at x = ") as caught:
        rb.monte_carlo(model_of(undefined), n=200)
    assert caught.value.result.status == "nan_samples"
    assert all(failure.x["S"] > 5 for failure in caught.value.failures)
    with pytest.warns(RuntimeWarning, match="math domain error"):
        result = rb.monte_carlo(model_of(lambda x: math.sqrt(5 - x["S"]), max_failures=99), n=200, nan="fail")
    assert result.n_failures == len(caught.value.failures) > 0


@slow
def test_a_timeout_and_a_wrong_output_name_their_point():
    release = threading.Event()
    with pytest.raises(rb.SolverError, match=r"timed out .* at x = \{'R'"):
        rb.monte_carlo(model_of(lambda x: release.wait(30), timeout=0.05), n=10)
    release.set()
    with pytest.raises(rb.SolverError, match="returned None"):
        rb.monte_carlo(model_of(lambda x: None), n=10)


@slow
def test_a_failure_under_jit_is_a_status():
    model = model_of(lambda x, d: 1 / 0 if d > 1 else x["R"] - x["S"])
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        results = rb.sweep(rb.form, model, np.array([0.0, 2.0, 1.0]))
    assert results.status.name.tolist() == ["converged", "solver_failed", "converged"]
    np.testing.assert_allclose(results.pf, norm.sf(BETA) * np.array([1, np.nan, 1]), rtol=1e-5)


@slow
def test_an_executor_runs_a_batch_and_the_rows_of_a_sweep_at_once():
    busy, most = set(), []

    def waiting(x, d):
        busy.add(threading.get_ident())
        time.sleep(0.05)
        most.append(len(busy))
        busy.discard(threading.get_ident())
        return d * x["R"] - x["S"]

    with ThreadPoolExecutor(32) as pool:
        model = model_of(waiting, executor=pool)
        assert rb.monte_carlo(model, 1.0, n=40).n_calls == 40
        assert max(most) > 16
        most.clear()
        results = rb.sweep(rb.form, model, np.linspace(2, 3, 17))
    assert results.n_calls.sum() == len(most)
    assert max(most) > 8  # one row alone asks for at most seven at once


@slow
def test_max_calls_limits_the_true_runs():
    solver = Recorder()
    result = rb.importance_sampling(model_of(solver), max_calls=300, target_cov=0.01, throw=False)
    assert not result.converged
    assert result.n_calls == len(solver.points) <= 300


def test_ctrl_c_in_the_solver_reaches_the_caller():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rb.monte_carlo(model_of(interrupted), n=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.5}, "noise must be"),
        ({"timeout": -1}, "timeout must be positive"),
        ({"executor": ThreadPoolExecutor}, "executor must be"),
        ({"modes": "ab"}, "modes must be"),
        ({"gradient": 3}, "gradient must be"),
        ({"journal": "unused.db"}, "Give this one a name"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.external(lambda x: 1.0, **options)


def test_a_bad_option_of_an_analysis_costs_no_run():
    solver = Recorder()
    with pytest.raises(rb.ModelError, match="solver must be one of"):
        rb.form(model_of(solver), solver="newton")
    assert not solver.points


@slow
def test_a_sweep_finds_the_modes_and_a_crash_is_not_safe_whatever_the_options():
    solver = Recorder(lambda x: {"a": x["R"] - 2 * x["S"], "b": 1.0})
    model = model_of(solver, lambda d: INPUTS | {"R": lognormal(d, 1.5)})
    results = rb.sweep(rb.monte_carlo, model, np.array([8.0, 9.0]), n=20)
    assert results.converged.all()
    assert results.n_calls.tolist() == [20, 20]
    assert solver.ran_once_each(40)
    with pytest.raises(rb.SolverError):
        rb.monte_carlo(model_of(lambda x: 1 / 0, max_failures=99), n=20, nan="safe")
