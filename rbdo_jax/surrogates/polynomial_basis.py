"""Polynomials that are orthonormal under a model's inputs.

A bounded input has its own family of polynomials in the input itself, such as Legendre's for a uniform one.
An unbounded or correlated input has Hermite polynomials in its standard normal variable, since the powers of
a heavy-tailed input need not span its functions.
"""

import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from rbdo_jax.checks import ModelError, namespace
from rbdo_jax.probability.dependence.joint import Joint
from rbdo_jax.probability.marginals.discrete import Discrete
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_jax.surrogates.training_data import A, Column, Columns, by_column, gathered
from rbdo_kernels.tracing.pytree import Struct, static

MOST_DEGREE = 20
_NODES = np.linspace(-8.5, 8.5, 1701)  # a trapezoid rule in u; the probability beyond is below rounding


class Basis(Struct):
    """The recurrence is ``norms[k] p[k+1] = (z - shifts[k]) p[k] - norms[k-1] p[k-1]``."""

    columns: Columns = static()
    correlated: tuple[str, ...] = static()
    in_scores: dict[str, Distribution]  # the inputs with Hermite polynomials; saved files hold this name
    factor: Array
    shifts: Array
    norms: Array  # infinite from where a discrete input has no more polynomials

    def arguments(self, points: Array) -> Array:
        """The polynomials' argument for each element, along the last axis."""
        x = by_column(self.columns, points)
        x |= {name: marginal.to_normal(x[name]) for name, marginal in self.in_scores.items()}
        if self.correlated:
            own = tuple(next(c for c in self.columns if c.name == name) for name in self.correlated)
            inverse = solve_triangular(self.factor, jnp.eye(len(self.factor)), lower=True)
            x |= by_column(own, gathered(own, x) @ inverse.T)
        return gathered(self.columns, x)

    def table(self, arguments: A, degree: int) -> A:
        """All polynomials up to a degree, which makes the last axis."""
        xp = namespace(self, arguments)
        rows, before = [xp.ones_like(arguments)], 0.0
        for k in range(degree):
            rows.append(((arguments - self.shifts[k]) * rows[k] - before) / self.norms[k])
            before = xp.where(xp.isfinite(self.norms[k]), self.norms[k], 0.0) * rows[k]
        return xp.stack(rows, axis=-1)


def _recurrence(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Shifts and norms for each column of nodes, by Stieltjes's procedure."""
    rows, now, before = [], np.ones_like(nodes), 0.0
    width = np.ptp(nodes, axis=0)
    for _ in range(MOST_DEGREE):
        shift = weights @ (nodes * now**2)
        raw = (nodes - shift) * now - before
        norm = np.sqrt(weights @ raw**2)
        rows.append([shift, np.where(norm > 1e-6 * width, norm, np.inf)])
        now, before = raw / rows[-1][1], norm * now
    return np.swapaxes(rows, 0, 1)


def basis_of(joint: Joint) -> Basis:
    """The polynomials of the random inputs."""
    if dependent := [name for name in joint.dependent if name in joint.shapes]:
        raise ModelError(f"Polynomial chaos takes no input that depends on others, as {dependent[0]!r} does.")
    transformed, parts = {}, []
    density = np.exp(-(_NODES**2) / 2)
    for name, shape in joint.shapes.items():
        marginal, size = joint.marginals[name], int(np.prod(shape))
        if isinstance(marginal, Discrete):
            nodes = np.asarray(marginal.values)[:, None]
            parts.append(_recurrence(nodes, np.asarray(marginal.probabilities)))
        elif name not in joint.correlated and all(np.isfinite(end).all() for end in marginal.support):
            nodes = np.asarray(marginal.from_normal(_NODES.reshape(-1, *[1] * len(shape))))
            parts.append(_recurrence(nodes.reshape(len(_NODES), size), density / density.sum()))
        else:
            transformed[name] = marginal
            hermite = np.stack([np.zeros(MOST_DEGREE), np.sqrt(np.arange(1.0, MOST_DEGREE + 1))])
            parts.append(np.repeat(hermite[..., None], size, axis=2))
    columns = tuple(itertools.starmap(Column, joint.shapes.items()))
    return Basis(columns, tuple(joint.correlated), transformed, joint.factor, *np.concatenate(parts, axis=2))


def _terms(size: int, room: float, power: float, first: int = 0) -> Iterator[tuple[tuple[int, int], ...]]:
    yield ()
    for element in range(first, size) if room >= 1 - 1e-9 else ():
        for degree in range(1, int(room ** (1 / power) + 1e-9) + 1):
            for rest in _terms(size, room - degree**power, power, element + 1):
                yield (element, degree), *rest


def candidate_degrees(size: int, degree: int, most: int) -> np.ndarray | None:
    """Terms × elements: all up to a total degree, or with fewer interactions if those are too many.

    The truncation is hyperbolic (Blatman and Sudret, 2011). The constant comes first.
    """
    for power in 1.0, 0.75, 0.5, 0.25:
        terms = list(itertools.islice(_terms(size, degree**power, power), most + 1))
        if len(terms) <= most:
            degrees = np.zeros((len(terms), size), int)
            for row, term in zip(degrees, terms, strict=True):
                row[[element for element, _ in term]] = [own for _, own in term]
            return degrees
    return None
