"""XLA's matrix products and factorisations in NumPy."""

import importlib
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from rbdo_kernels.interpreter.rule import Rule, RuleMaker, operand_of, result_of
from rbdo_kernels.tracing.versions import aval_of

# XLA takes a larger batch, which Python would loop over.
_MOST_MATRICES = 256
# XLA takes a larger product too. BLAS would start threads, which spin and are ten times slower on busy cores.
_MOST_PRODUCTS = 2**19


def _dot(eqn: JaxprEqn) -> Rule | None:
    (left_sum, right_sum), (left_batch, right_batch) = eqn.params["dimension_numbers"]
    left, right, out = operand_of(eqn), operand_of(eqn, 1), result_of(eqn)
    if out.size * math.prod(left.shape[axis] for axis in left_sum) > _MOST_PRODUCTS:
        return None
    left_free = [axis for axis in range(left.ndim) if axis not in (*left_sum, *left_batch)]
    right_free = [axis for axis in range(right.ndim) if axis not in (*right_sum, *right_batch)]

    def as_matrices(form: ShapedArray, *groups: Sequence[int]) -> Rule:
        order = [axis for group in groups for axis in group]
        shape = [math.prod(form.shape[axis] for axis in group) for group in groups]
        return lambda x: x.transpose(order).reshape(shape).astype(out.dtype, copy=False)

    rows = as_matrices(left, left_batch, left_free, left_sum)
    columns = as_matrices(right, right_batch, right_sum, right_free)
    return lambda a, b: (rows(a) @ columns(b)).reshape(out.shape)[()]


def _each_matrix(one: Callable[..., Sequence[np.ndarray]]) -> RuleMaker:
    """Apply ``one(parameters, *matrices)`` over a batch. What it cannot factorise becomes NaN."""

    def rule(eqn: JaxprEqn) -> Rule | None:
        forms, batch = [aval_of(variable) for variable in eqn.outvars], operand_of(eqn).shape[:-2]
        if math.prod(batch) > _MOST_MATRICES or not all(form.size for form in forms):
            return None

        def run(*arrays: np.ndarray) -> np.ndarray | list[np.ndarray]:
            results = [np.full(f.shape, np.nan if f.dtype.kind in "fc" else 0, f.dtype) for f in forms]
            for at in np.ndindex(batch):
                try:
                    parts = one(eqn.params, *(array[at] for array in arrays))
                except np.linalg.LinAlgError:
                    continue
                for result, part in zip(results, parts, strict=True):
                    result[at] = part
            return results if eqn.primitive.multiple_results else results[0]

        return run

    return rule


def _eigenpairs(parameters: dict[str, bool], matrix: np.ndarray) -> Sequence[np.ndarray]:
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError
    return np.linalg.eigh(matrix, "L" if parameters["lower"] else "U")[::-1]


def _lu(parameters: dict[str, bool], matrix: np.ndarray) -> Sequence[np.ndarray]:
    factors, pivots, _ = importlib.import_module("scipy.linalg").get_lapack_funcs("getrf", (matrix,))(matrix)
    order = np.arange(len(matrix))
    for row, other in enumerate(pivots):
        order[row], order[other] = order[other], order[row]
    return factors, pivots, order


def _triangular(parameters: dict[str, bool], matrix: np.ndarray, right: np.ndarray) -> Sequence[np.ndarray]:
    matrix, lower = matrix.conj() if parameters["conjugate_a"] else matrix, parameters["lower"]
    on_left = parameters["left_side"]
    if parameters["transpose_a"] == on_left:
        matrix, lower = matrix.T, not lower
    solution = np.array(right if on_left else right.T)
    for row in range(len(matrix)) if lower else reversed(range(len(matrix))):
        known = slice(row) if lower else slice(row + 1, None)
        solution[row] -= matrix[row, known] @ solution[known]
        solution[row] /= 1 if parameters["unit_diagonal"] else matrix[row, row]
    return [solution if on_left else solution.T]


RULES: dict[str, RuleMaker] = {
    "dot_general": _dot,
    "cholesky": _each_matrix(lambda _, matrix: [np.linalg.cholesky(matrix)]),
    "eigh": _each_matrix(_eigenpairs),
    "lu": _each_matrix(_lu),
    "triangular_solve": _each_matrix(_triangular),
}
