"""A solver's values and derivatives, from its own gradient or from finite differences.

Steps are in standard deviations of each input. Around a point that has a gradient, the solver is replaced by
its tangent plane for the rest of the analysis, within two steps. There a search sees a smooth function
however noisy the solver is, and its last iterations cost no runs.

On a curved surface each of two adjacent planes may put the design point in the other, and the search is
caught at their seam. Then one quadratic takes the place of both.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rbdo_jax.execution.external.noise import Noise, Plane, Steps
from rbdo_jax.execution.external.runner import Runner
from rbdo_jax.execution.external.signature import Signature
from rbdo_jax.model.failure_modes import mode_count
from rbdo_jax.runtime.external_scope import Session

_PATCHES, _ANSWERS, _MOST_BOWLS = 16, 64, 8
# In patches: how near two points are to lie on a seam, and how far a quadratic reaches.
_SEAM, _BOWL = 0.02, 4.0
# A search that merely passes a seam does not ask for so many points on it.
_CAUGHT = 3


class _Patch(NamedTuple):
    centre: np.ndarray
    scales: np.ndarray
    known: np.ndarray  # the elements whose slopes have been asked for


class _Bowl(NamedTuple):
    """A wider patch, with curvatures in its known elements."""

    patch: _Patch
    steps: Steps
    bends: np.ndarray  # modes × known × known

    def holds(self, points: np.ndarray) -> np.ndarray:
        reach = self.steps.patch * self.patch.scales * np.where(self.patch.known, _BOWL, 1.0)
        return (abs(points - self.patch.centre) <= reach).all(axis=-1)


class _Seams:
    """The latest points whose slopes were asked for, with the centres that answered, and the remedies."""

    def __init__(self) -> None:
        self.answers: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_ANSWERS)
        self.bowls: list[_Bowl] = []
        self.tried: list[np.ndarray] = []

    def caught(self, point: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> np.ndarray | None:
        """Take in an answer. Returns the centre across the seam, if a search is caught on one."""
        if any(np.array_equal(point, asked) and np.array_equal(centre, by) for asked, by in self.answers):
            return None
        near = [by for asked, by in self.answers if (abs(asked - point) <= reach).all()]
        others = [by for by in near if (abs(by - centre) > reach).any()]
        self.answers.append((point.copy(), centre))
        if not others or len(near) < _CAUGHT or len(self.tried) >= _MOST_BOWLS:
            return None
        return None if any(np.array_equal(centre, tried) for tried in self.tried) else others[-1]


class Differences:
    """One request from compiled code. Rows of NaN stand for runs that failed or were not made."""

    def __init__(
        self, runner: Runner, session: Session, signature: Signature, steps: Steps, deviations: np.ndarray
    ) -> None:
        self.runner, self.session, self.signature = runner, session, signature
        self.patches: deque[_Patch] = session.notes.setdefault((runner, signature), deque(maxlen=_PATCHES))
        self.modes, self.deviations = runner.modes, deviations
        fresh = Noise(steps, mode_count(self.modes), sum(map(len, signature.places)))
        self.noise: Noise = session.notes.setdefault((runner, signature, self.modes, "noise"), fresh)
        self.seams: _Seams = session.notes.setdefault((runner, signature, self.modes, "seams"), _Seams())

    @property
    def steps(self) -> Steps:
        return self.noise.steps

    @property
    def _bowls(self) -> list[_Bowl]:
        """Those whose curvatures stand above the noise found since. Steps also move with the slope of g."""
        return [bowl for bowl in self.seams.bowls if self.steps.curvature < 3 * bowl.steps.curvature]

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self._run(points)[0]

    def _known(self, points: np.ndarray) -> np.ndarray:
        """Points that a method asks for and that differ only by rounding share their runs."""
        return self.runner.nearest(self.signature, points, self.deviations, drifted=True)

    def _run(self, points: np.ndarray, gradients: bool = False) -> tuple[np.ndarray, np.ndarray]:
        rows = self.runner.run(self.session, self.signature, points, gradients, self.deviations)
        values = np.full((len(points), mode_count(self.modes)), np.nan)
        slopes = np.full((*values.shape, points.shape[1] * gradients), np.nan)
        for index, row in enumerate(rows if self.runner.modes == self.modes else ()):
            if row:
                values[index] = row[1]
                slopes[index] = row[2] if gradients and row[2] is not None else np.nan
        return values, slopes

    def _linearise(
        self, centres: np.ndarray, lengths: np.ndarray, wanted: np.ndarray, central: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values, and slopes in the wanted elements of each row. All differences run as one batch."""
        centres = self._known(centres)
        slopes, missing = np.zeros((len(centres), mode_count(self.modes), centres.shape[1])), wanted
        if self.runner.job.gradient:
            values, given = self._run(centres, gradients=True)
            missing = wanted & np.isnan(given).any(axis=1) & ~np.isnan(values).all(axis=1, keepdims=True)
            slopes = np.where(wanted[:, None], np.where(np.isinf(given), np.nan, given), 0.0)
        rows, columns = np.nonzero(missing)
        ends = np.stack([centres[rows]] * 2)
        ends[:, np.arange(len(rows)), columns] += np.outer([1, -central], lengths[rows, columns])
        before = self.session.runs
        values = self._run(np.vstack([centres, *ends]))[0]
        self.session.grads += min(self.session.runs - before, len(rows) * (1 + central))
        values, ahead, behind = np.split(values, [len(centres), len(centres) + len(rows)])
        slopes[rows, :, columns] = (ahead - behind) / (ends[0] - ends[1]).sum(axis=1, keepdims=True)
        return values, slopes

    def _within(self, patch: _Patch, points: np.ndarray) -> np.ndarray:
        return (abs(points - patch.centre) <= self.steps.patch * patch.scales).all(axis=-1)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Rows × modes."""
        centres, scales = points.copy(), np.ones_like(points)
        with self.session.lock:
            for patch in self.patches:  # the latest comes last, and wins
                inside = self._within(patch, points) & ((points == patch.centre) | patch.known).all(axis=1)
                centres[inside], scales[inside] = patch.centre, patch.scales
            for bowl in self._bowls:
                patch = bowl.patch
                inside = bowl.holds(points) & ((points == patch.centre) | patch.known).all(axis=1)
                centres[inside], scales[inside] = patch.centre, patch.scales
        moved = (centres != points).any(axis=1)
        values = self._run(self._known(centres))[0]
        if moved.any():
            values[moved] = self._planes(points[moved], centres[moved], scales[moved], False)[0]
        return values + self._bent(points, centres)[0]

    def _bent(self, points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the bowls add to the values and slopes of the planes."""
        if not (bowls := self._bowls):
            return np.zeros(()), np.zeros(())
        turns = np.zeros((len(points), mode_count(self.modes), points.shape[1]))
        for patch, _, bends in bowls:
            for row in np.flatnonzero((centres == patch.centre).all(axis=1)):
                turns[row][:, patch.known] = bends @ (points[row] - patch.centre)[patch.known]
        return (turns * np.nan_to_num(points - centres)[:, None]).sum(axis=2) / 2, turns

    def _planes(
        self, points: np.ndarray, centres: np.ndarray, scales: np.ndarray, moving: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        offsets = points - centres
        values, slopes = self._linearise(
            centres, self.steps.slope * scales, (offsets != 0) | moving, self.steps.central
        )
        return values + np.where(offsets[:, None] != 0, slopes * offsets[:, None], 0.0).sum(axis=2), slopes

    def _patched(
        self, points: np.ndarray, scales: np.ndarray, moving: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centre and scales of each point's patch, which is new if it has none."""
        found = []
        with self.session.lock:
            for point, scale in zip(points, scales, strict=True):
                if bowls := [bowl for bowl in self._bowls if bowl.holds(point)]:
                    found.append(bowls[-1].patch)
                    continue
                patch = _Patch(point.copy(), scale.copy(), moving)
                for index in reversed(range(len(self.patches))):
                    if self._within(self.patches[index], point):
                        patch = self.patches[index]
                        del self.patches[index]
                        break
                self.patches.append(patch._replace(known=patch.known | moving | (point != patch.centre)))
                found.append(patch)
        return np.array([patch.centre for patch in found]), np.array([patch.scales for patch in found])

    def slopes(
        self, points: np.ndarray, scales: np.ndarray, moving: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and rows × modes × moving elements."""
        centres, own_scales = self._patched(points, scales, moving)
        values, slopes = self._planes(points, centres, own_scales, moving)
        known, run_at = moving | (points != centres), self._known(centres)
        for plane in map(Plane, run_at, own_scales, known, self._values(run_at), slopes):
            if self.noise.review(self._values, plane):
                return self.slopes(points, scales, moving)
        for point, centre, scale in zip(points, centres, own_scales, strict=True):
            if self._bend_where_stuck(point, _Patch(centre, scale, moving)):
                return self.slopes(points, scales, moving)
        rises, turns = self._bent(points, centres)
        return values + rises, np.where(self.noise.drowned[:, None], np.nan, (slopes + turns)[..., moving])

    def _bend_where_stuck(self, point: np.ndarray, patch: _Patch) -> bool:
        """Returns whether a new bowl, or noise found on the way to one, has changed the answer."""
        (centre, scales, known), steps = patch, self.steps
        with self.session.lock:
            other = self.seams.caught(point, centre, _SEAM * steps.patch * scales)
        if other is None or (other != centre)[~known].any() or self.noise.drowned.any():
            return False
        pair = np.stack([centre, other])
        values, slopes = self._planes(pair, pair, np.stack([scales] * 2), known)
        slopes, move = (slopes * scales)[..., known], ((other - centre) / scales)[known]
        if not steps.joins(values, slopes, move):
            return False
        bends = self.curvatures(centre[None], scales[None], known, known)[0]
        bends = (bends + np.swapaxes(bends, 1, 2)) / 2
        if self.steps != steps:
            return True
        self.seams.tried.append(centre)
        if not steps.explains(bends * np.outer(scales[known], scales[known]), slopes, move):
            return False
        self.seams.bowls.append(_Bowl(patch, steps, bends))
        self.seams.answers.clear()
        return True

    def curvatures(
        self, points: np.ndarray, scales: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """Rows × modes × first × second elements, by differences of the slopes."""
        centres, scales = self._patched(points, scales, first)
        lengths, size = self.steps.curvature * scales, points.shape[1]
        moved = centres[:, None] + np.vstack([np.zeros(size), np.eye(size)[second]]) * lengths[:, None]
        lengths_each, wanted = (
            np.broadcast_to(a, moved.shape).reshape(-1, size) for a in (lengths[:, None], first)
        )
        slopes = self._linearise(moved.reshape(-1, size), lengths_each, wanted, False)[1][..., first]
        slopes = slopes.reshape(*moved.shape[:2], *slopes.shape[1:])
        bends = np.moveaxis((slopes[:, 1:] - slopes[:, :1]) / lengths[:, second, None, None], 1, -1)
        if not self.runner.job.gradient and self._finds_noise(centres, scales, first, second, slopes, bends):
            return self.curvatures(points, scales, first, second)
        return bends

    def _finds_noise(
        self,
        centres: np.ndarray,
        scales: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        slopes: np.ndarray,
        bends: np.ndarray,
    ) -> bool:
        """Compare the slopes over the long steps, less their curvature, with those over the short ones."""
        both, steps = first & second, self.steps
        if not both.any():
            return False
        values, short = self._planes(centres, centres, scales, both)
        lag = (steps.curvature - steps.slope * (not steps.central)) / 2 * scales[:, None, both]
        wider = np.zeros_like(short)
        wider[..., both] = slopes[:, 0][..., both[first]] - lag * bends[..., both[first], both[second]]
        planes = map(Plane, self._known(centres), scales, [both] * len(centres), values, short)
        return any(map(self.noise.review_slopes, [self._values] * len(centres), planes, wider))
