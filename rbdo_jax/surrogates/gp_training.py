"""Fitting Gaussian processes to a table: the scales of its columns, and the hyperparameters of each mode."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rbdo_jax.checks import ModelError, namespace
from rbdo_jax.surrogates.training_data import Table, centre_and_spread
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.threads import threaded_map
from rbdo_kernels.regression import kriging

MOST_OBSERVATIONS = 5000
# The hyperparameters are learnt from at most this many, since each step of that costs their cube.
_MOST_TRAINED = 500
# A knee this far beyond the data leaves it straight to rounding.
_STRAIGHT = 1e9
_DECADES = 30.0
_WARM_EFFORT, _FRESH_EVERY = 0.3, 3


class Scale(NamedTuple):
    """``knee * asinh(x / knee)`` keeps the sign, and is a logarithm beyond the knee. It is standardised."""

    knee: Any
    centre: Any
    spread: Any

    @classmethod
    def of(cls, values: np.ndarray, knee: Any) -> "Scale":
        return cls(knee, *centre_and_spread(cls(knee, 0.0, 1.0).bent(values)))

    def applied(self, values: Any) -> Any:
        return (self.bent(values) - self.centre) / self.spread

    def bent(self, values: Any) -> Any:
        return self.knee * namespace(self, values).arcsinh(values / self.knee)

    def unbent(self, values: Any) -> Any:
        return self.knee * namespace(self, values).sinh(values / self.knee)

    def slope(self, values: Any) -> Any:
        return 1 / (self.spread * namespace(self, values).hypot(1, values / self.knee))


class Trained(NamedTuple):
    """The posteriors and the outputs' scales have a leading axis of modes."""

    inputs: Scale
    outputs: Scale
    points: Any
    posteriors: kriging.Posterior
    loo_error: Any


def _no_knee(values: np.ndarray) -> np.ndarray:
    return _STRAIGHT * np.maximum(abs(values).max(axis=0), 1e-280)


def _input_knees(points: np.ndarray) -> np.ndarray:
    """A column of one sign is bent if its logarithm is far more symmetric."""

    def lopsidedness(columns: np.ndarray) -> np.ndarray:
        centre, spread = centre_and_spread(columns)
        return abs(np.mean(((columns - centre) / spread) ** 3, axis=0))

    sizes, one_sign = np.maximum(abs(points), 1e-300), abs(np.sign(points).sum(axis=0)) == len(points)
    wide = one_sign & (sizes.max(axis=0) / 10 > sizes.min(axis=0))
    bends = wide & (lopsidedness(np.log(sizes)) < lopsidedness(sizes) - 0.5)
    return np.where(bends, sizes.min(axis=0) / 4, _no_knee(points))


def _output_knees(values: np.ndarray) -> list[Any]:
    """None, and one among the small values if the first runs span decades. Later ones may gather near 0."""
    small = np.quantile(abs(values[:12]), 0.2)
    return [_no_knee(values), *[small] * bool(abs(values).max() / _DECADES > small > 0)]


def train(
    table: Table, slopes: np.ndarray | None, capacity: int = 0, before: Trained | None = None, fits: int = 0
) -> Trained:
    """For a table padded to ``capacity`` rows. It goes on from ``before``, the last of so many ``fits``."""
    count, size = table.points.shape
    width = 1 if slopes is None else 1 + size
    if count * width > MOST_OBSERVATIONS:
        raise ModelError(
            f"A Gaussian process takes at most {MOST_OBSERVATIONS:,} values and slopes, but the table has "
            f"{count * width:,}. Use fewer runs, or PolynomialChaos."
        )
    inputs, rows = Scale.of(table.points, _input_knees(table.points)), np.arange(max(count, capacity)) % count
    points, most = inputs.applied(table.points)[rows], max(_MOST_TRAINED // width, 3)
    most = min(most, len(rows) // 2) if 2 * count <= len(rows) else most  # padding would slow every step
    some = np.linspace(0, count - 1, most).astype(int) if count > most else np.arange(len(rows))[:most]
    guesses = [kriging.Hyper.guess(size, rough) for rough in (False, True)]

    def attempt(mode: int, knee: Any, start: kriging.Hyper, effort: float) -> tuple[Any, ...]:
        values = table.values[:, mode]
        scale = Scale.of(values, knee)
        outputs, stretch = scale.applied(values)[:, None], scale.slope(values)[:, None]
        if slopes is not None:
            outputs = np.hstack([outputs, slopes[:, mode] * stretch / inputs.slope(table.points)])
        live = np.isfinite(outputs[rows]) & (np.arange(len(rows)) < count)[:, None]
        data = kriging.Observed(points, np.where(live, outputs[rows], 0.0), live)
        subset = kriging.Observed(*(part[some] for part in data))
        hyper, loss = fetch(kriging.train(start, subset, np.float64(effort)))
        return loss - np.sum(subset.live * np.log(stretch[rows][some])), scale, hyper, data

    def one_mode(mode: int) -> tuple[Scale, kriging.Posterior]:
        knees = _output_knees(table.values[:, mode])
        starts = [(knee, guess, 1.0) for knee in knees for guess in guesses]
        if (
            before is not None
        ):  # with fresh starts now and then, in case the old optimum is no longer the best
            old = jax.tree.map(
                lambda leaf: np.asarray(leaf)[mode], (before.outputs.knee, before.posteriors.hyper)
            )
            fresh = starts[fits // _FRESH_EVERY % 2 :: 2] if fits % _FRESH_EVERY == 0 else []
            starts = [(old[0], old[1], _WARM_EFFORT), *fresh]
        _, scale, hyper, data = min((attempt(mode, *start) for start in starts), key=lambda end: end[0])
        return scale, fetch(kriging.condition(hyper, data))

    each = threaded_map(one_mode, range(table.values.shape[1]))
    outputs, posteriors = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    errors = (
        posteriors.left_out[:, :count].T / outputs.slope(table.values) / centre_and_spread(table.values)[1]
    )
    return jax.device_put(Trained(inputs, outputs, points, posteriors, np.sqrt(np.mean(errors**2, axis=0))))
