"""The Gaussian process (Kriging) surrogate (Rasmussen and Williams, 2006).

Given values y, its mean at x is ``k(x)ᵀ K⁻¹ y`` and its variance is ``k(x, x) - k(x)ᵀ K⁻¹ k(x)``.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, TableLike
from rbdo_jax.model.failure_modes import Modes, as_output
from rbdo_jax.results.formatting import show
from rbdo_jax.results.provenance import HasOrigin, record
from rbdo_jax.surrogates import training_data
from rbdo_jax.surrogates.gp_training import Trained, train
from rbdo_jax.surrogates.training_data import Columns, Values, by_column, gathered
from rbdo_kernels.backend.dispatch import staged_jit
from rbdo_kernels.regression import kriging
from rbdo_kernels.tracing.pytree import Struct, T, is_traced, static


class GaussianProcess(Struct, HasOrigin):
    """A surrogate with its own error estimate. Make one with ``fit``, and use it as a limit state.

    Each mode has its own process: a blend of the squared exponential and Matérn 5/2 kernels with a length for
    each input, a quadratic trend, and noise if the data call for it. Inputs and values that span decades
    are put on a logarithmic scale. It is a pytree, and works under ``jit``, ``vmap`` and ``grad``.

    Examples:
        >>> import numpy as np, rbdo_jax as rb
        >>> loads = np.linspace(-4, 4, 12)
        >>> surrogate = rb.GaussianProcess.fit({"load": loads}, 10 - loads**2 / 3 - 2 * loads)
        >>> round(float(surrogate({"load": 3.0})), 3)
        1.0
    """

    _columns: Columns = static()
    _modes: Modes = static()
    _trained: Trained

    @classmethod
    def fit(cls, runs: TableLike, values: Values, *, gradients: TableLike | None = None) -> "GaussianProcess":
        """Fit the process to a table of runs by maximum likelihood. It warns if the result does not fit.

        Args:
            runs: A dict of columns, or a DataFrame, with a row for each run. Columns are named after
                the inputs or design variables. Their units do not matter, and rows may repeat.
            values: g for each run: an array, a dict of them by mode, or the names of columns of ``runs``.
            gradients: The derivatives of g, as columns by the same names; for named modes, a dict of those.
                NaN marks one that is not known. Values and derivatives together may number 5,000.
        """
        table = training_data.read_runs(runs, values)
        jacobians = None if gradients is None else training_data.read_gradients(gradients, table)
        process = cls(table.columns, table.modes, train(table, jacobians))
        options = {"runs": len(table.points), "gradients": gradients is not None}
        record(process, "GaussianProcess.fit", {}, options)
        training_data.warn_of_misfit("GaussianProcess", process._remark())
        return process

    def _remark(self) -> str:
        return training_data.misfit_remark(self._trained.loo_error, "loo_error")

    @property
    def loo_error(self) -> Any:
        """The root mean square leave-one-out error, divided by the standard deviation of the values."""
        return as_output(self._trained.loo_error, self._modes)

    @property
    def length_scales(self) -> dict[str, Array]:
        """How far each input must move to matter, in its own units; with a row for each of several modes."""
        knee, centre, spread = self._trained.inputs
        lengths = jnp.exp(self._trained.posteriors.hyper.lengths) * spread * jnp.cosh(centre / knee)
        return by_column(self._columns, lengths if self._modes else lengths[0])

    def __call__(self, x: TableLike, design: Design = None) -> Any:
        """The prediction at one point, or at all rows of a table."""
        (mean,) = _in_chunks(self, gathered(self._columns, x, design), with_std=False)
        return as_output(self._trained.outputs.unbent(mean), self._modes)

    def predict(self, x: TableLike, design: Design = None) -> tuple[Any, Any]:
        """The prediction and its standard deviation. A table is worked through in chunks."""
        scale, (mean, std) = self._trained.outputs, self._bent(gathered(self._columns, x, design))
        std = std * jnp.cosh(mean / scale.knee)
        return as_output(scale.unbent(mean), self._modes), as_output(std, self._modes)

    def _bent(self, points: Array | np.ndarray) -> tuple[Array, ...]:
        """The mean and standard deviation on the scale of ``Scale.bent``, which keeps the sign of g."""
        return _in_chunks(self, points, with_std=True)

    def _each_mode(self, kernel: Callable[[kriging.Posterior, Array, Array], T], points: Array) -> T:
        inputs, _, known, posteriors, _ = self._trained
        return jax.vmap(lambda posterior: kernel(posterior, known, inputs.applied(points)))(posteriors)

    def _mean(self, point: Array) -> Array:
        _, centre, spread = self._trained.outputs
        return self._each_mode(kriging.mean, point[None])[:, 0] * spread + centre

    def _mean_and_std(self, point: Array) -> tuple[Array, ...]:
        _, centre, spread = self._trained.outputs
        mean, std = self._each_mode(kriging.mean_and_std, point[None])
        return mean[:, 0] * spread + centre, std[:, 0] * spread

    def __repr__(self) -> str:
        names = ", ".join(column.name for column in self._columns)
        if is_traced(self) or not isinstance(self._trained.loo_error, jax.Array):
            return f"GaussianProcess({names})"
        parts = names, f"loo_error {show(self.loo_error)}", self._remark()
        return f"GaussianProcess({'; '.join(filter(None, parts))})"


@functools.partial(staged_jit, static_argnames=("with_std",))
def _in_chunks(process: GaussianProcess, points: Array, *, with_std: bool) -> tuple[Array, ...]:
    predict = process._mean_and_std if with_std else lambda point: (process._mean(point),)
    return training_data.map_points(predict, points, process._trained.posteriors.weights.size)
