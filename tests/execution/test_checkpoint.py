import json
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import slow_except
from rbdo_jax.execution import batches, tasks
from study import DESIGN, MODEL, PF, TABLE, score

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.fixture
def finished(monkeypatch):
    """Counts the tasks that finish. Ctrl-C comes when there are ``limit``."""

    class Count:
        tasks, limit = 0, None

    def counted(*args, run=tasks.run_tasks, **options):
        for part in run(*args, **options):
            if Count.tasks == Count.limit:
                raise KeyboardInterrupt
            Count.tasks += 1
            yield part

    for module in tasks, batches:
        monkeypatch.setattr(module, "run_tasks", counted)
    return Count


RUNS = {
    "fixed": lambda **options: rb.monte_carlo(MODEL, DESIGN, n=10**5, chunk_size=9000, **options),
    "target": lambda **options: rb.monte_carlo(MODEL, DESIGN, target_cov=0.01, chunk_size=9000, **options),
    "sweep": lambda **options: rb.sweep(score, MODEL, TABLE, batch_size=32, **options),
    "weighted": lambda **options: rb.importance_sampling(MODEL, DESIGN, target_cov=0.002, **options),
    "analyze": lambda **options: rb.analyze(MODEL, DESIGN, target_cov=0.005, **options),
}


@pytest.mark.parametrize("name", slow_except(RUNS, "fixed", "target", "sweep"))
def test_after_ctrl_c_it_does_only_the_rest_and_gives_the_same(name, path, finished):
    unbroken = RUNS[name]()
    total, finished.tasks = finished.tasks, 0
    finished.limit = total - 2
    with pytest.raises(KeyboardInterrupt):
        RUNS[name](checkpoint=path)
    finished.tasks, finished.limit = 0, None
    jax.tree.map(np.testing.assert_array_equal, RUNS[name](checkpoint=path), unbroken)
    assert 2 <= finished.tasks <= 4 < total
    assert [*path.parent.iterdir()] == [path]


ENDLESS = """
import signal, sys, time
from rbdo_jax.execution import tasks
from study import *
def slowly(*args, run=tasks.run_tasks, **options):
    for part in run(*args, **options):
        time.sleep(0.2)
        yield part
tasks.run_tasks = slowly
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
rb.monte_carlo(MODEL, DESIGN, n=10**7, chunk_size=10**4, checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("how", slow_except(["SIGKILL", "SIGINT"], "SIGKILL"))
def test_a_process_that_is_killed_resumes(how, path, finished):
    child = subprocess.Popen([sys.executable, "-c", ENDLESS, path], cwd=HERE, stderr=subprocess.DEVNULL)
    try:
        while child.poll() is None and not (path.exists() and np.load(path)["stages"].size):
            time.sleep(0.1)
        child.send_signal(getattr(signal, how))
        assert child.wait(timeout=60) == -getattr(signal, how)
    finally:
        child.kill()
    resumed = rb.monte_carlo(MODEL, DESIGN, n=10**7, chunk_size=10**4, checkpoint=path)
    assert 0 < finished.tasks < 1000
    assert resumed.n_failures == rb.monte_carlo(MODEL, DESIGN, n=10**7).n_failures


def test_another_study_is_refused_and_its_file_is_kept(path):
    rb.monte_carlo(MODEL, DESIGN, n=1000, checkpoint=path)
    before = path.read_bytes()
    rare_change = lambda x, d: d["capacity"] - x["load"] + 9 * (abs(x["load"] - 8.4321) < 1e-4)
    others = {
        "key was left out, and is 1": (MODEL, DESIGN, {"key": 1}),
        "n was 1000, and is 2000": (MODEL, DESIGN, {"n": 2000}),
        "the design was": (MODEL, {"capacity": 8.1}, {}),
        "has changed": (rb.Model({"load": rb.Normal(mean=4, std=2.1)}, MODEL.limit_state), DESIGN, {}),
        "model or analysis": (rb.Model(MODEL.inputs, rare_change), DESIGN, {}),
    }
    for reason, (model, design, options) in others.items():
        with pytest.raises(rb.ModelError, match=f"another study.*{reason}"):
            rb.monte_carlo(model, design, **{"n": 1000} | options, checkpoint=path)
    with pytest.raises(rb.ModelError, match="another study"):
        rb.sweep(score, MODEL, TABLE, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("analysis", [rb.form, rb.monte_carlo])
def test_a_change_inside_a_sealed_limit_state_is_refused(analysis, path):
    def model(bend):
        def g(x, d):
            margin = jax.lax.while_loop(lambda m: m > 99, lambda m: m / 2, d["capacity"] - x["load"])
            return margin + bend(d["capacity"] - 7.0)  # the first row is the same for both

        return rb.Model(MODEL.inputs, g)

    table = {"capacity": [7.0, 8.0]}
    rb.sweep(analysis, model(jax.numpy.sin), table, checkpoint=path)
    with pytest.raises(rb.ModelError, match="another study"):
        rb.sweep(analysis, model(jax.numpy.tanh), table, checkpoint=path)


def test_a_sweep_of_other_rows_is_refused(path):
    rb.sweep(score, MODEL, TABLE, checkpoint=path)
    changed = TABLE["capacity"].copy()
    changed[-1] += 1e-9
    with pytest.raises(rb.ModelError, match="another study: the table"):
        rb.sweep(score, MODEL, {"capacity": changed}, checkpoint=path)


def test_damage_and_newer_formats_are_refused(path):
    rb.sweep(score, MODEL, TABLE, checkpoint=path)
    whole, members = path.read_bytes(), dict(np.load(path))
    middle = len(whole) // 2
    for content in b"", b"notes", whole[:middle], whole[:middle] + b"\x55" * 4 + whole[middle + 4 :]:
        path.write_bytes(content)
        with pytest.raises(rb.ModelError, match=r"run\.ckpt.* is damaged"):
            rb.sweep(score, MODEL, TABLE, checkpoint=path)
        assert path.read_bytes() == content
    header = json.dumps(json.loads(members["header"].tobytes()) | {"version": 2}).encode()
    with path.open("wb") as file:
        np.savez(file, **members | {"header": np.frombuffer(header, np.uint8)})
    with pytest.raises(rb.ModelError, match="has format 2"):
        rb.sweep(score, MODEL, TABLE, checkpoint=path)


def test_a_file_with_the_stray_member_of_numpy_2_0_resumes(path, finished):
    first = RUNS["fixed"](checkpoint=path)
    with zipfile.ZipFile(path, "a") as archive:
        assert "allow_pickle.npy" not in archive.namelist()
        with archive.open("allow_pickle.npy", "w") as member:
            np.save(member, False)
    finished.tasks = 0
    assert RUNS["fixed"](checkpoint=path).n_failures == first.n_failures and not finished.tasks


def test_bad_places_are_refused_before_the_work(path, finished):
    with pytest.raises(rb.ModelError, match="Cannot write"):
        RUNS["fixed"](checkpoint=path / "in" / "no folder")
    with pytest.raises(rb.ModelError, match="only in eager code"):
        jax.jit(lambda: RUNS["fixed"](checkpoint=path))()
    assert not finished.tasks


def test_format_1_opens(path, finished):
    """The samples hold five of twelve tasks, and the sweep two of four."""
    shutil.copy(HERE / "samples-format-1.ckpt", path)
    resumed = RUNS["fixed"](checkpoint=path)
    assert finished.tasks == 7 and resumed.n_failures == RUNS["fixed"]().n_failures
    assert resumed.ci[0] < PF < resumed.ci[1]
    shutil.copy(HERE / "sweep-format-1.ckpt", path)
    finished.tasks, capacity = 0, np.arange(256.0)
    resumed = rb.sweep(score, MODEL, {"capacity": capacity}, batch_size=2, checkpoint=path)
    assert finished.tasks == 1 + 2
    np.testing.assert_array_equal(resumed["beta"], capacity / 2 - 2)
