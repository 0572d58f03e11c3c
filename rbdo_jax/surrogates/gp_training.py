"""Fitting Gaussian processes to a table: the scales of its columns, and the hyperparameters of each mode."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from rbdo_jax.aliases import Real
from rbdo_jax.checks import ModelError, namespace
from rbdo_jax.surrogates.training_data import A, Table, centre_and_spread
from rbdo_kernels.backend.control_flow import fetch
from rbdo_kernels.backend.threads import threaded_map
from rbdo_kernels.regression import kriging

MOST_OBSERVATIONS = 5000  # the covariance matrix then takes 200 MB
_MOST_TRAINED = 500  # observations from which the hyperparameters are fitted; each step costs their cube
_STRAIGHT = 1e9  # a knee this far beyond the data leaves them unchanged to rounding
_DECADES = 30.0  # values whose largest is this many times their small ones are also tried on a log scale
# A refit starts from the old optimum with this share of the steps. Every third one also starts afresh, in
# case that optimum is no longer the best.
_WARM_EFFORT, _FRESH_EVERY = 0.3, 3


class Scale(NamedTuple):
    """``knee * asinh(x / knee)`` keeps the sign, and is a logarithm beyond the knee. It is standardised."""

    knee: Real
    centre: Real
    spread: Real

    @classmethod
    def of(cls, values: np.ndarray, knee: Real) -> "Scale":
        return cls(knee, *centre_and_spread(knee * np.arcsinh(values / knee)))

    def applied(self, values: A) -> A:
        return (self.bent(values) - self.centre) / self.spread

    def bent(self, values: A) -> A:
        return self.knee * namespace(self, values).arcsinh(values / self.knee)

    def unbent(self, values: A) -> A:
        return self.knee * namespace(self, values).sinh(values / self.knee)

    def derivative(self, values: A) -> A:
        return 1 / (self.spread * namespace(self, values).hypot(1, values / self.knee))


class Trained(NamedTuple):
    """The posteriors and the outputs' scales have a leading axis of modes."""

    inputs: Scale
    outputs: Scale
    points: Array
    posteriors: kriging.Posterior
    loo_error: Array


_Attempt = tuple[float, Scale, kriging.Hyper, kriging.Observed]  # the loss comes first


def _no_knee(values: np.ndarray) -> np.ndarray:
    return _STRAIGHT * np.maximum(abs(values).max(axis=0), 1e-280)


def _input_knees(points: np.ndarray) -> np.ndarray:
    """A column of one sign goes on a log scale if that makes it far less skewed."""

    def skewness(columns: np.ndarray) -> np.ndarray:
        centre, spread = centre_and_spread(columns)
        return abs(np.mean(((columns - centre) / spread) ** 3, axis=0))

    sizes, one_sign = np.maximum(abs(points), 1e-300), abs(np.sign(points).sum(axis=0)) == len(points)
    wide = one_sign & (sizes.max(axis=0) / 10 > sizes.min(axis=0))
    bends = wide & (skewness(np.log(sizes)) < skewness(sizes) - 0.5)
    return np.where(bends, sizes.min(axis=0) / 4, _no_knee(points))


def _output_knees(values: np.ndarray) -> list[Real]:
    """The knees to try. Only the first runs count as small values, since later ones gather near g = 0."""
    small = np.quantile(abs(values[:12]), 0.2)
    spans_decades = abs(values).max() / _DECADES > small > 0
    return [_no_knee(values), np.float64(small)] if spans_decades else [_no_knee(values)]


def train(
    table: Table, grads: np.ndarray | None, capacity: int = 0, before: Trained | None = None, fits: int = 0
) -> Trained:
    """Fit a table, padded to ``capacity`` rows. ``before`` is the last of ``fits`` earlier fits, if any."""
    count, size = table.points.shape
    width = 1 if grads is None else 1 + size
    if count * width > MOST_OBSERVATIONS:
        raise ModelError(
            f"A Gaussian process takes at most {MOST_OBSERVATIONS:,} values and derivatives, but the table "
            f"has {count * width:,}. Use fewer runs, or PolynomialChaos."
        )
    inputs, rows = Scale.of(table.points, _input_knees(table.points)), np.arange(max(count, capacity)) % count
    points, most = inputs.applied(table.points)[rows], max(_MOST_TRAINED // width, 3)
    most = min(most, len(rows) // 2) if 2 * count <= len(rows) else most  # padding would slow every step
    some = np.linspace(0, count - 1, most).astype(int) if count > most else np.arange(len(rows))[:most]
    guesses = [kriging.Hyper.guess(size, rough) for rough in (False, True)]

    def attempt(mode: int, knee: Real, start: kriging.Hyper, effort: float) -> _Attempt:
        values = table.values[:, mode]
        scale = Scale.of(values, knee)
        outputs, stretch = scale.applied(values)[:, None], scale.derivative(values)[:, None]
        if grads is not None:
            outputs = np.hstack([outputs, grads[:, mode] * stretch / inputs.derivative(table.points)])
        live = np.isfinite(outputs[rows]) & (np.arange(len(rows)) < count)[:, None]
        data = kriging.Observed(points, np.where(live, outputs[rows], 0.0), live)
        subset = kriging.Observed(*(part[some] for part in data))
        hyper, loss = fetch(kriging.train(start, subset, np.float64(effort)))
        return loss - np.sum(subset.live * np.log(stretch[rows][some])), scale, hyper, data

    def one_mode(mode: int) -> tuple[Scale, kriging.Posterior]:
        knees = _output_knees(table.values[:, mode])
        starts = [(knee, guess, 1.0) for knee in knees for guess in guesses]
        if before is not None:
            old = before.outputs.knee, before.posteriors.hyper
            knee, hyper = jax.tree.map(lambda leaf: np.asarray(leaf)[mode], old)
            fresh = starts[fits // _FRESH_EVERY % 2 :: 2] if fits % _FRESH_EVERY == 0 else []
            starts = [(knee, hyper, _WARM_EFFORT), *fresh]
        _, scale, hyper, data = min((attempt(mode, *start) for start in starts), key=lambda end: end[0])
        return scale, fetch(kriging.condition(hyper, data))

    each = threaded_map(one_mode, range(table.values.shape[1]))
    outputs, posteriors = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    errors = posteriors.left_out[:, :count].T / outputs.derivative(table.values)
    errors = errors / centre_and_spread(table.values)[1]
    return jax.device_put(Trained(inputs, outputs, points, posteriors, np.sqrt(np.mean(errors**2, axis=0))))
