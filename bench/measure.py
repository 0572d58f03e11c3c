"""Timing, and the table in which every benchmark reports."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

ROUNDS = 5


def seconds(work: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def rates(contenders: Mapping[str, tuple[Callable[[], Any], float]]) -> dict[str, float]:
    """Median units a second for each ``(work, units)``. They take turns, so that drift hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, (work, _) in contenders.items():
            times[name].append(seconds(work))
    return {name: units / statistics.median(times[name]) for name, (_, units) in contenders.items()}


def fastest(options: Mapping[Any, Callable[[], Any]]) -> Any:
    """The setting under which a peer does the same work soonest."""
    return min(options, key=lambda setting: min(seconds(options[setting]) for _ in range(2)))


def against(ratio: float, target: float) -> str:
    """A ratio beside its target."""
    digits = (ratio < 100) + (ratio < 2)
    return f"{ratio:,.{digits}f}× (target {target:,}×{'' if ratio >= target else ', MISSED'})"


def at_most(ratio: float, target: float) -> str:
    """A ratio of times beside its limit."""
    return f"{ratio:.2f}× the time (at most {target}×{'' if ratio <= target else ', MISSED'})"


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:  # on Linux, getrusage would count the parent's peak too
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |", flush=True)
