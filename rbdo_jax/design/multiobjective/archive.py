"""The front so far. A design enters only if it is not dominated, and after a full first-order check."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from rbdo_jax.design.constraints.first_order_check import BETA_TOLERANCE
from rbdo_jax.design.multiobjective.scalarisation import Candidate, DesignCheck, Ray, Task, check, reach
from rbdo_jax.design.problem.traced_problem import TracedProblem
from rbdo_jax.results.status import Code
from rbdo_jax.runtime import progress
from rbdo_kernels.arrays.dominance import non_dominated
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.threads import in_background, threaded_map
from rbdo_kernels.tracing.pytree import T

# What a check forgives: in units of β for a mode, and as a relative change of the design for a constraint.
_SHORTFALL, _SLACK = 1e-7, 1e-7
# A search that ends further than this from its constraints is not worth a check.
_HOPELESS = 1e-3
_CORRECTIONS = 3  # further searches for a design that fails its check
# A design that gains less than this for each unit that it loses elsewhere counts as dominated.
_LEAST_TRADE = 1e-6
_SAME_MPTP = 0.99  # the cosine of 8°
_HOLE = 0.05  # a lost design leaves a hole if it would gain this share of the front's extent


class Member(NamedTuple):
    number: int
    point: Candidate
    checked: DesignCheck

    @property
    def unmet(self) -> np.ndarray:
        """Which modes, and then which constraints, it does not meet."""
        modes, targets, constraints, gradient_norms, valid = self.checked
        holds = (modes.code == Code.CONVERGED) & ~(modes.margin < -_SHORTFALL) & valid
        holds &= ~(modes.point.beta < targets - BETA_TOLERANCE)
        return ~np.append(holds, constraints >= -_SLACK * gradient_norms)

    @property
    def is_mendable(self) -> bool:
        modes = self.checked.modes
        short = (modes.margin < -_SHORTFALL).any() or self.unmet[len(modes.code) :].any()
        return bool(short and (modes.code == Code.CONVERGED).all())


class Archive:
    """The non-dominated designs. It also runs the searches and the checks, and counts their calls."""

    def __init__(self, traced: TracedProblem) -> None:
        self.space, self.traced, shapes = traced.space, jax.device_put(traced), traced.skeleton
        self.mode_count, self.objective_count = shapes.targets.size, shapes.objective.size
        self.unknown_directions = np.zeros((2 * self.mode_count, traced.layout.dimension))
        self.first_slots = np.arange(2 * self.mode_count) < self.mode_count
        self.members: list[Member] = []
        self.rejected: list[Member] = []
        self.nearest: Candidate | None = None
        # The objectives' scatter over the bounds, which stands in for the front's extent until it has one.
        self.scatter = np.ones(self.objective_count)
        self.cost = np.zeros(2, np.int64)
        self._numbers, self._compiled = itertools.count(), set[object]()
        example = self.traced, self.space.start, self.unknown_directions[: self.mode_count]
        self._await_check = in_background(check.compile_ahead, *example)

    @property
    def objectives(self) -> np.ndarray:
        return np.array([m.point.objectives for m in self.members]).reshape(-1, self.objective_count)

    @property
    def units(self) -> np.ndarray:
        """The front's extent in each objective."""
        extent = np.ptp(self.objectives, axis=0) if self.members else 0 * self.scatter
        return np.where(extent > 1e-9 * self.scatter, extent, self.scatter)

    def ray_past(self, reference: np.ndarray) -> Ray:
        """The ray that gains equally on each finite objective of ``reference``."""
        return Ray(reference, np.ones(self.objective_count), self.units)

    def _run(self, kernel: Callable[..., T], arguments: Sequence[Sequence[object]]) -> list[T]:
        is_ready = kernel in self._compiled
        results = [*threaded_map(lambda own: fetch(kernel(self.traced, *own)), arguments, is_ready)]
        self._compiled |= {kernel} if results else set()
        return results

    def search(self, tasks: Sequence[Task]) -> list[Candidate]:
        """Where each task ends."""
        points = self._run(reach, tasks)
        self.cost += sum(point.n_calls for point in points)
        progress.show("calls", self.cost[0], note=lambda: f"{len(self.members)} designs on the front")
        return [point._replace(task=task) for point, task in zip(points, tasks, strict=True)]

    def examine(self, points: Sequence[Candidate]) -> list[Member]:
        """The full check of each point."""
        self._await_check()
        checks = self._run(check, [(p.vector, p.directions[: self.mode_count]) for p in points])
        self.cost += sum(checked.modes.cost.sum(axis=0) for checked in checks)
        return [Member(next(self._numbers), *both) for both in zip(points, checks, strict=True)]

    def offer(self, points: Sequence[Candidate], apart: float = 0.0) -> None:
        """Admit each point that gains at least ``apart`` on every member, correcting it if it must be."""
        for corrections in range(_CORRECTIONS + 1):
            defined = [p for p in points if np.isfinite(p.violation + p.objectives.sum())]
            known = [self.nearest, *defined] if self.nearest else defined
            self.nearest = min(known, key=lambda p: p.violation, default=None)
            tasks: list[Task] = []
            for failed in self._sift([p for p in defined if p.violation < _HOPELESS], apart):
                if corrections < _CORRECTIONS and failed.is_mendable:
                    tasks += self._corrections(failed)
                else:
                    self.rejected.append(failed)
            points = self.search(tasks)

    def _sift(self, points: list[Candidate], apart: float) -> list[Member]:
        """Check and admit the best points, and return those that fail. Any that those hid get their turn."""
        failed: list[Member] = []
        while True:
            examined = self.examine(self._promising(points, apart))
            passed = [member for member in examined if not member.unmet.any()]
            self._admit(passed)
            if len(passed) == len(examined):
                return failed
            failed += [member for member in examined if member.unmet.any()]
            points = [p for p in points if all(p is not member.point for member in examined)]

    def _tilted(self, objectives: np.ndarray) -> np.ndarray:
        scaled = objectives / self.units
        return scaled + _LEAST_TRADE * scaled.sum(axis=-1, keepdims=True)

    def _promising(self, points: list[Candidate], apart: float) -> list[Candidate]:
        known, chosen = self._tilted(self.objectives), []
        for point in sorted(points, key=lambda p: (p.objectives / self.units).sum()):
            own = self._tilted(point.objectives)
            if not (known <= own + apart).all(axis=1).any():
                known = np.vstack([known, own])
                chosen.append(point)
        return chosen

    def _admit(self, members: list[Member]) -> None:
        self.members += [member._replace(point=_merged(member.point)) for member in members]
        for values in self._tilted, np.asarray:  # the second is for rounding in the first
            keep = non_dominated(values(self.objectives), np.ones(len(self.members), bool))
            self.members = list(itertools.compress(self.members, keep))

    def _corrections(self, member: Member) -> list[Task]:
        """The search again, now also tracking the MPTPs that the check found."""
        point, count = member.point, self.mode_count
        directions, live, misled = point.directions.copy(), point.live.copy(), False
        for mode in np.flatnonzero(member.unmet[:count]):
            own, found = np.array([mode, count + mode]), member.checked.modes.direction[mode]
            same = live[own] & (directions[own] @ found > _SAME_MPTP)
            weakest = np.argmin(np.where(live, point.multipliers, -1)[own])
            slot = own[np.argmax(same) if same.any() else weakest]
            directions[slot], live[slot] = found, True
            misled |= not same.any()
        tasks = [Task(self.ray_past(point.objectives), point.vector, directions, live)]
        if misled and point.task:  # blind to an MPTP, it may have gone too far to find the way back
            tasks.append(point.task._replace(directions=directions, live=live))
        return tasks

    def falls_short_of(self, promised: Iterable[np.ndarray]) -> bool:
        """Whether any of these objectives would add much to the front."""
        units = self.units
        known = self.objectives / units
        return any(not (known <= values / units + _HOLE).all(axis=1).any() for values in promised)


def _merged(point: Candidate) -> Candidate:
    """The point without second MPTPs that have met the first."""
    first, second = np.split(point.directions, 2)
    apart = (first * second).sum(axis=1) < _SAME_MPTP
    return point._replace(live=point.live & np.append(np.ones_like(apart), apart))
