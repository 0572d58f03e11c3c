"""A finished run is never lost, repeated or mixed up, whoever makes it."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbdo_jax as rb
import solvers
from helpers import slow_except
from problems import lognormal, normal
from rbdo_jax.execution.external.job import Job
from rbdo_jax.runtime import external_scope

LOAD = {"s": normal(0, 1)}


class Overlaps:
    """A solver whose first runs take the given seconds."""

    def __init__(self, *seconds):
        self.seconds, self.active, self.most, self.points = iter(seconds), set(), 0, []

    def __call__(self, x):
        self.active.add(threading.get_ident())
        self.most = max(self.most, len(self.active))
        self.points.append(x["s"])
        time.sleep(next(self.seconds, 0.01))
        self.active.discard(threading.get_ident())
        return 1 - x["s"]


@pytest.mark.parametrize("workers", [None, 1, 2])
def test_a_run_that_timed_out_keeps_its_worker_and_its_late_answer_is_kept(workers):
    function = Overlaps(1.2)
    with ThreadPoolExecutor(workers) as pool:
        solver = rb.external(function, timeout=0.4, max_failures=1, executor=workers and pool)
        run = partial(rb.monte_carlo, rb.Model(LOAD, solver), n=100, nan="fail")
        with pytest.warns(RuntimeWarning, match="timed out"):
            first = run()
        while function.active:
            time.sleep(0.05)
        time.sleep(0.05)
        second = run()
    assert function.most == (workers or 1)
    assert (first.n_calls, second.n_calls, len(function.points)) == (100, 0, 100)
    assert second.n_failures == sum(s >= 1 for s in function.points)
    assert first.n_failures == second.n_failures + (function.points[0] < 1)


def test_another_wrapper_of_the_function_waits_too():
    function = Overlaps(0.4)
    with pytest.raises(rb.SolverError, match="timed out"):
        rb.external(function, timeout=0.05)({"s": 0.0})
    assert rb.external(function)({"s": 3.0}) == -2
    assert function.most == 1


@pytest.mark.parametrize("workers", [None, 2])
def test_runs_that_never_end_stop_the_analysis(workers, monkeypatch):
    monkeypatch.setattr(Job, "patience", 0.3)
    release = threading.Event()
    solver = rb.external(lambda x: release.wait(60), timeout=0.05, max_failures=99, workers=workers)
    with pytest.raises(rb.SolverError, match=r"still going.*rb\.command"):
        rb.monte_carlo(rb.Model(LOAD, solver), n=100, nan="fail")
    release.set()
    assert solver.n_runs == (workers or 1)


def sample(model, key, **options):
    return rb.monte_carlo(model, key=key, n=50, **options)


KEYS = jax.random.split(jax.random.key(0), 3)
BATCHES = {
    "vmap": lambda count: jax.vmap(count)(KEYS),
    "jit": lambda count: jax.jit(lambda: [count(key) for key in (1, 2, 3)])(),
    "scan": lambda count: jax.lax.map(count, KEYS),
    "checkpoint": lambda count: jax.vmap(jax.checkpoint(count))(KEYS),
}


@pytest.mark.parametrize("batch", slow_except(BATCHES, "vmap", "jit"))
def test_each_analysis_has_its_own_count_and_budget(batch):
    solver = rb.external(lambda x: 0.5 - x["s"])
    counts = BATCHES[batch](lambda key: sample(rb.Model(LOAD, solver), key, max_calls=60).n_calls)
    assert [*map(int, counts)] == [50, 50, 50]
    assert solver.n_runs == 150


@pytest.mark.slow
def test_members_that_differ_only_in_what_the_limit_state_reads(monkeypatch):
    monkeypatch.setattr(external_scope, "_KEPT", 1)
    monkeypatch.setattr(external_scope, "_recent", type(external_scope._recent)())
    solver = rb.external(lambda x: x["s"])

    def counted(shift):
        result = sample(rb.Model(LOAD, lambda x: 1 - solver({"s": x["s"] + shift})), 0, max_calls=60)
        return shift, result.n_calls

    # Under a derivative the members are open at the same time, and each spends its budget on slopes.
    counts = jax.vmap(jax.grad(counted, has_aux=True))(jnp.arange(3.0))[1]
    assert (counts.tolist(), solver.n_runs) == ([60, 60, 60], 180)


@pytest.mark.parametrize(("modes", "output"), [(1, 2.0), (["a"], 2.0), (["a"], [2.0]), (1, [2.0])])
def test_one_declared_mode_may_be_a_plain_number(modes, output):
    found = rb.external(lambda x: output, modes=modes)({"s": 0.0})
    assert found == ({"a": 2.0} if modes == ["a"] else [2.0])
    with pytest.raises(rb.SolverError, match="returned the modes"):
        rb.external(lambda x: output, modes=2)({"s": 0.0})


@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_sweep_fills_more_workers_than_xla_runs_programs(is_sampled):
    everyone, calls = threading.Barrier(48, timeout=60), itertools.count()

    def waiting(x, d):
        if next(calls) < 48:
            everyone.wait()
        return d - x["s"]

    capacities = np.linspace(-3, 3, 48)
    # Each row's first request is one run, so they meet only if all rows are under way.
    solver = rb.external(waiting, gradient=lambda x, d: {"s": -1.0}, workers=48)
    analysis = partial(rb.monte_carlo, n=1) if is_sampled else rb.form
    results = rb.sweep(analysis, rb.Model(LOAD, solver), capacities)
    if is_sampled:
        assert results.n_failures.tolist() == (capacities <= solver.table()[0]["s"][0]).tolist()
    else:
        np.testing.assert_allclose(results.beta, capacities, atol=1e-6)
    assert results.n_calls.sum() == solver.n_runs


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal to one thread")
@pytest.mark.parametrize("workers", [None, 2])
def test_ctrl_c_stops_a_compiled_sample_and_keeps_the_runs_in_flight(workers):
    points, calls = [], itertools.count()

    def function(x):
        if (call := next(calls)) == 0:
            time.sleep(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.3 * (call < 10 and not resumed))
        points.append(x["s"])  # a run on the main thread is broken off, and does not get here
        return 1 - x["s"]

    model, resumed = rb.Model(LOAD, rb.external(function, workers=workers)), False
    with pytest.raises(KeyboardInterrupt):
        rb.monte_carlo(model, n=100)
    assert len(points) < 10
    resumed = True
    assert rb.monte_carlo(model, n=100).converged
    assert len(points) == len(set(points)) == model.limit_state.n_runs == 100


def test_a_failure_under_dask_keeps_the_runs_in_flight(tmp_path):
    from distributed import Client

    options = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": None}
    with Client(processes=False, protocol="inproc://", local_directory=str(tmp_path), **options) as client:
        solver = rb.external(partial(solvers.slow_unless_first, str(tmp_path)), executor=client)
        with pytest.raises(rb.SolverError, match="no licence"):
            rb.monte_carlo(rb.Model({"R": lognormal(6, 1.5), "S": lognormal(4, 1)}, solver), n=60)
        time.sleep(0.7)  # a run that was dropped would end now
    finished = (tmp_path / "log").read_text().splitlines()
    assert 1 <= len(finished) == len(solver.table()[1]) == solver.n_runs - 1 <= 4


UNGUARDED = """
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor
import rbdo_jax as rb

print("started")
os.register_at_fork(before=lambda: print("forked"))
CAPACITY, PARENT = None, os.getpid()

def prepare(capacity):
    global CAPACITY
    CAPACITY = capacity

def margin(x):
    assert os.getpid() != PARENT
    return CAPACITY - x["s"]

with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), prepare, (5.0,)) as pool:
    print(rb.external(margin, executor=pool)({"s": 2.0}))
print(len(multiprocessing.active_children()))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_process_pool_does_not_fork_and_needs_no_guard(tmp_path):
    (tmp_path / "study.py").write_text(UNGUARDED)
    run = subprocess.run([sys.executable, tmp_path / "study.py"], capture_output=True, text=True, timeout=120)
    assert run.stdout.split() == ["started", "3.0", "0"], run.stderr
