"""A solver's values and derivatives, from its own gradient or from finite differences.

Steps are in standard deviations of each input. Around a point that has a gradient, the solver is replaced by
its tangent plane for the rest of the analysis, within two steps. There a search sees a smooth function
however noisy the solver is, and its last iterations cost no runs.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rbdo_jax.core.modes import mode_count
from rbdo_jax.core.sessions import Session
from rbdo_jax.execution.outside.form import Signature
from rbdo_jax.execution.outside.noise import Noise, Plane, Steps
from rbdo_jax.execution.outside.runner import Runner

_PATCHES = 16


class _Patch(NamedTuple):
    centre: np.ndarray
    scales: np.ndarray
    known: np.ndarray  # the elements whose slopes have been asked for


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

    @property
    def steps(self) -> Steps:
        return self.noise.steps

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
        moved = (centres != points).any(axis=1)
        values = self._run(self._known(centres))[0]
        if moved.any():
            values[moved] = self._planes(points[moved], centres[moved], scales[moved], False)[0]
        return values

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
        known, centres = moving | (points != centres), self._known(centres)
        for plane in map(Plane, centres, own_scales, known, self._values(centres), slopes):
            if self.noise.review(self._values, plane):
                return self.slopes(points, scales, moving)
        return values, np.where(self.noise.drowned[:, None], np.nan, slopes[..., moving])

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
