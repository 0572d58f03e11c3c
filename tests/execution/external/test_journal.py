import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rbdo_jax as rb
import solvers
from helpers import approx
from problems import lognormal, normal

HERE = Path(__file__).parents[1]
INPUTS = {"R": lognormal(6, 1.5), "S": lognormal(4, 1)}
STUDY = """
import functools, sys
import rbdo_jax as rb, solvers
function = functools.partial(solvers.logged, sys.argv[1])
solver = rb.external(function, journal=sys.argv[1] + "/runs.db", name="beam")
inputs = {"R": rb.LogNormal(mean=6, std=1.5), "S": rb.LogNormal(mean=4, std=1)}
result = rb.monte_carlo(rb.Model(inputs, solver), n=300)
print(result.n_calls, result.n_failures)
"""


def logged_points(folder):
    log = folder / "log"
    return [tuple(line.split()[1:]) for line in log.read_text().splitlines()] if log.exists() else []


def expected_failures(n):
    return rb.monte_carlo(rb.Model(INPUTS, lambda x: x["R"] - x["S"]), n=n).n_failures


@pytest.mark.slow
def test_a_study_that_is_killed_resumes_without_repeating_a_run(tmp_path):
    start = partial(
        subprocess.Popen, [sys.executable, "-c", STUDY, str(tmp_path)], cwd=HERE, stdout=subprocess.PIPE
    )
    with start() as study:
        while len(logged_points(tmp_path)) < 40 and study.poll() is None:
            time.sleep(0.01)
        study.kill()
    with closing(sqlite3.connect(tmp_path / "runs.db")) as journal:
        (kept,) = journal.execute("SELECT count(*) FROM runs").fetchone()
    first = logged_points(tmp_path)
    assert len(first) - 1 <= kept <= len(first) < 300  # the kill may fall between a run's end and its return
    with start() as study:
        calls, failures = map(int, study.communicate()[0].split())
    second = logged_points(tmp_path)[len(first) :]
    assert calls == len(second) == 300 - kept
    assert not set(second) & set(first[:kept])
    assert failures == expected_failures(300)


def test_a_journal_of_format_1_opens_whole(tmp_path):
    path = shutil.copy(HERE / "journal-format-1.db", tmp_path)
    solver = rb.external(lambda x, d: 1 / 0, journal=path, name="sample")
    found = solver({"load": 2.0, "sizes": np.array([0.1, 0.2])}, {"t": 3.0})
    assert found == {"stress": 5.5, "buckling": -1.25}
    assert np.isnan(solver({"load": -1.0, "sizes": np.array([0.1, 0.2])}, {"t": 3.0})["stress"])
    assert solver.n_runs == 0


def test_a_journal_of_another_solver_other_inputs_or_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "runs.db"
    rb.external(solvers.beam, journal=path)({"R": 2.0, "S": 1.0})
    before = path.read_bytes()
    with pytest.raises(rb.ModelError, match="solver name 'beam', not 'plate'"):
        rb.external(solvers.beam, journal=path, name="plate")
    with pytest.raises(rb.ModelError, match="written for the inputs"):
        rb.form(rb.Model(INPUTS | {"T": 1.0}, rb.external(solvers.beam, journal=path)))
    with pytest.raises(rb.ModelError, match="written for the modes"):
        rb.external(solvers.beam, journal=path, modes=["a"])
    assert path.read_bytes() == before
    with closing(sqlite3.connect(path)) as journal:
        journal.execute("PRAGMA user_version = 2")
    with pytest.raises(rb.ModelError, match="has format 2"):
        rb.external(solvers.beam, journal=path)


def test_another_file_is_refused_and_left_alone(tmp_path):
    notes, other = tmp_path / "notes.txt", tmp_path / "other.db"
    notes.write_text("These are my notes.\n" * 20)
    with closing(sqlite3.connect(other)) as database:
        database.execute("CREATE TABLE runs (id)")
    for path, message in (notes, "not a database"), (other, "not an rbdo_jax journal"):
        before = path.read_bytes()
        with pytest.raises(rb.ModelError, match=message):
            rb.external(solvers.beam, journal=path)
        assert path.read_bytes() == before
    with pytest.raises(rb.ModelError, match="cannot be used"):
        rb.external(solvers.beam, journal=tmp_path / "missing" / "runs.db")


def test_a_dask_cluster_survives_a_worker_that_dies(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(HERE), prepend=os.pathsep)
    (tmp_path / "die").touch()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=str(tmp_path)) as cluster, Client(cluster) as client:
        solver = rb.external(partial(solvers.logged, str(tmp_path)), executor=client.get_executor())
        result = rb.monte_carlo(rb.Model(INPUTS, solver), n=60)
    assert (tmp_path / "died").exists()
    assert result.n_calls == len(set(logged_points(tmp_path))) == len(logged_points(tmp_path)) == 60
    assert result.n_failures == expected_failures(60)
    assert str(os.getpid()) not in (tmp_path / "log").read_text().split()


def test_points_that_another_version_rounded_differently_cost_no_run(tmp_path):
    path, inputs = tmp_path / "runs.db", INPUTS | {"error": normal(0, 0.1), "unit": 1.0}

    def study():
        solver = rb.external(lambda x: x["unit"] * solvers.beam(x) + x["error"], journal=path, name="beam")
        return rb.form(rb.Model(inputs, solver))

    first, random = study(), np.random.default_rng(0)
    with closing(sqlite3.connect(path)) as journal, journal:
        for row, blob in journal.execute("SELECT rowid, point FROM runs").fetchall():
            point = np.frombuffer(blob)
            moved = point + 1e-13 * np.maximum(abs(point), 0.3) * random.choice([-1, 1], len(point))
            journal.execute("UPDATE runs SET point = ? WHERE rowid = ?", (moved.tobytes(), row))
    second = study()
    assert first.n_calls > 10 and second.n_calls == 0
    assert second.beta == approx(first.beta, abs=1e-7)


@pytest.mark.parametrize("is_input", [True, False])
def test_close_points_far_from_zero_are_not_confused(is_input):
    solver = rb.external(lambda x: 1e10 + 1 - x["t"])
    shifted = rb.Model({"t": normal(0, 1)}, lambda x: solver({"t": x["t"] + 1e10}))
    result = rb.monte_carlo(rb.Model({"t": normal(1e10, 1)}, solver) if is_input else shifted, n=60)
    assert (
        result.n_failures
        == rb.monte_carlo(rb.Model({"t": normal(0, 1)}, lambda x: 1 - x["t"]), n=60).n_failures
    )
    assert result.n_calls >= (60 if is_input else 40)


def test_the_steps_of_a_difference_are_told_apart_however_small_the_scatter():
    inputs = {"a": normal(1e8, 1), "b": normal(0, 1e-12)}
    solver = rb.external(lambda x: 5 - 0.6 * (x["a"] - 1e8) - 0.8e12 * x["b"])
    assert rb.form(rb.Model(inputs, solver)).beta == approx(5, abs=1e-5)
