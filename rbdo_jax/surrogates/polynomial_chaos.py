"""Sparse polynomial chaos: ``g(x) ≈ Σ c_k Ψ_k(x)``, with orthonormal Ψ_k (Sudret, 2008)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design, TableLike
from rbdo_jax.checks import ModelError, count, require
from rbdo_jax.evaluation.standard_space import read_design
from rbdo_jax.model.failure_modes import ModeName, Modes, as_output
from rbdo_jax.model.model import InputSpec, Model
from rbdo_jax.results.formatting import show
from rbdo_jax.results.provenance import HasOrigin, record
from rbdo_jax.surrogates import training_data
from rbdo_jax.surrogates.polynomial_basis import MOST_DEGREE, Basis, basis_of, candidate_degrees
from rbdo_jax.surrogates.training_data import Values, by_column, centre_and_spread, gathered
from rbdo_kernels.backend.dispatch import staged_jit
from rbdo_kernels.regression import matching_pursuit
from rbdo_kernels.tracing.pytree import Struct, is_traced, static

# Limits on time and memory. The third bounds the size of the regression matrix, runs × candidate terms.
_MOST_RUNS, _MOST_CANDIDATES, _MOST_NUMBERS, _MOST_TERMS = 100_000, 5000, 10**7, 300
# Successive degrees that may bring no gain. An even or odd function gains only from every other degree.
_PATIENCE = 3
# Values that scatter less than this, relative to their size, are a constant and its rounding.
_CONSTANT = 1e-14
# With a greater cv_error the std is over 13% too low.
_MOST_STD_ERROR = 0.5
# With an error above the first, a chaos may have at most the second times the variance of the runs.
_ROUGH, _MOST_UNSEEN = 0.03, 1.5


class PolynomialChaos(Struct, HasOrigin):
    """A sum of orthonormal polynomials. Make one with ``fit``, and use it as a limit state.

    Its moments and Sobol' indices follow from its coefficients (Sudret, 2008). It is accurate where the
    inputs are likely, so for a small Pf prefer ``active_learning``. It is a pytree, and works under ``jit``,
    ``vmap`` and ``grad``. With several modes, each property has an entry for each.

    Examples:
        >>> import rbdo_jax as rb
        >>> inputs = {"a": rb.Uniform(lower=-1, upper=1), "b": rb.Normal(mean=0, std=1)}
        >>> table = rb.experiment(rb.Model(inputs, lambda x: 3 * x["a"] + x["b"] + 2), n=20)
        >>> chaos = rb.PolynomialChaos.fit(inputs, table.runs, table.values)
        >>> [round(float(value), 6) for value in (chaos.mean, chaos.std, chaos.sobol_total["a"])]
        [2.0, 2.0, 0.75]
    """

    _basis: Basis
    _modes: Modes = static()
    _degree: int = static()
    _degrees: Array  # terms × elements
    _coefficients: Array  # terms × modes
    _errors: Array

    @classmethod
    def fit(
        cls,
        inputs: Model | InputSpec,
        runs: TableLike,
        values: Values,
        *,
        design: Design = None,
        max_degree: int = MOST_DEGREE,
    ) -> "PolynomialChaos":
        """Fit the expansion to a table of up to 100,000 runs.

        Orthogonal matching pursuit picks up to 300 terms. Their degree and number are chosen by five-fold
        cross-validation. It warns if the result does not fit.

        Args:
            inputs: A model, whose limit state is not used, or a dict of distributions.
            runs: A dict of columns, or a DataFrame, with one for each random input. Others are ignored.
            values: g for each run: an array, a dict of them by mode, or the names of columns of ``runs``.
            design: The values that the model's inputs receive.
            max_degree: The highest total degree to try, up to 20.
        """
        model = inputs if isinstance(inputs, Model) else Model(inputs, sum)
        basis, highest = basis_of(model._joint(read_design(design))), count(max_degree, "max_degree")
        require(highest, highest <= MOST_DEGREE, f"max_degree must be at most {MOST_DEGREE}")
        table = training_data.read_runs(runs, values, only=[column.name for column in basis.columns])
        if len(table.points) > _MOST_RUNS:
            raise ModelError(f"PolynomialChaos takes at most {_MOST_RUNS:,} runs, not {len(table.points):,}.")
        given = by_column(table.columns, table.points)
        arguments = np.asarray(basis.arguments(gathered(basis.columns, given)))
        for name, column in by_column(basis.columns, arguments).items():
            rule = f"The column {name!r} must lie within its distribution's range"
            require(given[name], np.isfinite(column), rule)
        polynomials, (offset, unit) = basis.table(arguments, int(highest)), centre_and_spread(table.values)
        scaled = (table.values - offset) / unit
        fits = [_sparse(polynomials, column * (column.std() > _CONSTANT)) for column in scaled.T]
        degrees, rows = np.unique(np.vstack([fit.degrees for fit in fits]), axis=0, return_inverse=True)
        coefficients = np.zeros((len(degrees), len(fits)))
        modes = np.repeat(np.arange(len(fits)), [len(fit.degrees) for fit in fits])
        coefficients[rows.ravel(), modes] = np.concatenate([fit.coefficients for fit in fits]) * unit[modes]
        coefficients[0] += offset
        errors = np.sqrt([fit.errors for fit in fits]).T
        errors[1] = _extrapolated(errors[1], polynomials[..., 1].std(axis=0)[np.isfinite(basis.norms[0])])
        numbers = jax.device_put((degrees, coefficients, errors))
        chaos = cls(jax.device_put(basis), table.modes, int(degrees.max()), *numbers)
        options = {"runs": len(table.points), "design": design, "max_degree": max_degree}
        record(chaos, "PolynomialChaos.fit", {}, options)
        training_data.warn_of_misfit("PolynomialChaos", chaos._remark())
        return chaos

    def _remark(self) -> str:
        remark = training_data.misfit_remark(self._errors[1], "cv_error")
        return remark and f"{remark}, so its Sobol' indices are NaN"

    @property
    def mean(self) -> Any:
        return as_output(self._coefficients[0], self._modes)

    @property
    def std(self) -> Any:
        """The standard deviation of g, or NaN if ``cv_error`` is over 0.5."""
        size = self._size() * jnp.where(self._errors[1] <= _MOST_STD_ERROR, 1.0, jnp.nan)
        return as_output(size * jnp.linalg.norm(self._coefficients[1:] / self._size(), axis=0), self._modes)

    @property
    def loo_error(self) -> Any:
        """The root mean square leave-one-out error, divided by the standard deviation of the values."""
        return as_output(self._errors[0], self._modes)

    @property
    def cv_error(self) -> Any:
        """The same over five folds, each of which chooses its own terms. It is the more cautious figure.

        It is raised where the runs cover too little of the inputs' range to fix the coefficients, and
        where a rough fit has much of its variance beyond them.
        """
        return as_output(self._errors[1], self._modes)

    @property
    def sobol_first(self) -> dict[str, Any]:
        """Each input's share of the variance alone: 0 for a constant, NaN if ``cv_error`` is over 0.3."""
        involved = self._degrees > 0
        return self._shares(involved & (involved.sum(axis=1, keepdims=True) == 1))

    @property
    def sobol_total(self) -> dict[str, Any]:
        """Each input's share of the variance, with all its interactions."""
        return self._shares(self._degrees > 0)

    def _size(self) -> Array:
        size = abs(self._coefficients).max(axis=0)
        return jnp.where(size > 0, size, 1.0)

    def _shares(self, counted: Array) -> dict[str, Array | dict[ModeName, Array]]:
        if self._basis.correlated:
            raise ModelError("Sobol' indices need independent inputs, and these are correlated.")
        squares = (self._coefficients[1:] / self._size()).T ** 2
        variance = squares.sum(axis=1, keepdims=True)
        variance = jnp.where(variance > _CONSTANT**2, variance, jnp.inf)
        variance = jnp.where(self._errors[1][:, None] <= training_data.MOST_ERROR, variance, jnp.nan)
        shares = by_column(self._basis.columns, squares @ counted[1:] / variance)
        return {name: as_output(jnp.moveaxis(share, 0, -1), self._modes) for name, share in shares.items()}

    def __call__(self, x: TableLike, design: Design = None) -> Any:
        """The value at one point, or at all rows of a table."""
        return as_output(_evaluate(self, gathered(self._basis.columns, x, design)), self._modes)

    def __repr__(self) -> str:
        names = ", ".join(column.name for column in self._basis.columns)
        if is_traced(self) or not isinstance(self._errors, jax.Array):
            return f"PolynomialChaos({names})"
        parts = names, f"{len(self._degrees)} terms, loo_error {show(self.loo_error)}", self._remark()
        return f"PolynomialChaos({'; '.join(filter(None, parts))})"


@staged_jit
def _evaluate(chaos: PolynomialChaos, points: Array) -> Array:
    def one(point: Array) -> Array:
        table = chaos._basis.table(chaos._basis.arguments(point), chaos._degree)
        return jnp.prod(table[jnp.arange(len(table)), chaos._degrees], axis=1) @ chaos._coefficients

    return training_data.map_points(one, points, chaos._degrees.size)


def _extrapolated(errors: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The errors, grown as a cubic would if the runs have under half of some input's standard deviation."""
    stretch = 0.5 / max(spreads.min(initial=1.0), 1e-6)
    return errors if stretch <= 1 else np.maximum(errors, _CONSTANT) * stretch**3


class _Fit(NamedTuple):
    degrees: np.ndarray
    coefficients: np.ndarray
    errors: tuple[float, float]


def _sparse(polynomials: np.ndarray, values: np.ndarray) -> _Fit:
    """Raise the degree while the cross-validated error falls by 2%; keep the fewest terms within 2% of it."""
    runs, size, orders = polynomials.shape

    def matrix_of(degrees: np.ndarray) -> np.ndarray:
        return functools.reduce(np.multiply, (polynomials[:, i, degrees[:, i]] for i in range(size)))

    least, terms, best, idle = np.inf, 1, np.zeros((1, size), int), 0
    for degree in range(1, orders):
        degrees = candidate_degrees(size, degree, max(min(_MOST_CANDIDATES, _MOST_NUMBERS // runs), size + 1))
        if degrees is None or idle >= _PATIENCE or least < 1e-24:
            break
        most = min(len(degrees), max(int(0.7 * runs), 1), _MOST_TERMS)
        errors = matching_pursuit.cross_validated(matrix_of(degrees), values, most)
        idle = 0 if errors.min() < 0.98 * least else idle + 1
        if not idle:
            least, terms, best = errors.min(), int(np.argmax(errors <= 1.02 * errors.min())) + 1, degrees
    path = matching_pursuit.pursue(matrix_of(best), values, terms)
    coefficients, left_out = matching_pursuit.solved(path, values)
    # The basis is orthonormal, so the coefficients' variances add up to that of a prediction over the
    # inputs' whole range (Chapelle et al., 2002). Where the runs cover that range, this factor is below 1.
    variance = coefficients[1:] @ coefficients[1:]
    error = least * max(np.sum(np.linalg.inv(path.r) ** 2) / max(variance, 1.0), 1.0)
    # A rough fit of high degree swings beyond the last runs, which adds a variance that they do not show.
    if least > _ROUGH**2 and best[path.chosen].max() > 2 and variance > _MOST_UNSEEN:
        error = max(error, 1 - 1 / variance)
    return _Fit(best[path.chosen], coefficients, (left_out, error))
