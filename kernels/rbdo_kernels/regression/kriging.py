"""Gaussian-process regression of one output, from values and any gradients (Rasmussen and Williams, 2006).

With covariances K among the observations y, and k to a new point, the mean there is kᵀ K⁻¹ y.
Inputs and output are taken to be standardised. The kernel is a learnt blend of the squared exponential and
Matérn 5/2, with a length for each input, plus a quadratic trend. Observations that are not ``live`` are
padding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from rbdo_kernels.aliases import Value
from rbdo_kernels.backend.dispatch import staged_jit
from rbdo_kernels.tracing.pytree import select

# Relative to each observation's own variance. It keeps the factorisation sound with equal points.
_NUGGET = 1e-11
_STEPS, _RATE = 100, 0.25  # Adam's; each step costs a factorisation, so they are few and long
_MAX_UNROLLED = 12  # an unrolled sum over the inputs fuses, but a long one compiles slowly


class Hyper(NamedTuple):
    """All are logarithms, but for ``roughness``, the logit of Matérn's share."""

    lengths: Value
    variance: Value
    roughness: Value
    trend: Value  # the variances of the linear and the quadratic part
    noise: Value  # a standard deviation

    @classmethod
    def guess(cls, size: int, rough: bool) -> "Hyper":
        length = (0.7 if rough else 2.0) * np.sqrt(size)
        scalars = np.array([1.0 - rough, 4.0 * rough - 2, -3.0 if rough else -7.0])
        return cls(np.full(size, np.log(length)), scalars[0], scalars[1], np.array([-1.0, -3.0]), scalars[2])


class Observed(NamedTuple):
    """A row of ``outputs`` is a value, followed by its gradient if there is one."""

    points: Value
    outputs: Value
    live: Value  # the shape of outputs


class Posterior(NamedTuple):
    hyper: Hyper
    weights: Value
    whitener: Any  # the inverse of the Cholesky factor without the padding, or None if only means are needed
    left_out: Value  # each value less its prediction from all other points


# The hyperparameters, Adam's moments, the best hyperparameters so far, and their loss.
_Training = tuple[Hyper, object, Hyper, Array]


def _summed(term: Callable[..., Array], a: Value, b: Value) -> Array:
    if a.shape[1] > _MAX_UNROLLED:
        return term(a[:, None], b).sum(axis=-1)
    return sum(term(a[:, None, i], b[:, i]) for i in range(a.shape[1]))  # type: ignore[return-value]


def covariance(hyper: Hyper, a: Value, b: Value, grad_a: bool = False, grad_b: bool = False) -> Array:
    """The covariance of observations at two sets of points. ``a`` may have gradients only if ``b`` has."""
    size, stretch = a.shape[1], jnp.exp(-hyper.lengths)
    squared = _summed(lambda p, q: (p - q) ** 2, a * stretch, b * stretch)
    product, r = _summed(jnp.multiply, a, b) / size, jnp.sqrt(5 * squared + 1e-12)
    rough, (linear, quadratic) = jax.nn.sigmoid(hyper.roughness), jnp.exp(hyper.trend)
    bell = jnp.exp(hyper.variance) * (1 - rough) * jnp.exp(-squared / 2)
    decay = jnp.exp(hyper.variance) * rough * jnp.exp(-r)
    values = bell + decay * (1 + r + r * r / 3) + 1 + product * (linear + quadratic * product)
    if not grad_b:
        return values
    # `first` and `second` are the derivatives of the stationary part in `squared`.
    first, second = (-bell / 2 - 5 / 6 * (1 + r) * decay)[..., None], (bell / 4 + 25 / 12 * decay)[..., None]
    apart, trend = (a[:, None] - b) * stretch**2, ((linear + 2 * quadratic * product) / size)[..., None]
    top = jnp.concatenate([values[..., None], trend * a[:, None] - 2 * first * apart], axis=-1)
    if not grad_a:
        return top.reshape(len(a), -1)
    both = (trend - 2 * first * stretch**2)[..., None] * jnp.eye(size)
    both += 2 * quadratic / size**2 * b[:, :, None] * a[:, None, None]
    both -= 4 * (second * apart)[..., None] * apart[:, :, None]
    rest = jnp.concatenate([(trend * b + 2 * first * apart)[..., None], both], axis=-1)
    return jnp.concatenate([top[:, :, None], rest], axis=2).swapaxes(1, 2).reshape(len(a) * (size + 1), -1)


def prior_variance(hyper: Hyper, points: Array) -> Array:
    """The variance of the values at points, before any observation."""
    product, (linear, quadratic) = jnp.mean(points**2, axis=-1), jnp.exp(hyper.trend)
    return jnp.exp(hyper.variance) + 1 + product * (linear + quadratic * product)


def _matrix(hyper: Hyper, data: Observed) -> Array:
    gradients, live = data.outputs.shape[1] > 1, data.live.ravel()
    matrix = covariance(hyper, data.points, data.points, gradients, gradients)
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

    def step(_: Array, state: _Training) -> _Training:
        hyper, moments, best, least = state
        (matrix, prior), pull_back = jax.vjp(lambda h: (_matrix(h, data), _implausibility(h)), hyper)
        whitener, white = _whitened(matrix, data)
        loss, weights = white @ white / 2 - jnp.log(jnp.diag(whitener)).sum() + prior, whitener.T @ white
        (gradient,) = pull_back(((whitener.T @ whitener - jnp.outer(weights, weights)) / 2, jnp.ones(())))
        clipped = jax.tree.map(lambda part: jnp.clip(jnp.nan_to_num(part), -30, 30), gradient)
        updates, moments = adam.update(clipped, moments)
        best = select(loss < least, hyper, best)
        return optax.apply_updates(hyper, updates), moments, best, jnp.fmin(loss, least)

    steps = (effort * _STEPS).astype(int)
    return lax.fori_loop(0, steps, step, (hyper, adam.init(hyper), hyper, jnp.inf))[2:]


@staged_jit
def condition(hyper: Hyper, data: Observed) -> Posterior:
    """The process given the data. A point is left out together with its gradient."""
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
    """The prediction and its standard deviation, which leaves out the noise of a new observation."""
    against, prior = _against(posterior, known, points), prior_variance(posterior.hyper, points)
    variance = prior - jnp.sum((against @ posterior.whitener.T) ** 2, axis=-1)
    return against @ posterior.weights, jnp.sqrt(jnp.maximum(variance, 1e-3 * _NUGGET * prior))


def joint_covariance(posterior: Posterior, known: Array, points: Array) -> Array:
    """The covariance of the errors of the predictions at points."""
    white = _against(posterior, known, points) @ posterior.whitener.T
    return covariance(posterior.hyper, points, points) - white @ white.T
