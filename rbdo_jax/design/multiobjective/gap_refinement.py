"""The default method of ``pareto``: gradient searches from scattered starts, then into the largest gaps."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rbdo_jax.design.multiobjective.archive import Archive
from rbdo_jax.design.multiobjective.scalarisation import Candidate, Ray, Task
from rbdo_jax.design.problem.variables import from_cube, to_cube
from rbdo_kernels.arrays.dominance import open_zones

# In units of the front's extent: what a search from afar must gain to count, and the thinnest gap.
_LEAST_GAIN, _THINNEST = 1e-3, 1e-5
# Designs further apart than this in the cube may lie in different basins.
_FAR = 0.1
_MOST_CHALLENGES = 6  # rounds of mutated starts; more find more basins, at the cost of calls
_COARSE_STEP = 12  # members that are added between challenges
_SEARCHES_PER_POINT = 4  # bounds the work on a front whose gaps cannot be filled


class _Gap(NamedTuple):
    """A box of objective space in which a new design would be non-dominated, and the members around it."""

    name: tuple[int, ...]
    corner: np.ndarray
    sides: np.ndarray
    around: list[Candidate]
    distance: float  # between their designs
    size: float


class Refinement:
    def __init__(self, archive: Archive, random: np.random.Generator) -> None:
        self.archive, self.random, self.space = archive, random, archive.space
        self.size = archive.space.start.size
        self.attempts: Counter[tuple[int, ...]] = Counter()
        self.extended: set[tuple[int, int]] = set()

    def _task(self, ray: Ray, shares: np.ndarray, like: Candidate | None = None) -> Task:
        start = np.clip(from_cube(self.space, shares), self.space.lower, self.space.upper)
        if like is None:
            return Task(ray, start, self.archive.unknown_directions, self.archive.first_slots)
        return Task(ray, start, like.directions, like.live)

    def _end_ray(self, objective: int, values: np.ndarray) -> Ray:
        reference = np.where(np.arange(len(values)) == objective, values, np.inf)
        return self.archive.ray_past(reference)

    def _shares(self, point: Candidate) -> np.ndarray:
        return to_cube(self.space, point.vector)

    def _any_member(self) -> np.ndarray:
        return self._shares(self.archive.members[self.random.integers(len(self.archive.members))].point)

    def _beyond(self, shares: np.ndarray) -> np.ndarray:
        """Further on from some other member, but short of the bounds."""
        way = shares - self._any_member()
        way *= abs(way) > 0.1 * abs(way).max()
        room = np.where(way > 0, 1 - shares, shares)
        return shares + np.sign(way) * room * self.random.random()

    def _mutated(self, shares: np.ndarray) -> np.ndarray:
        """Some variables are drawn afresh, or taken from another member."""
        random = self.random
        changed = random.random(self.size) < random.choice([1 / self.size, 0.3, 1.0], p=[0.6, 0.3, 0.1])
        other = self._any_member()
        # Variables that differ along the front are the likeliest to lead to more of it.
        odds = abs(other - shares) + 0.5 / self.size
        changed[random.choice(self.size, p=odds / odds.sum())] = True
        fresh = np.clip(random.uniform(-0.1, 1.1, self.size), 1e-3, 1 - 1e-3)
        borrowed = (random.random() < 0.3) & (abs(other - shares) > _FAR)
        return np.where(changed, np.where(borrowed, other, fresh), shares)

    def explore(self, starts: np.ndarray, objectives: np.ndarray) -> None:
        """From each start, seek an end of the front or simply move towards the front."""
        count, tasks = self.archive.objective_count, []
        for index, (shares, values) in enumerate(zip(starts, objectives, strict=True)):
            ray = self._end_ray(index // 2 % count, values) if index % 2 else self.archive.ray_past(values)
            tasks.append(self._task(ray, shares))
        self.archive.offer(self.archive.search(tasks), _LEAST_GAIN)

    def extend_ends(self) -> None:
        """Push the best design for each objective further, if that has not been tried."""
        tasks = []
        for objective, index in enumerate(self.archive.objectives.argmin(axis=0)):
            number, point, _ = self.archive.members[index]
            if (objective, number) not in self.extended:
                self.extended.add((objective, number))
                ray = self._end_ray(objective, point.objectives)
                tasks.append(self._task(ray, self._shares(point), point))
        self.archive.offer(self.archive.search(tasks), _THINNEST)

    def challenge(self, count: int) -> bool:
        """Try to beat members from mutated starts. Whether that led to designs unlike any so far."""
        archive, tasks = self.archive, []
        before, ends = list(archive.members), archive.objectives.argmin(axis=0)
        for turn, index in enumerate(np.resize(self.random.permutation(len(before)), count)):
            objective, at_end = turn // 4 % len(ends), turn % 2 == 0
            point = before[ends[objective] if at_end else index].point
            ray = self._end_ray(objective, point.objectives) if at_end else archive.ray_past(point.objectives)
            start = (self._beyond if turn % 4 == 0 else self._mutated)(self._shares(point))
            tasks.append(self._task(ray, start, point))
        archive.offer(archive.search(tasks), _LEAST_GAIN)
        known, latest = np.array([self._shares(m.point) for m in before]), max(m.number for m in before)
        new = [self._shares(member.point) for member in archive.members if member.number > latest]
        return any(abs(known - shares).max(axis=1).min() > _FAR for shares in new)

    def _gaps(self) -> list[_Gap]:
        members, objectives, units = self.archive.members, self.archive.objectives, self.archive.units
        zones = open_zones(objectives, objectives.max(axis=0) + 0.1 * units)
        floors = np.where(zones.owners[..., None] >= 0, zones.held, np.inf).min(axis=1)
        shares, gaps = to_cube(self.space, np.array([member.point.vector for member in members])), []
        all_sides = (zones.corners - floors) / units
        for owners, corner, sides in zip(zones.owners, zones.corners, all_sides, strict=True):
            if sides.min() < _THINNEST:
                continue
            real = owners[owners >= 0]
            name = tuple(members[owner].number if owner >= 0 else -1 for owner in owners)
            distance = np.ptp(shares[real], axis=0).max()
            # Mostly by volume, but a long thin gap shows in a plot, and a jump is worth locating.
            length = np.exp(np.log(sides).mean()) * (sides.max() / sides.min()) ** (0.125 * (len(sides) == 2))
            size = length * np.sqrt(max(1, 0.3 * distance / sides.max())) / 2 ** self.attempts[name]
            if self.attempts[name] < (4 if distance > _FAR else 2):
                gaps.append(_Gap(name, corner, sides, [members[o].point for o in real], distance, size))
        return sorted(gaps, key=lambda gap: -gap.size)

    def _tasks_into(self, gap: _Gap) -> list[Task]:
        ray = Ray(gap.corner, np.maximum(gap.sides / gap.sides.max(), 1e-3), self.archive.units)
        shares, first = np.array([self._shares(point) for point in gap.around]), gap.around[0]
        if self.attempts[gap.name]:
            mixed = self.random.dirichlet(np.ones(len(shares))) @ shares
            return [self._task(ray, start, first) for start in (mixed, self._mutated(mixed))]
        between = self._task(ray, shares.mean(axis=0), _blend(gap.around))
        if gap.distance < _FAR:
            return [between]
        return [between, *(self._task(ray, self._shares(point), point) for point in gap.around)]

    def _duels(self, gap: _Gap) -> list[Task]:
        """Across a jump, each side tries to beat the other, which may have been followed too far."""
        if gap.distance < _FAR or self.attempts[gap.name]:
            return []
        pairs = zip(gap.around, gap.around[1:] + gap.around[:1], strict=True)
        return [self._task(self.archive.ray_past(a.objectives), self._shares(b), b) for a, b in pairs]

    def fill(self, points: int) -> None:
        """Search the largest gaps until the front has that many members, or no gap is left."""
        archive, searches = self.archive, 0
        while searches < _SEARCHES_PER_POINT * points + 50:
            self.extend_ends()
            if len(archive.members) >= points or not (gaps := self._gaps()):
                return
            # With three objectives or more the gaps overlap, so one design may serve several.
            chosen = _separate([gap for gap in gaps if gap.size > 0.6 * gaps[0].size])
            chosen = chosen[: points - len(archive.members)]
            groups = [self._tasks_into(gap) for gap in chosen]
            groups += [[task] for gap in chosen for task in self._duels(gap)]
            ends = iter(archive.search([task for group in groups for task in group]))
            best = [_best([next(ends) for _ in group], group[0].ray) for group in groups]
            archive.offer(best, _THINNEST / 10)
            self.attempts.update(gap.name for gap in chosen)
            searches += len(chosen)

    def run(self, starts: np.ndarray, objectives: np.ndarray, points: int) -> None:
        """Fill the archive, from starts in the cube whose objectives are known."""
        self.explore(starts, objectives)
        if not self.archive.members:
            return
        for turn in range(_MOST_CHALLENGES):
            self.fill(min(points, len(self.archive.members) + _COARSE_STEP))
            if not self.challenge(len(starts)) and turn:
                break
        self.fill(points)


def _separate(gaps: list[_Gap]) -> list[_Gap]:
    """The gaps that share at most one member with any larger one."""
    chosen, pairs = [], set[tuple[int, int]]()
    for gap in gaps:
        own = {(a, b) for a in gap.name for b in gap.name if 0 <= a < b}
        if not own & pairs:
            chosen.append(gap)
            pairs |= own
    return chosen


def _blend(points: list[Candidate]) -> Candidate:
    """The first point, with the mean of those directions on which all agree."""
    mean = np.mean([point.directions for point in points], axis=0)
    length = np.linalg.norm(mean, axis=1, keepdims=True)
    directions = np.where(length > 0.95, mean / np.maximum(length, 0.95), points[0].directions)
    return points[0]._replace(directions=directions)


def _best(ends: list[Candidate], ray: Ray) -> Candidate:
    def rank(point: Candidate) -> tuple[float, float]:
        reached = ray.excess(point.objectives).max()
        return np.nan_to_num([max(point.violation, 1e-6), reached], nan=np.inf).tolist()

    return min(ends, key=rank)
