import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx
from rbdo_cli.main import main

STUDY = """
import rbdo_jax as rb
print("chatter")
model = rb.Model(
    lambda d: {"R": rb.Normal(mean=d["r"], std=0.8), "S": rb.Normal(mean=7, std=d.get("s", 0.6))},
    lambda x: x["R"] - x["S"],
)
problem = rb.DesignProblem(model, lambda d: d["r"], {"r": (7, 12)}, beta=3)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Gives the exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("beam.py").write_text(STUDY)

    def run(line):
        status = main(line.split())
        out, err = capfd.readouterr()
        assert "Traceback" not in err
        return status, out, err

    return run


def rows(text):
    return [*csv.DictReader(io.StringIO(text, newline=""))]


def test_help_and_version_need_no_jax():
    for words, text in (
        ("--help", "exit status"),
        ("sweep -h", "2,000,000 rows"),
        ("--version", rb.__version__),
    ):
        code = f"import sys; sys.modules['jax'] = None; from rbdo_cli.main import main; main({words.split()})"
        assert text in " ".join(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_the_installed_command_keeps_data_and_messages_apart(tmp_path):
    (tmp_path / "json.py").write_text(STUDY + 'import os; os.system("echo more chatter")')
    command = Path(sys.executable).with_name("rbdo-jax"), "sweep", "json.py", "-", "--json"
    done = subprocess.run(command, cwd=tmp_path, input="r\n10\n", capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["beta"] == approx([3]) and "more chatter" in done.stderr


def test_analyze(run):
    status, out, err = run("analyze beam.py --design r=10 --method form --json --plot a.svg --save a.json")
    assert (status, err) == (0, "chatter\n") and json.loads(out)["beta"] == approx(3)
    assert rb.load("a.json").origin["design"] == {"r": 10} and "<svg" in Path("a.svg").read_text()
    status, out, _ = run("analyze beam.py --design r=10 --method monte-carlo -n 1e5 --key 3 --plot b.png")
    assert status == 0 and out.startswith("Monte Carlo: converged") and Path("b.png").exists()


def test_no_convergence_has_its_own_status_and_valid_json(run):
    status, out, err = run("analyze beam.py --design r=99 --method monte_carlo --max-calls 100 --json")
    fields = json.loads(out, parse_constant=pytest.fail)
    assert (status, fields["pf"], fields["cov"]) == (3, None, "inf") and "max_calls was used up" in err


def test_sweep(run):
    Path("in.csv").write_text("Title\n\nName;R ;S;beta\n=A1;10;0,6;old\nb;11,5;-1;old\n", encoding="utf-16")
    status, out, err = run("sweep beam.py in.csv -o out.csv --plot map.png")
    assert (status, out) == (3, "") and "1 of 2 designs did not converge. The first is in row 5" in err
    first, second = rows(Path("out.csv").read_text())
    assert [*first][:6] == ["Name", "r", "s", "beta_input", "beta", "pf"] and first["Name"] == "'=A1"
    assert float(first["beta"]) == approx(3) and second["status"] == "invalid_model"
    Path("in.csv").write_text("r\n10\n")
    status, out, _ = run("sweep beam.py in.csv --design s=0.6 --all-columns")
    assert status == 0 and float(rows(out)[0]["x.R"]) == approx(8.08)


MISTAKES = {
    "analyze none.py": "Cannot read the study",
    "analyze beam.py": "Add --design r=VALUE",
    "analyze beam.py --design R=1": "Did you mean 'r'",
    "analyze beam.py --design r=1,5": "must be a number",
    "analyze beam.py --design r": "NAME=VALUE",
    "analyze beam.py --design r=9 --method form -n 5": "no option named 'n'",
    "analyze beam.py --design r=9 --method inverse_form": "needs --option beta=VALUE",
    "analyze beam.py --design r=9 --mode shear": "no failure mode named 'shear'",
    "analyze beam.py --design r=9 --plot a.doc": "ends in one of",
    "sweep beam.py none.csv": "Cannot read the table",
    "sweep beam.py a.csv -o a.csv": "both the designs and the --output",
    "sweep beam.py a.csv -o no/b.csv": "Cannot write",
    "optimize beam.py --start q=1": "'q'",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_in_the_command(run, line):
    status, out, err = run(line)
    assert (status, out) == (2, "") and MISTAKES[line] in err


STUDIES = {
    "x = (": "not valid Python",
    "x = 1": "must define model",
    "\nimport nothing_here": "bad.py, line 2: ModuleNotFoundError",
    "import rbdo_jax as rb\nrb.Normal(mean=0, std=-1)": "bad.py, line 2: Normal",
    "from rbdo_jax import *\nmodel = Model({'a': Normal(mean=0, std=1)},\nlambda x: b)": "line 3: NameError",
}


@pytest.mark.parametrize("source", STUDIES)
def test_a_mistake_in_the_study(run, source):
    Path("bad.py").write_text(source)
    status, out, err = run("analyze bad.py")
    assert (status, out) == (2, "") and STUDIES[source] in err


def test_optimize(run):
    status, out, _ = run("optimize beam.py --start r=8 --json --plot history.pdf")
    assert status == 0 and json.loads(out)["design"]["r"] == approx(10)


@pytest.mark.slow
def test_several_objectives_give_the_front(run):
    Path("two.py").write_text(STUDY.replace('lambda d: d["r"], {', 'lambda d: (d["r"], 1 / d["r"]), {'))
    status, out, _ = run("optimize two.py --option points=10 --plot front.png")
    designs = [float(row["designs.r"]) for row in rows(out)]
    assert status == 0 and (designs[0], designs[-1]) == approx((10, 12), rel=1e-4)


@pytest.mark.slow
def test_several_modes_and_an_outside_solver(run):
    Path("in.csv").write_text("label,r\na,10\n")
    for name, g in ("modes", '{"a": x["R"] - x["S"], "b": x["R"]}'), ("outside", 'x["R"] - x["S"]'):
        wrapped = f"rb.external(lambda x: {g})" if name == "outside" else f"lambda x: {g}"
        Path(f"{name}.py").write_text(STUDY.replace('lambda x: x["R"] - x["S"]', wrapped))
        status, out, _ = run(f"sweep {name}.py in.csv")
        assert status == 0 and float(rows(out)[0]["beta"]) == approx(3)


@pytest.mark.slow
def test_a_million_rows(run):
    r = np.linspace(8, 12, 10**6)
    Path("in.csv").write_text("r;id\n" + "".join(f"{v};n{i}\n" for i, v in enumerate(r)).replace(".", ","))
    assert run("sweep beam.py in.csv -o out.csv")[0] == 0
    np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=2), r - 7, atol=1e-8)


def test_totals_and_units_are_named_and_not_analysed(run):
    Path("designs.csv").write_text("name,r\n,kN\nlight,9\nheavy,10\nTotal,19\n")
    status, out, err = run("sweep beam.py designs.csv")
    assert status == 0 and [float(row["beta"]) for row in rows(out)] == approx([2, 3])
    assert "row 2 ('kN')" in err and "row 5 ('Total')" in err
    assert len(rows(run("sweep beam.py designs.csv --all-rows")[1])) == 3
