import re
import runpy
import shutil
from pathlib import Path

import pytest

import rbdo_jax as rb
from helpers import approx, slow_except
from rbdo_cli.main import main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"


def _blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme_example_is_the_demo_and_runs(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = ROOT / "examples" / "quickstart.py"
    assert _blocks(ROOT / "README.md")[0] == demo.read_text(encoding="utf-8")
    names = runpy.run_path(str(demo))
    printed = capsys.readouterr().out
    for line in (
        "FORM: converged",
        "Analyze: converged",
        "1,000,000 × converged",
        "Optimal design: converged",
    ):
        assert line in printed
    exec("\n".join(_blocks(DOCS / "gallery.md")), names)  # the gallery's code continues the demo
    assert Path("quickstart.png").exists()


def test_the_gallery_has_every_example_with_a_picture():
    sections = (DOCS / "gallery.md").read_text(encoding="utf-8").split("\n## ")[1:]
    shown = [re.search(r"`(\w+\.py)`", section)[1] for section in sections if "](images/" in section]
    assert sorted(shown) == sorted(path.name for path in (ROOT / "examples").glob("*.py"))


PAGES = [
    page.relative_to(DOCS).as_posix()
    for page in sorted(DOCS.rglob("*.md"))
    if _blocks(page) and page.name != "gallery.md"
]


@pytest.mark.parametrize(
    "name", slow_except(PAGES, "how-to/define-a-model.md", "how-to/run-form-and-sorm.md")
)
def test_the_code_in_the_manual_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = DOCS / name
    script = tmp_path / "page.py"
    script.write_text("\n".join(_blocks(page)), encoding="utf-8")
    assert "rb" in runpy.run_path(str(script))


@pytest.mark.slow
def test_the_finite_element_example_agrees_with_sorm_and_with_kirsch(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "plate_with_hole.py"))
    assert example["peak_stress"](10, 10, 1, 0) == approx(3, rel=0.05)
    learnt, second_order = example["main"](tmp_path / "plate.png")
    assert learnt.pf == approx(second_order.pf, rel=0.1)
    assert learnt.n_calls < 80
    assert (tmp_path / "plate.png").exists()


@pytest.mark.slow
def test_the_truss_example_draws_its_design(capsys, tmp_path):
    runpy.run_path(str(ROOT / "examples" / "truss.py"))["main"](tmp_path / "truss.png", columns=5, rows=3)
    assert "38 bars, β = " in capsys.readouterr().out and (tmp_path / "truss.png").exists()


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("ccx"), reason="CalculiX is not installed; .ci/install-calculix does that"
)
def test_the_calculix_example_draws_its_importance_factors(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "cantilever_calculix.py"))
    result, variances = (
        example["main"](tmp_path / "beam.db", tmp_path / "beam.png"),
        example["log_variances"](),
    )
    total = sum(variances.values())
    assert result.importance == approx({name: part / total for name, part in variances.items()}, abs=0.005)
    assert (tmp_path / "beam.png").exists()


@pytest.mark.slow
def test_the_commands_in_the_manual_run(tmp_path, monkeypatch):
    page = DOCS / "how-to" / "use-the-command-line.md"
    monkeypatch.chdir(tmp_path)
    Path("beam.py").write_text(_blocks(page)[0])
    Path("designs.csv").write_text(_blocks(page, "csv")[0])
    assert [main(line.split()[1:]) for line in _blocks(page, "console")[0].splitlines()] == [0] * 4
    assert rb.load("best.json").beta["g"] == approx(3) and Path("results.csv").exists()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: rbdo_jax\.(\w+)$", (DOCS / "reference" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(rb.__all__)


@pytest.mark.slow
def test_the_plate_example_runs(capsys, tmp_path):
    runpy.run_path(str(ROOT / "examples" / "laminated_plate.py"))["main"](tmp_path / "map.png")
    assert "h  0.814 ( 0.814)" in capsys.readouterr().out and (tmp_path / "map.png").exists()


@pytest.mark.slow
def test_the_pareto_example_runs(capsys, tmp_path):
    runpy.run_path(str(ROOT / "examples" / "pareto_fronts.py"))["main"](tmp_path / "fronts.png")
    assert "auto: the optimum jumps from right to left between β = 1.58" in capsys.readouterr().out


@pytest.mark.slow
def test_the_buffer_example_agrees_with_scipy(tmp_path):
    best, checks = runpy.run_path(str(ROOT / "examples" / "impact_buffer.py"))["main"](
        tmp_path / "buffer.png"
    )
    assert checks == approx(dict.fromkeys(best.beta, 3), abs=1e-3)
    assert (tmp_path / "buffer.png").exists()


@pytest.mark.slow
def test_the_network_example_nears_the_closed_form(tmp_path):
    sampled, volume = runpy.run_path(str(ROOT / "examples" / "neural_beam.py"))["main"](tmp_path / "beam.png")
    assert sampled.beta == approx(3, abs=0.03) and 0.999 < volume < 1.02
    assert (tmp_path / "beam.png").exists()
