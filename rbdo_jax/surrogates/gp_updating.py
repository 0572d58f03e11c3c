"""A Gaussian process that is fitted again after each batch of limit-state calls."""

from collections import deque

import jax
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, Inputs
from rbdo_jax.checks import count, require
from rbdo_jax.model.failure_modes import ModeName, Modes, NamedRow, as_output
from rbdo_jax.model.model import Model
from rbdo_jax.model.user_function import Callback
from rbdo_jax.surrogates.gaussian_process import GaussianProcess
from rbdo_jax.surrogates.gp_training import MOST_OBSERVATIONS, train
from rbdo_jax.surrogates.training_data import Columns, Table, gathered
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.tracing.pytree import Struct

# Arrays are padded to a doubling of these many runs, without and with gradients, so that few sizes compile.
_FIRST_CAPACITY = {False: 96, True: 32}
# ``caution`` follows this many recent runs, and has a limit so that one outlier cannot use up the budget.
_REMEMBERED, _MOST_CAUTION = 6, 10.0
MOST_INPUTS, _DEFAULT_CALLS = 100, 300  # both bound the time of a fit, which is repeated for each batch

_Output = Array | NamedRow | dict[ModeName, Array]


def read_budget(max_calls: int | None, numbers: int = 1) -> int:
    """The checked ``max_calls``, for runs that each give so many numbers for a mode."""
    limit = MOST_OBSERVATIONS // numbers
    most = count(min(_DEFAULT_CALLS, limit) if max_calls is None else max_calls, "max_calls")
    return int(require(most, 3 <= most <= limit, f"max_calls must be from 3 to {limit:,} for this model"))


class Learner:
    """``u`` holds the runs in standard normal space. ``undefined`` is the first run that gave NaN."""

    process: GaussianProcess

    def __init__(self, columns: Columns, modes: Modes, nan_rule: float) -> None:
        self.columns, self.modes, self.nan_rule = columns, modes, nan_rule
        self.batches: list[tuple[np.ndarray, ...]] = []
        self.undefined: np.ndarray | None = None
        self._surprises: deque[float] = deque(maxlen=_REMEMBERED)

    def _stacked(self, part: int) -> np.ndarray:
        return np.concatenate([batch[part] for batch in self.batches])

    u = property(lambda self: self._stacked(0))
    points = property(lambda self: self._stacked(1))
    values = property(lambda self: self._stacked(2))

    def __len__(self) -> int:
        return sum(len(batch[0]) for batch in self.batches)

    @property
    def caution(self) -> float:
        """The factor by which recent runs near the surface missed by more than the process expected."""
        return float(np.clip(np.sqrt(np.mean(np.square(self._surprises or [1]))), 1, _MOST_CAUTION))

    def add(self, u: np.ndarray, points: np.ndarray, values: np.ndarray, grads: np.ndarray | None) -> None:
        """Take in runs, and fit again unless NaN makes that meaningless."""
        is_first = not self.batches
        self.batches.append((u, points, values) if grads is None else (u, points, values, grads))
        if np.isnan(values).any() and np.isnan(self.nan_rule):
            self.undefined = points[np.argmax(np.isnan(values).any(axis=1))]
            return
        if not is_first:
            self._note_surprises(points, values)
        known = np.where(np.isnan(self.values), self.nan_rule, self.values)
        # A process cannot fit infinity, so it gets a typical value of the same sign.
        sizes = [abs(column[np.isfinite(column)]) for column in known.T]
        typical = [np.median(size) if size.size else 1 for size in sizes]
        known = np.where(np.isinf(known), np.sign(known) * typical, known)
        table = Table(self.columns, self.modes, self.points, known)
        capacity = _FIRST_CAPACITY[grads is not None]
        capacity <<= max(0, int(np.ceil(np.log2(len(self) / capacity))))
        before = None if is_first else self.process._trained
        all_grads = None if grads is None else self._stacked(3)
        trained = train(table, all_grads, capacity, before, len(self.batches))
        self.process = GaussianProcess(self.columns, self.modes, trained)

    def _note_surprises(self, points: np.ndarray, values: np.ndarray) -> None:
        for point, value in zip(points, fetch(self.process._trained.outputs).bent(values), strict=True):
            mean, std = map(np.asarray, self.process._bent(point))
            near, wrong_sign = abs(mean) < 3 * self.caution * std, (mean > 0) != (value > 0)
            matters = np.isfinite(value) & (near | wrong_sign)
            if matters.any():
                self._surprises.append(np.sqrt(np.mean(((value - mean) / std)[matters] ** 2)))

    def stand_in(self, model: Model, shift: np.ndarray | None = None) -> Model:
        """The model with the process as its limit state, less any ``shift`` in standard deviations."""
        return model._replace(_limit_state=Callback(_StandIn(self.process, shift)), _ticket=None)


class _StandIn(Struct):
    """The process as a limit-state function, on its bent scale. The modes are one array, to compile once."""

    process: GaussianProcess
    shift: np.ndarray | None

    def __call__(self, x: Inputs, design: Design = None) -> _Output:
        modes, point = self.process._modes, gathered(self.process._columns, x, design)
        if self.shift is None:
            row = self.process._mean(point)
        else:
            mean, std = self.process._mean_and_std(point)
            row = mean - self.shift * std
        return NamedRow(modes, row) if isinstance(modes, tuple) else as_output(row, modes)

    def _mode_alone(self, index: Array, x: Inputs, design: Design) -> _Output:
        """Each mode has a process of its own, so one of them costs only its share."""
        trained = self.process._trained
        if self.shift is None:  # the mean needs no whitener, whose size would shrink the samplers' blocks
            trained = trained._replace(posteriors=trained.posteriors._replace(whitener=None))
        by_mode = trained.outputs, trained.posteriors
        outputs, posteriors = jax.tree.map(lambda leaf: leaf[index][None], by_mode)
        trained = trained._replace(outputs=outputs, posteriors=posteriors)
        return self._replace(process=self.process._replace(_trained=trained, _modes=None))(x, design)
