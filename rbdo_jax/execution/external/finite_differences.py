"""An external solver's values and derivatives, from its own gradient or from finite differences.

The derivative in input i is (g(x + h σ_i e_i) - g(x)) / (h σ_i), or its central form for a noisy solver. Here
σ_i is the input's standard deviation, and ``noise`` chooses h. Within two steps of a point that has a
gradient, its patch, the solver is replaced by the tangent plane for the rest of the analysis. There a search
sees a smooth function however noisy the solver is, and its last iterations cost no runs.

On a curved surface each of two adjacent planes may put the design point in the other's patch, and the search
is caught at their seam. Then one quadratic takes the place of both.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from rbdo_jax.execution.external.noise import Noise, Plane, Steps
from rbdo_jax.execution.external.runner import Runner
from rbdo_jax.execution.external.signature import Signature
from rbdo_jax.model.failure_modes import mode_count
from rbdo_jax.runtime.external_scope import Session

_Pair = tuple[np.ndarray, np.ndarray]

# What one analysis remembers. Every request scans these lists, and each quadratic costs a Hessian.
_PATCHES, _ANSWERS, _MOST_QUADRATICS = 16, 64, 8
# In units of a plane's reach: how near two points are to lie on a seam, and how far a quadratic reaches.
_SEAM, _QUADRATIC_REACH = 0.02, 4.0
# A search that merely passes a seam does not ask for so many points on it.
_CAUGHT = 3


class _Patch(NamedTuple):
    centre: np.ndarray
    scales: np.ndarray
    known: np.ndarray  # the elements whose gradients have been asked for


class _Quadratic(NamedTuple):
    """A wider patch, with curvatures in its known elements."""

    patch: _Patch
    steps: Steps
    hessians: np.ndarray  # modes × known × known

    def holds(self, points: np.ndarray) -> np.ndarray:
        reach = self.steps.patch * self.patch.scales * np.where(self.patch.known, _QUADRATIC_REACH, 1.0)
        return (abs(points - self.patch.centre) <= reach).all(axis=-1)


class _Seams:
    """The latest points whose gradients were asked for, with the centres that answered, and the remedies."""

    def __init__(self) -> None:
        self.answers: deque[_Pair] = deque(maxlen=_ANSWERS)
        self.quadratics: list[_Quadratic] = []
        self.tried: list[np.ndarray] = []

    def caught(self, point: np.ndarray, centre: np.ndarray, reach: np.ndarray) -> np.ndarray | None:
        """Take in an answer. Returns the centre across the seam, if a search is caught on one."""
        if any(np.array_equal(point, asked) and np.array_equal(centre, by) for asked, by in self.answers):
            return None
        near = [by for asked, by in self.answers if (abs(asked - point) <= reach).all()]
        others = [by for by in near if (abs(by - centre) > reach).any()]
        self.answers.append((point.copy(), centre))
        if not others or len(near) < _CAUGHT or len(self.tried) >= _MOST_QUADRATICS:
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
    def _quadratics(self) -> list[_Quadratic]:
        """Those whose curvatures exceed the noise found since. Steps also move with the gradient."""
        return [own for own in self.seams.quadratics if self.steps.curvature < 3 * own.steps.curvature]

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self._run(points)[0]

    def _known(self, points: np.ndarray) -> np.ndarray:
        """Points that a method asks for and that differ only by rounding share their runs."""
        return self.runner.nearest(self.signature, points, self.deviations, drifted=True)

    def _run(self, points: np.ndarray, with_gradients: bool = False) -> _Pair:
        runs = self.runner.run(self.session, self.signature, points, with_gradients, self.deviations)
        values = np.full((len(points), mode_count(self.modes)), np.nan)
        gradients = np.full((*values.shape, points.shape[1] * with_gradients), np.nan)
        for index, run in enumerate(runs if self.runner.modes == self.modes else ()):
            if run:
                values[index] = run[1]
                gradients[index] = run[2] if with_gradients and run[2] is not None else np.nan
        return values, gradients

    def _linearise(self, centres: np.ndarray, steps: np.ndarray, wanted: np.ndarray, central: bool) -> _Pair:
        """Values, and gradients in the wanted elements of each row. All differences run as one batch."""
        centres = self._known(centres)
        gradients, missing = np.zeros((len(centres), mode_count(self.modes), centres.shape[1])), wanted
        if self.runner.job.gradient:
            values, given = self._run(centres, with_gradients=True)
            missing = wanted & np.isnan(given).any(axis=1) & ~np.isnan(values).all(axis=1, keepdims=True)
            gradients = np.where(wanted[:, None], np.where(np.isinf(given), np.nan, given), 0.0)
        rows, columns = np.nonzero(missing)
        ends = np.stack([centres[rows]] * 2)
        ends[:, np.arange(len(rows)), columns] += np.outer([1, -central], steps[rows, columns])
        before = self.session.runs
        values = self._values(np.vstack([centres, *ends]))
        self.session.grads += min(self.session.runs - before, len(rows) * (1 + central))
        values, ahead, behind = np.split(values, [len(centres), len(centres) + len(rows)])
        gradients[rows, :, columns] = (ahead - behind) / (ends[0] - ends[1]).sum(axis=1, keepdims=True)
        return values, gradients

    def _within(self, patch: _Patch, points: np.ndarray) -> np.ndarray:
        return (abs(points - patch.centre) <= self.steps.patch * patch.scales).all(axis=-1)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The values, as points × modes."""
        centres, scales = points.copy(), np.ones_like(points)
        with self.session.lock:
            reached = [(patch, self._within(patch, points)) for patch in self.patches]
            reached += [(quadratic.patch, quadratic.holds(points)) for quadratic in self._quadratics]
        for patch, near in reached:  # the latest comes last, and wins
            inside = near & ((points == patch.centre) | patch.known).all(axis=1)
            centres[inside], scales[inside] = patch.centre, patch.scales
        moved = (centres != points).any(axis=1)
        values = self._values(self._known(centres))
        if moved.any():
            values[moved] = self._planes(points[moved], centres[moved], scales[moved], False)[0]
        return values + self._second_order_terms(points, centres)[0]

    def _second_order_terms(self, points: np.ndarray, centres: np.ndarray) -> _Pair:
        """What the quadratics add to the values and gradients of the planes."""
        if not (quadratics := self._quadratics):
            return np.zeros(()), np.zeros(())
        turns = np.zeros((len(points), mode_count(self.modes), points.shape[1]))
        for patch, _, hessians in quadratics:
            for row in np.flatnonzero((centres == patch.centre).all(axis=1)):
                turns[row][:, patch.known] = hessians @ (points[row] - patch.centre)[patch.known]
        return (turns * np.nan_to_num(points - centres)[:, None]).sum(axis=2) / 2, turns

    def _planes(
        self, points: np.ndarray, centres: np.ndarray, scales: np.ndarray, moving: np.ndarray | bool
    ) -> _Pair:
        offsets = points - centres
        lengths, wanted = self.steps.gradient * scales, (offsets != 0) | moving
        values, gradients = self._linearise(centres, lengths, wanted, self.steps.central)
        rises = np.where(offsets[:, None] != 0, gradients * offsets[:, None], 0.0).sum(axis=2)
        return values + rises, gradients

    def _patched(self, points: np.ndarray, scales: np.ndarray, moving: np.ndarray) -> _Pair:
        """The centre and scales of each point's patch, which is new if it has none."""
        found = []
        with self.session.lock:
            for point, scale in zip(points, scales, strict=True):
                if quadratics := [quadratic for quadratic in self._quadratics if quadratic.holds(point)]:
                    found.append(quadratics[-1].patch)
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

    def gradients(self, points: np.ndarray, scales: np.ndarray, moving: np.ndarray) -> _Pair:
        """The values, and the gradients as points × modes × moving elements."""
        centres, own_scales = self._patched(points, scales, moving)
        values, gradients = self._planes(points, centres, own_scales, moving)
        known, run_at = moving | (points != centres), self._known(centres)
        for plane in map(Plane, run_at, own_scales, known, self._values(run_at), gradients):
            if self.noise.review(self._values, plane):
                return self.gradients(points, scales, moving)
        for point, centre, scale in zip(points, centres, own_scales, strict=True):
            if self._add_quadratic_if_caught(point, _Patch(centre, scale, moving)):
                return self.gradients(points, scales, moving)
        rises, turns = self._second_order_terms(points, centres)
        gradients = (gradients + turns)[..., moving]
        return values + rises, np.where(self.noise.drowned[:, None], np.nan, gradients)

    def _add_quadratic_if_caught(self, point: np.ndarray, patch: _Patch) -> bool:
        """Returns whether a new quadratic, or noise found on the way to one, has changed the answer."""
        (centre, scales, known), steps = patch, self.steps
        with self.session.lock:
            other = self.seams.caught(point, centre, _SEAM * steps.patch * scales)
        if other is None or (other != centre)[~known].any() or self.noise.drowned.any():
            return False
        pair = np.stack([centre, other])
        values, gradients = self._planes(pair, pair, np.stack([scales] * 2), known)
        gradients, move = (gradients * scales)[..., known], ((other - centre) / scales)[known]
        if not steps.joins(values, gradients, move):
            return False
        hessians = self.curvatures(centre[None], scales[None], known, known)[0]
        hessians = (hessians + np.swapaxes(hessians, 1, 2)) / 2
        if self.steps != steps:
            return True
        self.seams.tried.append(centre)
        if not steps.explains(hessians * np.outer(scales[known], scales[known]), gradients, move):
            return False
        self.seams.quadratics.append(_Quadratic(patch, steps, hessians))
        self.seams.answers.clear()
        return True

    def curvatures(
        self, points: np.ndarray, scales: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """The Hessians as points × modes × first × second elements, by differences of the gradients."""
        centres, scales = self._patched(points, scales, first)
        lengths, size = self.steps.curvature * scales, points.shape[1]
        moved = centres[:, None] + np.vstack([np.zeros(size), np.eye(size)[second]]) * lengths[:, None]
        each, wanted = (np.broadcast_to(a, moved.shape).reshape(-1, size) for a in (lengths[:, None], first))
        gradients = self._linearise(moved.reshape(-1, size), each, wanted, False)[1][..., first]
        gradients = gradients.reshape(*moved.shape[:2], *gradients.shape[1:])
        hessians = np.moveaxis((gradients[:, 1:] - gradients[:, :1]) / lengths[:, second, None, None], 1, -1)
        both, steps = first & second, self.steps
        if self.runner.job.gradient or not both.any():
            return hessians
        # Noise shows if the gradients over the long steps, less their curvature, differ from the usual ones.
        values, short = self._planes(centres, centres, scales, both)
        lag = (steps.curvature - steps.gradient * (not steps.central)) / 2 * scales[:, None, both]
        wider = np.zeros_like(short)
        wider[..., both] = gradients[:, 0][..., both[first]] - lag * hessians[..., both[first], both[second]]
        planes = map(Plane, self._known(centres), scales, [both] * len(centres), values, short)
        if any(map(self.noise.review_gradients, [self._values] * len(centres), planes, wider)):
            return self.curvatures(points, scales, first, second)
        return hessians
