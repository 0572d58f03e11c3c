import os
import runpy
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx
from problems import normal

PYTHON = [sys.executable, "-S"]
EXAMPLE = Path(__file__).parents[3] / "examples" / "cantilever_calculix.py"
needs_calculix = pytest.mark.skipif(
    not shutil.which("ccx"), reason="CalculiX is not installed; .ci/install-calculix does that"
)


def script(text, **options):
    return rb.command([*PYTHON, "run.py"], template={"run.py": text}, **options)


def test_an_analysis_with_workers_and_a_journal(tmp_path):
    options = {"workers": 2, "journal": tmp_path / "runs.db", "folder": tmp_path / "runs"}
    text = "print({{capacity}} - 3 * {{a}} - 4 * {{b}})"
    inputs = {"a": normal(0, 1), "b": normal(0, 1), "unused": normal(0, 1)}
    solver = script(text, **options)
    result = rb.form(rb.Model(inputs, solver), {"capacity": 15.0})
    assert result.beta == approx(3, abs=1e-6)
    assert result.n_calls == solver.n_runs == len(solver.table()[1])
    assert solver.table()[0].keys() == {"a", "b", "capacity"}
    assert not [*(tmp_path / "runs").iterdir()]
    assert rb.form(rb.Model(inputs, script(text, **options)), {"capacity": 15.0}).n_calls == 0
    with pytest.raises(rb.ModelError, match="written for the input files"):
        script(text.replace("3", "2"), **options)


def test_a_template_is_filled_and_otherwise_left_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("deck.inp").write_bytes(
        b"\xb5m {a} $a %s\r\n{{ a }}|{{a:8.2f}}|{{n:d}}|{{v[1]}}|{{m:g}}|{{m[1, 0]}}\r\n"
    )
    Path("mesh").mkdir()
    Path("mesh/nodes").write_text("{{a}}")
    solver = rb.command(
        [*PYTHON, "-c", "import os, sys; print(os.environ['UNIT'], *sys.argv[1:])", "{{n}}; echo $HOME *"],
        template="deck.inp",
        files="mesh",
        read=lambda text, x, design: {"length": len(text), "sum": x["a"] + design["n"]},
        env={"UNIT": "mm"},
        folder="runs",
        keep="all",
    )
    monkeypatch.chdir(tmp_path.parent)
    x = {"a": 0.1 + 0.2, "v": np.array([1.0, -2e-30]), "m": np.array([[1.0, 2], [3, 4]])}
    printed = "mm 4.0; echo $HOME *\n"
    assert solver(x, {"n": 4}) == {"length": len(printed), "sum": 4.3}
    (run,) = (tmp_path / "runs").iterdir()
    filled = b"\xb5m {a} $a %s\r\n0.30000000000000004|    0.30|4|-2e-30|1, 2\n3, 4|3.0\r\n"
    assert (run / "deck.inp").read_bytes() == filled
    assert (run / "mesh" / "nodes").read_text() == "{{a}}"
    assert (run / "stdout.txt").read_text() == printed


def test_the_forms_of_output():
    assert script("print('{{a}}D+01', 2)")({"a": 1.5}).tolist() == [15, 2]
    assert script("print({{a}}, file=open('out', 'w'))", output="out", read=float)({"a": 1.5}) == 1.5
    binary = script(
        "open('out', 'wb').write(bytes({{a:d}}))", output=".", read=lambda p: (p / "out").stat().st_size
    )
    assert binary({"a": 7.0}) == 7


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("print(1); raise SystemExit('singular matrix')", {}, "ended with code 1.*singular matrix"),
        ("print('no licence')", {"output": "out"}, "wrote no out.*no licence"),
        ("print('step 1 gave 3.5')", {}, "not only numbers"),
        ("print()", {}, "not only numbers"),
        ("print('****')", {"read": float}, "ValueError"),
    ],
)
def test_a_failed_run_says_why_and_leaves_its_folder(text, options, message, tmp_path):
    with pytest.raises(rb.SolverError, match=message) as caught:
        script(text + "  # {{a}}", folder=tmp_path, **options)({"a": 2.5})
    (run,) = tmp_path.iterdir()
    assert str(run) in str(caught.value) and "# 2.5" in (run / "run.py").read_text()


FAMILY = """
import os, subprocess, sys, time
if {{s}} > 1:
    sleeper = [sys.executable, "-S", "-c", "import time; time.sleep(60)"]
    ways = {}, {"process_group": 0}, {"start_new_session": True}
    children = [subprocess.Popen(sleeper, **way).pid for way in ways]
    print(os.getpid(), *children, file=open("family", "w"), flush=True)
    time.sleep(60)
print(2 - {{s}})
"""


def is_running(pid):
    stat = Path(f"/proc/{pid}/stat")
    return stat.exists() and stat.read_text().rpartition(")")[2].split()[0] != "Z"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows the children that left the group")
def test_a_timeout_kills_the_program_and_its_children_and_may_be_tolerated(tmp_path):
    solver = script(FAMILY, timeout=2, folder=tmp_path, max_failures=9, workers=4)
    inputs, start = {"s": normal(0, 1)}, time.monotonic()
    with pytest.warns(RuntimeWarning, match="timed out"):
        result = rb.monte_carlo(rb.Model(inputs, solver), n=12, nan="fail")
    assert time.monotonic() - start < 50
    expected = rb.monte_carlo(rb.Model(inputs, lambda x: 1 - x["s"]), n=12).n_failures
    family = [pid for path in tmp_path.glob("*/family") for pid in path.read_text().split()]
    assert 0 < result.n_failures == expected == len(family) / 4
    assert not any(map(is_running, family))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ("ccx -i beam", {}, "as a list of strings"),
        (["no-such-solver", "{{a}}"], {}, "was not found"),
        (PYTHON, {"template": "missing.inp"}, "not the path of a file"),
        (PYTHON, {"template": {"a.inp": "a.template"}}, "every run would be the same"),
        (PYTHON, {"template": {"a.inp": "{{a:z9q}}"}}, "not a placeholder"),
        (PYTHON, {"template": {os.path.join("..", "a.inp"): "{{a}}"}}, "within the run's own folder"),
        (PYTHON, {"template": {"a.inp": "{{a}}"}, "output": "a.inp"}, "also an input file"),
        ([*PYTHON, "{{a}}"], {"files": [__file__, __file__]}, "Two files"),
        ([*PYTHON, "{{a}}"], {"keep": True}, "keep must be"),
        ([*PYTHON, "{{a}}"], {"read": "stress"}, "read must be"),
        ([*PYTHON, "{{a}}"], {"env": {"THREADS": 1}}, "env must be"),
        ([*PYTHON, "{{a}}"], {"workers": 0}, "workers must be"),
    ],
)
def test_bad_options_are_named(arguments, options, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.command(arguments, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [("{{laod}}", "Did you mean 'load'"), ("{{load[1]}}", "has shape"), ("{{size}}", "input or the design")],
)
def test_a_placeholder_that_cannot_be_filled_costs_no_run(text, message):
    solver = script(text)
    with pytest.raises(rb.ModelError, match=message):
        rb.form(rb.Model({"load": normal(0, 1), "size": 1.0}, solver), {"size": 2.0})
    assert solver.n_runs == 0


@needs_calculix
def test_calculix_agrees_with_beam_theory_and_resumes(tmp_path):
    example = runpy.run_path(str(EXAMPLE))
    result = example["main"](tmp_path / "beam.db")
    assert result.beta == approx(example["exact_beta"](), abs=0.01)
    assert 0 < result.n_calls < 80
    assert example["main"](tmp_path / "beam.db").n_calls == 0


@needs_calculix
def test_a_deck_that_calculix_refuses_is_a_failure(tmp_path):
    solver = runpy.run_path(str(EXAMPLE))["calculix"](folder=tmp_path)
    assert solver({"load": 300.0, "young": 210e3, "height": 40.0}) == approx(4.464, rel=3e-3)
    with pytest.raises(rb.SolverError, match="ccx ended with code"):
        solver({"load": 300.0, "young": -1.0, "height": 40.0})
