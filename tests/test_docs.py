import re
import runpy
from pathlib import Path

import pytest

from helpers import slow_except

ROOT = Path(__file__).parent.parent


def _python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme_example_is_the_demo_and_runs(capsys):
    demo = ROOT / "examples" / "quickstart.py"
    assert _python_blocks(ROOT / "README.md")[0] == demo.read_text(encoding="utf-8")
    runpy.run_path(str(demo))
    printed = capsys.readouterr().out
    for line in (
        "FORM: converged",
        "Analyze: converged",
        "1,000,000 × converged",
        "Optimal design: converged",
    ):
        assert line in printed


PAGES = [page.name for page in sorted((ROOT / "docs").glob("*.md")) if _python_blocks(page)]


@pytest.mark.parametrize("name", slow_except(PAGES, "models.md", "analyses.md"))
def test_the_code_in_the_manual_runs(name, tmp_path):
    page = ROOT / "docs" / name
    script = tmp_path / "page.py"
    script.write_text("\n".join(_python_blocks(page)), encoding="utf-8")
    assert "rb" in runpy.run_path(str(script))


@pytest.mark.slow
def test_the_finite_element_example_agrees_with_sorm_and_with_kirsch():
    example = runpy.run_path(str(ROOT / "examples" / "plate_with_hole.py"))
    assert example["peak_stress"](10, 10, 1, 0) == pytest.approx(3, rel=0.05)
    learnt, second_order = example["main"]()
    assert learnt.pf == pytest.approx(second_order.pf, rel=0.1)
    assert learnt.n_calls < 80


@pytest.mark.slow
def test_the_pareto_example_runs(capsys):
    runpy.run_path(str(ROOT / "examples" / "pareto_fronts.py"), run_name="__main__")
    assert "auto: the optimum jumps from right to left between β = 1.58" in capsys.readouterr().out
