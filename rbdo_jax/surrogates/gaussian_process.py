"""The Gaussian process as a limit state."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbdo_jax.core.modes import Modes, as_output
from rbdo_jax.core.result import show
from rbdo_jax.probability.checks import ModelError
from rbdo_jax.surrogates.tables import (
    Columns,
    Table,
    by_column,
    centre_and_spread,
    gathered,
    read_gradients,
    read_runs,
)
from rbdo_kernels import kriging
from rbdo_kernels.dispatch import staged_jit, threaded_map
from rbdo_kernels.flow import fetch
from rbdo_kernels.pytree import Struct, static

MOST_OBSERVATIONS = 5000
# The hyperparameters are learnt from at most this many, since each step of that costs their cube.
_MOST_TRAINED = 500
_CHUNK_NUMBERS = 2**17


class GaussianProcess(Struct):
    """A surrogate with its own error estimate. Make one with ``fit``, and use it as a limit state.

    Each mode has its own process: a blend of the squared exponential and Matérn 5/2 kernels with a length for
    each input, a quadratic trend, and noise if the data call for it. It is a pytree, and works under ``jit``,
    ``vmap`` and ``grad``.

    >>> import numpy as np, rbdo_jax as rb
    >>> loads = np.linspace(-4, 4, 12)
    >>> surrogate = rb.GaussianProcess.fit({"load": loads}, 10 - loads**2 / 3 - 2 * loads)
    >>> round(float(surrogate({"load": 3.0})), 3)
    1.0
    """

    _columns: Columns = static()
    _modes: Modes = static()
    _centre: Array
    _spread: Array
    _offset: Array
    _unit: Array
    _points: Array
    _posteriors: kriging.Posterior
    _loo_error: Array

    @classmethod
    def fit(cls, runs: Any, values: Any, *, gradients: Any = None) -> "GaussianProcess":
        """Learn from a table of runs, by maximum likelihood with optax.

        Args:
            runs: A dict of columns, or a DataFrame, with a row for each run. Columns are named after the inputs
                or design variables. Their units do not matter, and rows may repeat.
            values: g for each run: an array, a dict of them by mode, or the names of columns of ``runs``.
            gradients: The slopes of g, as columns by the same names; for named modes, a dict of those. NaN
                marks one that is not known. Values and slopes together may number 5,000.
        """
        table = read_runs(runs, values)
        return fitted(table, None if gradients is None else read_gradients(gradients, table))

    @property
    def loo_error(self) -> Any:
        """The root mean square error at each run when that run is left out, over the values' scatter."""
        return as_output(self._loo_error, self._modes)

    @property
    def length_scales(self) -> dict[str, Any]:
        """How far each input must move to matter, in its own units; with a row for each of several modes."""
        lengths = jnp.exp(self._posteriors.hyper.lengths) * self._spread
        return by_column(self._columns, lengths if self._modes else lengths[0])

    def __call__(self, x: Any, design: Any = None) -> Any:
        """The prediction at one point, or at all rows of a table."""
        return as_output(_in_chunks(self, gathered(self._columns, x, design), with_std=False), self._modes)

    def predict(self, x: Any, design: Any = None) -> tuple[Any, Any]:
        """The prediction and its standard deviation. A table is worked through in chunks."""
        mean, std = self._predicted(gathered(self._columns, x, design))
        return as_output(mean, self._modes), as_output(std, self._modes)

    def _predicted(self, points: Any) -> tuple[Array, Array]:
        return _in_chunks(self, points, with_std=True)

    def _each_mode(self, kernel: Callable[..., Any], points: Array) -> Any:
        scaled = (points - self._centre) / self._spread
        return jax.vmap(lambda posterior: kernel(posterior, self._points, scaled))(self._posteriors)

    def _at(self, point: Array, with_std: bool) -> Any:
        if not with_std:
            return self._offset + self._unit * self._each_mode(kriging.mean, point[None])[:, 0]
        mean, std = self._each_mode(kriging.mean_and_std, point[None])
        return self._offset + self._unit * mean[:, 0], self._unit * std[:, 0]

    def __repr__(self) -> str:
        names = ", ".join(column.name for column in self._columns)
        known = isinstance(self._loo_error, jax.Array) and not isinstance(self._loo_error, jax.core.Tracer)
        return f"GaussianProcess({names}{f'; loo_error {show(self.loo_error)}' if known else ''})"


@functools.partial(staged_jit, static_argnames=("with_std",))
def _in_chunks(process: GaussianProcess, points: Array, *, with_std: bool) -> Any:
    one = functools.partial(process._at, with_std=with_std)
    if points.ndim == 1:
        return one(points)
    chunk = max(_CHUNK_NUMBERS // process._posteriors.weights.size, 16)
    rows = lax.map(one, points.reshape(-1, points.shape[-1]), batch_size=chunk)
    return jax.tree.map(lambda leaf: leaf.reshape(*points.shape[:-1], leaf.shape[-1]), rows)


def fitted(
    table: Table, slopes: np.ndarray | None, capacity: int = 0, before: GaussianProcess | None = None
) -> GaussianProcess:
    """The process for a table that is padded to ``capacity`` rows. Training goes on from ``before``."""
    (count, size), modes = table.points.shape, table.values.shape[1]
    (centre, spread), (offset, unit) = centre_and_spread(table.points), centre_and_spread(table.values)
    outputs = ((table.values - offset) / unit)[..., None]
    if slopes is not None:
        outputs = np.concatenate([outputs, slopes * spread / unit[:, None]], axis=2)
    if count * outputs.shape[2] > MOST_OBSERVATIONS:
        raise ModelError(
            f"A Gaussian process takes at most {MOST_OBSERVATIONS:,} values and slopes, but the table has "
            f"{count * outputs.shape[2]:,}. Use fewer runs, or PolynomialChaos."
        )
    rows = np.arange(max(count, capacity)) % count
    live = np.isfinite(outputs[rows]) & (np.arange(len(rows)) < count)[:, None, None]
    points, outputs = ((table.points - centre) / spread)[rows], np.where(live, outputs[rows], 0.0)
    data = [kriging.Observed(points, outputs[:, mode], live[:, mode]) for mode in range(modes)]

    most = max(_MOST_TRAINED // outputs.shape[2], 3)
    some = np.linspace(0, count - 1, most).astype(int) if count > most else slice(most)
    guesses = [kriging.Hyper.guess(size, rough) for rough in (False, True)]

    def posterior(mode: int) -> kriging.Posterior:
        starts: Sequence[kriging.Hyper] = guesses
        if before is not None:
            starts = [
                jax.tree.map(lambda leaf: np.asarray(leaf)[mode], before._posteriors.hyper),
                guesses[count % 2],
            ]
        subset = kriging.Observed(*(part[some] for part in data[mode]))
        ends = [fetch(kriging.train(start, subset)) for start in starts]
        return fetch(kriging.condition(min(ends, key=lambda end: end[1])[0], data[mode]))

    posteriors = jax.tree.map(lambda *leaves: np.stack(leaves), *threaded_map(posterior, range(modes)))
    error = np.sqrt(np.mean(posteriors.left_out[:, :count] ** 2, axis=1))
    numbers = jax.device_put((centre, spread, offset, unit, points, posteriors, error))
    return GaussianProcess(table.columns, table.modes, *numbers)
