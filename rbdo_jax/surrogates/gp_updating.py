"""A Gaussian process that grows with each batch of runs."""

from collections import deque
from typing import Any

import jax
import numpy as np

from rbdo_jax.checks import count, require
from rbdo_jax.model.failure_modes import Modes, NamedRow, as_output
from rbdo_jax.model.model import Model
from rbdo_jax.model.user_function import Callback
from rbdo_jax.surrogates.gaussian_process import GaussianProcess
from rbdo_jax.surrogates.gp_training import MOST_OBSERVATIONS, train
from rbdo_jax.surrogates.training_data import Columns, Table, gathered
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.tracing.pytree import Struct

# Arrays are padded to a doubling of these many runs, without and with slopes, so that few sizes compile.
_FIRST_CAPACITY = {False: 96, True: 32}
_REMEMBERED, _MOST_CAUTION = 6, 10.0
MOST_INPUTS, _DEFAULT_CALLS = 100, 300


def read_budget(max_calls: Any, numbers: int = 1) -> int:
    """The checked ``max_calls``, for runs that each give so many numbers for a mode."""
    limit = MOST_OBSERVATIONS // numbers
    most = count(min(_DEFAULT_CALLS, limit) if max_calls is None else max_calls, "max_calls")
    return int(require(most, 3 <= most <= limit, f"max_calls must be from 3 to {limit:,} for this model"))


class Learner:
    """``scores`` are the runs in standard normal space. ``undefined`` is the first run that gave NaN."""

    process: GaussianProcess

    def __init__(self, columns: Columns, modes: Modes, nan_rule: float) -> None:
        self.columns, self.modes, self.nan_rule = columns, modes, nan_rule
        self.batches: list[tuple[Any, ...]] = []
        self.undefined: np.ndarray | None = None
        self._surprises: deque[float] = deque(maxlen=_REMEMBERED)

    def _stacked(self, part: int) -> np.ndarray:
        return np.concatenate([batch[part] for batch in self.batches])

    scores = property(lambda self: self._stacked(0))
    points = property(lambda self: self._stacked(1))
    values = property(lambda self: self._stacked(2))

    def __len__(self) -> int:
        return sum(len(batch[0]) for batch in self.batches)

    @property
    def caution(self) -> float:
        """The factor by which recent runs near the surface missed by more than the process expected."""
        return float(np.clip(np.sqrt(np.mean(np.square(self._surprises or [1]))), 1, _MOST_CAUTION))

    def add(
        self, scores: np.ndarray, points: np.ndarray, values: np.ndarray, slopes: np.ndarray | None
    ) -> None:
        """Take in runs, and fit again unless NaN makes that meaningless."""
        is_first = not self.batches
        self.batches.append((scores, points, values, slopes))
        if np.isnan(values).any() and np.isnan(self.nan_rule):
            self.undefined = points[np.argmax(np.isnan(values).any(axis=1))]
            return
        if not is_first:
            self._note_surprises(points, values)
        known = np.where(np.isnan(self.values), self.nan_rule, self.values)
        # A process cannot fit infinity, so it gets a typical value of the same sign.
        typical = [
            np.median(abs(column[np.isfinite(column)])) if np.isfinite(column).any() else 1
            for column in known.T
        ]
        table = Table(
            self.columns, self.modes, self.points, np.where(np.isinf(known), np.sign(known) * typical, known)
        )
        capacity = _FIRST_CAPACITY[slopes is not None]
        capacity <<= max(0, int(np.ceil(np.log2(len(self) / capacity))))
        all_slopes, before = (
            None if slopes is None else self._stacked(3),
            None if is_first else self.process._trained,
        )
        trained = train(table, all_slopes, capacity, before, len(self.batches))
        self.process = GaussianProcess(self.columns, self.modes, trained)

    def _note_surprises(self, points: np.ndarray, values: np.ndarray) -> None:
        for point, value in zip(points, fetch(self.process._trained.outputs).bent(values), strict=True):
            mean, std = map(np.asarray, self.process._bent(point))
            matters = np.isfinite(value) & (
                (abs(mean) < 3 * self.caution * std) | ((mean > 0) != (value > 0))
            )
            if matters.any():
                self._surprises.append(np.sqrt(np.mean(((value - mean) / std)[matters] ** 2)))

    def stand_in(self, model: Model, shift: Any = None) -> Model:
        """The model with the process as its limit state, less any ``shift`` in standard deviations."""
        return model._replace(_limit_state=Callback(_StandIn(self.process, shift)), _ticket=None)


class _StandIn(Struct):
    """It stays on the process's own scale, and its modes are one row, which compiles once."""

    process: GaussianProcess
    shift: Any

    def __call__(self, x: Any, design: Any = None) -> Any:
        modes, point = self.process._modes, gathered(self.process._columns, x, design)
        if self.shift is None:
            row = self.process._at(point, with_std=False)
        else:
            mean, std = self.process._at(point, with_std=True)
            row = mean - self.shift * std
        return NamedRow(modes, row) if isinstance(modes, tuple) else as_output(row, modes)

    def _mode_alone(self, index: Any, x: Any, design: Any) -> Any:
        """Each mode has a process of its own, so one of them costs only its share."""
        trained = self.process._trained
        if self.shift is None:  # the mean needs no whitener, whose size would shrink the samplers' blocks
            trained = trained._replace(posteriors=trained.posteriors._replace(whitener=None))
        outputs, posteriors = jax.tree.map(
            lambda leaf: leaf[index][None], (trained.outputs, trained.posteriors)
        )
        own = self.process._replace(
            _trained=trained._replace(outputs=outputs, posteriors=posteriors), _modes=None
        )
        return self._replace(process=own)(x, design)
