"""Least squares on few of many columns, by orthogonal matching pursuit (Pati et al., 1993)."""

from typing import NamedTuple

import numpy as np

_FOLDS = 5  # each costs one more pursuit, and leaves more of the data to it
_EXACT = 1e-26  # a relative squared residual below this is only rounding


class Path(NamedTuple):
    """The columns in the order in which they were taken, and their QR factors."""

    chosen: np.ndarray
    q: np.ndarray
    r: np.ndarray


def pursue(matrix: np.ndarray, values: np.ndarray, most: int) -> Path:
    """Take column 0, and then each time the one that lowers the residual most."""
    q, r, chosen, residual = np.zeros((len(matrix), most)), np.zeros((most, most)), [0], values.copy()
    lengths = (matrix**2).sum(axis=0)
    left = lengths.copy()
    for step in range(most):
        column = matrix[:, chosen[step]].copy()
        for _ in range(2):  # once is not orthogonal enough
            along = column @ q[:, :step]
            column -= q[:, :step] @ along
            r[:step, step] += along
        r[step, step] = np.linalg.norm(column)
        q[:, step] = column / r[step, step]
        residual -= (residual @ q[:, step]) * q[:, step]
        left -= (q[:, step] @ matrix) ** 2
        usable = left > 1e-8 * lengths
        if step + 1 == most or not usable.any() or residual @ residual <= _EXACT * (values @ values):
            break
        # Columns that the chosen ones nearly span would need huge coefficients, so they get no bonus.
        chosen.append(int(np.argmax(usable * (residual @ matrix) ** 2 / (left + 0.1 * lengths + 1e-300))))
    return Path(np.array(chosen), q[:, : len(chosen)], r[: len(chosen), : len(chosen)])


def cross_validated(matrix: np.ndarray, values: np.ndarray, most: int) -> np.ndarray:
    """The mean squared error with 1 to ``most`` columns, which are chosen afresh without each fold."""
    errors, folds = np.zeros(most), np.random.RandomState(0).permutation(len(matrix)) % _FOLDS
    for fold in np.unique(folds):
        rest, held = folds != fold, folds == fold
        path = pursue(matrix[rest], values[rest], most)
        steps = np.linalg.solve(path.r.T, matrix[held][:, path.chosen].T).T * (values[rest] @ path.q)
        squares = ((steps.cumsum(axis=1) - values[held, None]) ** 2).sum(axis=0)
        errors += np.pad(squares, (0, most - len(squares)), "edge")
    return errors / len(matrix)


def solved(path: Path, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients, and the mean squared leave-one-out error of the fit with those columns."""
    residual, leverage = values - path.q @ (values @ path.q), (path.q**2).sum(axis=1)
    left_out = residual / np.maximum(1 - leverage, 1e-9)
    return np.linalg.solve(path.r, values @ path.q), float(np.mean(left_out**2))
