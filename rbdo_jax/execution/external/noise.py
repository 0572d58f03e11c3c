"""An external solver's noise, and the finite-difference steps that suit it.

For a noise ε, as a share of the standard deviation of g, the step in standard deviations is 3 ε^(1/2) for
gradients and 2 ε^(1/4) for curvatures. The runs that an analysis makes anyway show whether values and
gradients agree. Only if they do not, or if a derivative is exactly zero, are runs spent on measuring ε, as
the scatter of g about a cubic along a short line (after Moré and Wild, 2011).
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# At the most noise, the step is 0.3 standard deviations. At the least, it is the shortest step, 1e-5.
MOST_NOISE, _LEAST_NOISE, _SMALLEST_PATCH = 0.01, 1e-10 / 9, 1e-4
# These cap the memory, and the runs that one analysis spends on measuring noise.
_REMEMBERED, _MOST_CHANGES, _MOST_FRUITLESS, _MOST_PATTERNS = 16, 8, 4, 8
# Distances are in standard deviations. The line is uneven, so that it cannot keep step with a rounding.
_LINE = 2e-3 * np.array([0.0, 0.83, 2.11, 2.94, 4.19, 4.87, 6.07])
# Noise is not measured twice within the first distance, and gradients are compared within the second.
_SAME_PLACE, _NEIGHBOURS = 0.3, 1.5
_TINY_STEP = 1e-7  # it changes a smooth g, but not a rounded one
# A gradient that changes by more than this many times its norm, per standard deviation, has a kink.
_SHARPEST = 100.0

# From rows of points to rows of the modes' values.
Evaluate = Callable[[np.ndarray], np.ndarray]


class Steps(NamedTuple):
    """The steps for gradients and curvatures, and the reach of a tangent plane, in standard deviations."""

    gradient: float
    curvature: float
    patch: float
    central: bool

    @classmethod
    def for_noise(cls, noise: float) -> "Steps":
        """Noise moves a design point by about ``β noise / step``, which must stay within the patch."""
        step = max(3 * noise**0.5, 1e-5)
        curvature = float(np.clip(2 * noise**0.25, 1e-3, 0.4))
        return cls(step, curvature, max(2 * step, _SMALLEST_PATCH), noise > 1e-8)

    @property
    def noise(self) -> float:
        return max((self.gradient / 3) ** 2, _LEAST_NOISE)

    def joins(self, values: np.ndarray, gradients: np.ndarray, move: np.ndarray) -> bool:
        """Whether no jump or kink parts two planes that are ``move`` standard deviations apart."""
        length, norms = np.linalg.norm(move), np.linalg.norm(gradients[0], axis=1)
        changes = np.linalg.norm(gradients[1] - gradients[0], axis=1)
        gaps = abs(values[1] - values[0] - gradients.mean(axis=0) @ move)
        level = gaps <= (4 * self.gradient * norms + changes) * max(length, self.patch)
        return bool((level & (changes <= _SHARPEST * length * norms)).all())

    def explains(self, hessians: np.ndarray, gradients: np.ndarray, move: np.ndarray) -> bool:
        """Whether the Hessians give the change of gradient between two planes. Across a kink they do not."""
        changes = gradients[1] - gradients[0]
        errors, sizes, norms = np.linalg.norm([hessians @ move - changes, changes, gradients[0]], axis=2)
        return bool((errors <= sizes / 4 + 2 * self.gradient * norms).all())


class Plane(NamedTuple):
    """The modes' values at a point, and their gradients in the ``known`` elements."""

    centre: np.ndarray
    scales: np.ndarray
    known: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def direction(self, elements: np.ndarray) -> np.ndarray:
        """Less than one scale in each element, which keeps an input within its range."""
        weights = 0.9 - 0.4 * (np.arange(len(elements)) * 0.618034 % 1)
        return weights * self.scales * elements


def _scatter(run: Evaluate, plane: Plane) -> np.ndarray:
    """Each mode's scatter about a cubic along a short line."""
    move = plane.direction(plane.known)
    values = run(plane.centre + np.concatenate([_LINE, -_LINE])[:, None] * move) - plane.values
    rough = np.linalg.svd(np.vander(_LINE / _LINE[-1], 4))[0][:, 4:].T
    sides = np.sqrt(np.mean((rough @ values.reshape(2, len(_LINE), -1)) ** 2, axis=1))
    # Noise is on both sides of the point. A kink or a jump is on one.
    least, most = sides.min(axis=0), sides.max(axis=0)
    return np.where(most > 10 * least, least, np.hypot(least, most) / 2**0.5)


def _rounding(run: Evaluate, plane: Plane, flat: np.ndarray, modes: np.ndarray, steps: Steps) -> np.ndarray:
    """Each mode's noise if it is a staircase in the ``flat`` elements, as it is with few printed digits."""
    move, step = plane.direction(flat), steps.gradient

    def rise(length: float) -> np.ndarray:
        return np.nan_to_num(run((plane.centre + length * move)[None])[0] - plane.values)

    far = rise(1.0)
    # An input that is unused changes nothing. One that only starts to matter farther on has a gradient.
    stairs = modes & (abs(far) > 1e-9 * abs(plane.values))
    stairs = stairs & (rise(1 + _TINY_STEP) == far) if stairs.any() else stairs
    first = rise(step) if stairs.any() else np.zeros_like(far)
    # A central difference is also zero at the bottom of a bowl. Forward ones that are each too short for a
    # stair may climb one together.
    stairs &= (first == 0) | (not steps.central)
    while (stairs & (first == 0)).any():
        step = min(3 * step, 1.0)
        first = np.where(first == 0, rise(step), first)
    if (stairs & (first == far)).any():  # one stair alone is a jump
        stairs &= (first != far) | (rise(-1.0) != 0)
    return np.where(stairs, abs(first) / 12**0.5, 0.0)


class Noise:
    """What one analysis has learnt of a solver. The steps never fall below the ``declared`` ones."""

    def __init__(self, declared: Steps, modes: int, size: int) -> None:
        self.declared = self.steps = declared
        self._sizes = np.zeros(modes)  # in the units of g
        self._gradients = np.zeros((modes, size))  # the latest, per standard deviation
        self._explained = np.zeros((modes, size), bool)  # zero derivatives that have been looked into
        self._planes: deque[Plane] = deque(maxlen=_REMEMBERED)
        self._measured: list[np.ndarray] = []
        self._changes = self._fruitless = 0

    @property
    def _norms(self) -> np.ndarray:
        return np.linalg.norm(self._gradients, axis=1)

    @property
    def drowned(self) -> np.ndarray:
        """The modes whose noise is too great for any step."""
        return self._sizes > max(1.2 * MOST_NOISE, 3 * self.declared.noise) * self._norms

    def review(self, run: Evaluate, plane: Plane) -> bool:
        """Take in a gradient. Returns whether the steps have changed, so that it must be taken again."""
        usable = plane.known & np.isfinite(plane.gradients)
        self._gradients = np.where(usable, plane.gradients * plane.scales, self._gradients)
        flat = usable & (plane.gradients == 0) & ~self._explained
        for pattern in np.unique(flat[flat.any(axis=1)], axis=0)[:_MOST_PATTERNS]:
            modes = (flat == pattern).all(axis=1)
            found = _rounding(run, plane, pattern, modes, self.steps)
            self._explained[modes & (found <= self._sizes)] |= pattern
            self._sizes = np.maximum(self._sizes, found)
        if self._adapt():
            return True
        suspect = self._contradicts_a_neighbour(plane)
        if not any(np.array_equal(plane.centre, other.centre) for other in self._planes.copy()):
            self._planes.append(plane)
        return suspect and self._measure(run, plane)

    def review_gradients(self, run: Evaluate, plane: Plane, wider: np.ndarray) -> bool:
        """Like ``review``, for a second estimate of a plane's gradients, from the steps for curvatures."""
        errors = np.linalg.norm(np.where(plane.known, (wider - plane.gradients) * plane.scales, 0.0), axis=1)
        allowed = 5e-5 + 2 * self.steps.gradient + self.steps.curvature**2
        return bool((errors > allowed * self._norms).any()) and self._measure(run, plane)

    def _contradicts_a_neighbour(self, plane: Plane) -> bool:
        """By the trapezoid rule, two gradients give the rise between their points."""
        for other in self._planes.copy():  # searches in other threads may add to them
            move = plane.centre - other.centre
            length = float(np.linalg.norm(move / plane.scales))
            if 0 < length < _NEIGHBOURS and not move[~(plane.known & other.known)].any():
                errors = abs(plane.values - other.values - (plane.gradients + other.gradients) @ move / 2)
                allowed = 2 * self.steps.gradient + min(length**2, 0.25)
                if (errors > allowed * length * self._norms + 1e-14 * abs(plane.values)).any():
                    return True
        return False

    def _measure(self, run: Evaluate, plane: Plane) -> bool:
        distances = (np.linalg.norm((plane.centre - centre) / plane.scales) for centre in self._measured)
        if self._fruitless >= _MOST_FRUITLESS or min(distances, default=np.inf) < _SAME_PLACE:
            return False
        self._measured.append(plane.centre)
        self._sizes = np.fmax(self._sizes, _scatter(run, plane))
        changed = self._adapt()
        self._fruitless += not changed
        return changed

    def _adapt(self) -> bool:
        """Noisy gradients overstate the standard deviation of g, so this may take a second round."""
        shares = self._sizes / np.maximum(self._norms, 1e-300)
        noise = float(np.clip(shares.max(), self.declared.noise, MOST_NOISE))
        if self._changes >= _MOST_CHANGES or 1 / 4 < noise / self.steps.noise < 4:
            return False
        self.steps, self._changes = Steps.for_noise(noise), self._changes + 1
        self._planes.clear()
        return True
