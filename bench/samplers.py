"""Time and calls to a 1% coefficient of variation on the frame problem, beside OpenTURNS's algorithms."""

import itertools
import math
import statistics
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import jax
import openturns as ot

import rbdo_jax as rb
from frame import MODEL, PF
from measure import against, fastest, print_table, seconds
from peers import OpenTurns

TARGET = 0.01
_ROUNDS = 3
_TURN = 1.0  # seconds for which a contender repeats its work


class Peer(OpenTurns):
    """Each method takes the cov to reach and a setting, and returns its result."""

    def __init__(self) -> None:
        super().__init__()
        self.event = self.event_of(self.published)
        self._sizes: dict[Any, int] = {}

    def _design_point(self) -> Any:
        search = ot.AbdoRackwitz()
        search.setStartingPoint(self.distribution.getMean())
        run = ot.FORM(search, self.event)
        run.run()
        return run.getResult()

    def _until(self, run: Any, cov: float, block: int) -> Any:
        run.setBlockSize(block)
        run.setMaximumOuterSampling(10**9)
        run.setMaximumCoefficientOfVariation(cov)
        run.run()
        return run.getResult()

    def _sized(self, make: Callable[[], Any], cov: float, setting: Any) -> Any:
        """These take a size, not a target. A pilot, made once and not charged, says which."""

        def fixed(blocks: int) -> Any:
            run = make()
            run.setBlockSize(1000)
            run.setMaximumOuterSampling(blocks)
            run.run()
            return run.getResult()

        if setting not in self._sizes:
            self._sizes[setting] = (
                50 * statistics.median(fixed(50).getCoefficientOfVariation() for _ in range(3)) ** 2
            )
        return fixed(math.ceil(self._sizes[setting] / cov**2))

    def importance_sampling(self, cov: float, block: int) -> Any:
        return self._until(ot.PostAnalyticalImportanceSampling(self._design_point()), cov, block)

    def cross_entropy(self, cov: float, quantile: float) -> Any:
        make = partial(ot.StandardSpaceCrossEntropyImportanceSampling, self.event, quantile)
        return self._sized(make, cov, ("cross_entropy", quantile))

    def subset_simulation(self, cov: float, width: float) -> Any:
        return self._sized(partial(ot.SubsetSampling, self.event, width, 0.1), cov, ("subset", width))

    def line_sampling(self, cov: float, adaptive: bool) -> Any:
        run = ot.LineSampling(
            self.event, self._design_point().getStandardSpaceDesignPoint(), ot.SafeAndSlow()
        )
        run.setAdaptiveImportantDirection(adaptive)
        return self._until(run, cov, 1)

    def directional_sampling(self, cov: float, block: int) -> Any:
        run = ot.DirectionalSampling(self.event, ot.SafeAndSlow(), ot.RandomDirection())
        return self._until(run, cov, block)


_SETTINGS = {
    "importance_sampling": (100, 1000, 4000),
    "cross_entropy": (0.05, 0.1, 0.25),
    "subset_simulation": (1.0, 2.0, 3.0),
    "line_sampling": (False, True),
    "directional_sampling": (1, 100),
}


def _compare(name: str, peer: Peer) -> list[str]:
    theirs: Any = getattr(peer, name)
    runs: dict[str, list[tuple[float, int]]] = {"ours": [], "peer": [], "jit": []}

    estimates: list[float] = []

    def plain(key: Any) -> Any:
        return getattr(rb, name)(MODEL, {"size": 1}, key=key, target_cov=TARGET)

    def ours(key: int, run: Callable[[Any], Any] = plain) -> int:
        result = run(key)
        assert abs(result.pf / PF - 1) < 5 * TARGET
        return int(result.n_calls)

    def other(setting: Any) -> int:
        before = peer.published.getEvaluationCallsNumber()
        estimates.append(theirs(TARGET, setting).getProbabilityEstimate())
        return peer.published.getEvaluationCallsNumber() - before

    first_call = seconds(partial(ours, 0))
    compiled = jax.jit(plain)
    first_compiled = seconds(partial(ours, 0, compiled))
    rough = TARGET * (4 if name in ("subset_simulation", "directional_sampling") else 1)
    setting = fastest({setting: partial(theirs, rough, setting) for setting in _SETTINGS[name]})
    keys = itertools.count(1)
    works = lambda: ours(next(keys)), partial(other, setting), lambda: ours(next(keys), compiled)
    for _ in range(_ROUNDS):
        for who, work in zip(runs, works, strict=True):
            until = perf_counter() + _TURN
            while (start := perf_counter()) < until:
                calls = work()
                runs[who].append((perf_counter() - start, calls))
    assert abs(statistics.median(estimates) / PF - 1) < 8 * TARGET, f"OpenTURNS's {name} is wrong"
    (time, calls), (peer_time, peer_calls), (compiled_time, _) = (
        map(statistics.median, zip(*r, strict=True)) for r in runs.values()
    )
    return [
        f"`{name}`",
        f"{time * 1e3:,.0f} ms",
        f"{peer_time * 1e3:,.0f} ms",
        against(peer_time / time, 10),
        f"{calls:,.0f}",
        f"{calls / peer_calls:.2f}× (target 1.25×{'' if calls <= 1.25 * peer_calls else ', MISSED'})",
        f"{first_call - time:.1f} s",
        f"{peer_time / compiled_time:.1f}× after {first_compiled:.0f} s",
    ]


def rare_events() -> None:
    peer = Peer()
    print_table(
        "Samplers to a cov of 1%",
        ["", "Time", "OpenTURNS", "Faster by", "Calls", "Of OpenTURNS's", "Compilation", "Under `jit`"],
        [_compare(name, peer) for name in _SETTINGS],
    )
