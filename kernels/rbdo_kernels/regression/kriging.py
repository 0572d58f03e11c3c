"""Gaussian-process regression of one output, from values and any slopes (Rasmussen and Williams, 2006).

Inputs and output are taken to be standardised. The kernel is a learnt blend of the squared exponential and
Matérn 5/2, with a length for each input, plus a quadratic trend. Observations that are not ``live`` are
padding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from rbdo_kernels.backend.dispatch import staged_jit

# Relative to each observation's own variance. It keeps the factorisation sound with equal points.
_NUGGET = 1e-11
_STEPS, _RATE = 100, 0.25
_MAX_UNROLLED = 12


class Hyper(NamedTuple):
    """All are logarithms, but for ``roughness``, the logit of Matérn's share."""

    lengths: Any
    variance: Any
    roughness: Any
    trend: Any  # the variances of the linear and the quadratic part
    noise: Any  # a standard deviation

    @classmethod
    def guess(cls, size: int, rough: bool) -> "Hyper":
        length, scalars = (
            (0.7 if rough else 2.0) * np.sqrt(size),
            np.array([1.0 - rough, 4.0 * rough - 2, -3.0 if rough else -7.0]),
        )
        return cls(np.full(size, np.log(length)), scalars[0], scalars[1], np.array([-1.0, -3.0]), scalars[2])


class Observed(NamedTuple):
    """A row of ``outputs`` is a value, followed by its slopes if there are any."""

    points: Any
    outputs: Any
    live: Any  # the shape of outputs


class Posterior(NamedTuple):
    hyper: Hyper
    weights: Any
    whitener: Any  # the inverse of the Cholesky factor, without the padding
    left_out: Any  # each value less its prediction from all other points


def _summed(term: Any, a: Array, b: Array) -> Array:
    if a.shape[1] > _MAX_UNROLLED:
        return term(a[:, None], b).sum(axis=-1)
    return sum(term(a[:, None, i], b[:, i]) for i in range(a.shape[1]))  # type: ignore[return-value]


def covariance(hyper: Hyper, a: Array, b: Array, a_slopes: bool = False, b_slopes: bool = False) -> Array:
    """Between the observations at two sets of points. ``a`` has slopes only if ``b`` has."""
    size, stretch = a.shape[1], jnp.exp(-hyper.lengths)
    squared = _summed(lambda p, q: (p - q) ** 2, a * stretch, b * stretch)
    product, r = _summed(jnp.multiply, a, b) / size, jnp.sqrt(5 * squared + 1e-12)
    rough, (linear, quadratic) = jax.nn.sigmoid(hyper.roughness), jnp.exp(hyper.trend)
    bell = jnp.exp(hyper.variance) * (1 - rough) * jnp.exp(-squared / 2)
    decay = jnp.exp(hyper.variance) * rough * jnp.exp(-r)
    values = bell + decay * (1 + r + r * r / 3) + 1 + product * (linear + quadratic * product)
    if not b_slopes:
        return values
    # `first` and `second` are the derivatives of the stationary part in `squared`.
    first, second = (-bell / 2 - 5 / 6 * (1 + r) * decay)[..., None], (bell / 4 + 25 / 12 * decay)[..., None]
    apart, trend = (a[:, None] - b) * stretch**2, ((linear + 2 * quadratic * product) / size)[..., None]
    top = jnp.concatenate([values[..., None], trend * a[:, None] - 2 * first * apart], axis=-1)
    if not a_slopes:
        return top.reshape(len(a), -1)
    both = (trend - 2 * first * stretch**2)[..., None] * jnp.eye(size)
    both += 2 * quadratic / size**2 * b[:, :, None] * a[:, None, None]
    both -= 4 * (second * apart)[..., None] * apart[:, :, None]
    rest = jnp.concatenate([(trend * b + 2 * first * apart)[..., None], both], axis=-1)
    return jnp.concatenate([top[:, :, None], rest], axis=2).swapaxes(1, 2).reshape(len(a) * (size + 1), -1)


def prior_variance(hyper: Hyper, points: Array) -> Array:
    """Of the values at points."""
    product, (linear, quadratic) = jnp.mean(points**2, axis=-1), jnp.exp(hyper.trend)
    return jnp.exp(hyper.variance) + 1 + product * (linear + quadratic * product)


def _matrix(hyper: Hyper, data: Observed) -> Array:
    slopes, live = data.outputs.shape[1] > 1, data.live.ravel()
    matrix = covariance(hyper, data.points, data.points, slopes, slopes)
    diagonal = _NUGGET * jnp.diag(matrix) + jnp.exp(2 * hyper.noise)
    return jnp.where(live[:, None] & live, matrix, 0.0) + jnp.diag(jnp.where(live, diagonal, 1.0))


def _whitened(matrix: Array, data: Observed) -> tuple[Array, Array]:
    whitener = solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
    return whitener, whitener @ jnp.where(data.live, data.outputs, 0.0).ravel()


def _implausibility(hyper: Hyper) -> Array:
    """Weak priors, which decide only where the data cannot. Noise must earn its place."""
    lengths = hyper.lengths - np.log(1.5 * np.sqrt(len(hyper.lengths)))
    squares = jnp.sum((lengths / 1.5) ** 2) + (hyper.variance / 3) ** 2 + (hyper.roughness / 6) ** 2
    return (squares + jnp.sum(((hyper.trend + 1) / 4) ** 2)) / 2 + 0.5 * jnp.logaddexp(hyper.noise, -16.0)


@staged_jit
def train(hyper: Hyper, data: Observed, effort: Array) -> tuple[Hyper, Array]:
    """The most probable hyperparameters that Adam meets from a start, and their loss.

    A start that is nearly right needs only a share of the ``effort``.
    """
    import optax

    decay = optax.cosine_decay_schedule(_RATE, _STEPS, 0.05)
    adam = optax.adam(lambda count: jnp.sqrt(effort) * decay(count / effort), b1=0.8, b2=0.9)

    def step(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        hyper, moments, best, least = state
        (matrix, prior), pull_back = jax.vjp(lambda h: (_matrix(h, data), _implausibility(h)), hyper)
        whitener, white = _whitened(matrix, data)
        loss, weights = white @ white / 2 - jnp.log(jnp.diag(whitener)).sum() + prior, whitener.T @ white
        (slopes,) = pull_back(((whitener.T @ whitener - jnp.outer(weights, weights)) / 2, jnp.ones(())))
        updates, moments = adam.update(
            jax.tree.map(lambda s: jnp.clip(jnp.nan_to_num(s), -30, 30), slopes), moments
        )
        best = jax.tree.map(lambda new, old: jnp.where(loss < least, new, old), hyper, best)
        return optax.apply_updates(hyper, updates), moments, best, jnp.fmin(loss, least)

    steps = (effort * _STEPS).astype(int)
    return lax.fori_loop(0, steps, step, (hyper, adam.init(hyper), hyper, jnp.inf))[2:]


@staged_jit
def condition(hyper: Hyper, data: Observed) -> Posterior:
    """The process given the data. A point is left out with all its slopes."""
    whitener, white = _whitened(_matrix(hyper, data), data)
    weights, blocks = whitener.T @ white, whitener.reshape(-1, *data.outputs.shape)
    own = jnp.einsum("rni,rnj->nij", blocks, blocks)
    left_out = jnp.linalg.solve(own, weights.reshape(*data.outputs.shape, 1))[:, 0, 0]
    return Posterior(hyper, weights, whitener * data.live.ravel(), left_out)


def _against(posterior: Posterior, known: Array, points: Array) -> Array:
    return covariance(posterior.hyper, points, known, False, len(posterior.weights) > len(known))


def mean(posterior: Posterior, known: Array, points: Array) -> Array:
    """The prediction at points, given those at which it was observed."""
    return jnp.sum(_against(posterior, known, points) * posterior.weights, axis=-1)


def mean_and_std(posterior: Posterior, known: Array, points: Array) -> tuple[Array, Array]:
    """With its standard deviation, which leaves out the noise of a new observation."""
    against, prior = _against(posterior, known, points), prior_variance(posterior.hyper, points)
    variance = prior - jnp.sum((against @ posterior.whitener.T) ** 2, axis=-1)
    return against @ posterior.weights, jnp.sqrt(jnp.maximum(variance, 1e-3 * _NUGGET * prior))


def joint_covariance(posterior: Posterior, known: Array, points: Array) -> Array:
    """Between the errors of the predictions at points."""
    white = _against(posterior, known, points) @ posterior.whitener.T
    return covariance(posterior.hyper, points, points) - white @ white.T
