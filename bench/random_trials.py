"""``form``, ``optimize`` and ``analyze`` on a thousand random problems with independent answers."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measure import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # the tests run a few of the same problems
from random_problems import PER_FORM, draw, outcomes

_PROBLEMS, _MOST_REFUSED = 1000, 0.02
_WORTH_A_LOOK = 30  # seconds


def _in_fresh_process(first: int) -> list[dict[str, str]]:
    """Problems of one form share compiled code, which would otherwise pile up."""
    run = subprocess.run(
        [sys.executable, __file__, str(first)], stdout=subprocess.PIPE, text=True, check=True
    )
    print(f"Up to seed {first + PER_FORM - 1} done", file=sys.stderr)
    return json.loads(run.stdout)


def random_problems() -> None:
    with ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 2)) as pool:
        found = [each for some in pool.map(_in_fresh_process, range(0, _PROBLEMS, PER_FORM)) for each in some]
    rows = []
    for method in found[0]:
        counts = Counter(each[method] for each in found)
        right, wrong = counts.pop("right", 0), counts.pop("wrong", 0)
        rows.append(
            [
                f"`{method}`",
                f"{right}",
                f"{wrong}{', MISSED' if wrong else ''}",
                f"{counts.total()}{', MISSED' if counts.total() > _MOST_REFUSED * len(found) else ''}",
                ", ".join(f"{status} {count}" for status, count in counts.most_common()),
            ]
        )
    title = f"{len(found):,} random problems (target: none wrong, at most {_MOST_REFUSED:.0%} refused)"
    print_table(title, ["Method", "Right", "Wrong", "Refused", "With the status"], rows)


if __name__ == "__main__":
    results = []
    for seed in range(int(sys.argv[1]), int(sys.argv[1]) + PER_FORM):
        problem, start = draw(seed), time.process_time()
        results.append(outcomes(problem))
        spent = time.process_time() - start
        if set(results[-1].values()) != {"right"} or spent > _WORTH_A_LOOK:
            print(f"Seed {seed}, {problem.name}, {spent:.0f} s: {results[-1]}", file=sys.stderr)
    print(json.dumps(results))
