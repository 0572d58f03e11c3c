"""The learning function: it estimates the surrogate's uncertainty in Pf, and picks the next training points.

A mode with predicted mean μ and standard deviation σ has the wrong sign with probability ``Φ(-|μ| / σ)``. Two
weighted samples on the surrogate add that up. Subset simulation finds what could fail within 3σ, in any
dimension. A wide normal sample finds, in few dimensions, the regions that the gradient of g points away from.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Design
from rbdo_jax.evaluation.standard_space import Bound, bind, read_design
from rbdo_jax.evaluation.system_margin import open_margin
from rbdo_jax.model.failure_modes import minimal_cut_sets
from rbdo_jax.model.model import Model
from rbdo_jax.sampling.engine.loop import tally_range
from rbdo_jax.sampling.engine.running_sums import Z_95, Tally
from rbdo_jax.sampling.subset.subset_simulation import Levels
from rbdo_jax.surrogates.gaussian_process import GaussianProcess
from rbdo_jax.surrogates.gp_updating import Learner
from rbdo_jax.surrogates.training_data import gathered
from rbdo_kernels.arrays.clusters import least_crowded
from rbdo_kernels.backend.control_flow import fetch, special
from rbdo_kernels.backend.dispatch import interpreted, staged_jit
from rbdo_kernels.regression import kriging

_PLAUSIBLE = 3.0  # standard deviations of the prediction within which a point could fail
# Sample sizes: larger ones steady the bounds on Pf, but they are drawn again after every batch of runs.
_POPULATION, _KEPT, _WIDE, _CANDIDATES = 4000, 2000, 4000, 256
# The wide sample's heaviest terms, which are left out of its sums: in many dimensions they are all there is.
_OUTLIERS = 3
_WIDEST_BETA = 6.0  # the search for missed failure regions follows β only down to a Pf of about 1e-9


@interpreted
def _plausible_failures(bound: Bound, key: Array, levels: Array) -> tuple[Array, Array]:
    margin = open_margin(bound, jnp.array(-jnp.inf), ranked=True)
    ends = jnp.array([0, _POPULATION])
    sums, kept = tally_range(Levels(key, _POPULATION, _KEPT), margin, levels, ends[0], ends[1])
    return jnp.asarray(Tally(*sums).first) / _POPULATION, kept.T


@staged_jit
def _predictions(bound: Bound, process: GaussianProcess, design: Design, u: Array) -> tuple[Array, ...]:
    points = gathered(process._columns, jax.vmap(bound.open().physical)(u), design)
    return points, *process._bent(points)


@staged_jit
def _covariances(process: GaussianProcess, points: Array) -> Array:
    return process._each_mode(kriging.joint_covariance, points)


class Doubt(NamedTuple):
    """A rough Pf, and its bounds when the prediction moves by its 95% error everywhere at once."""

    pf: float
    lower: float
    upper: float

    @property
    def cov(self) -> float:
        return (self.upper - self.lower) / (2 * Z_95 * self.pf) if self.pf > 0 else np.inf


class Survey:
    """The learning function of a failure event at one design. It ignores probabilities below ``least``."""

    def __init__(
        self,
        learner: Learner,
        model: Model,
        design: Design,
        random: np.random.Generator,
        least: float = 1e-14,
        mode: int | None = None,
    ) -> None:
        self.learner, self.random, process = learner, random, learner.process
        lowered = learner.stand_in(model, np.array(_PLAUSIBLE * learner.caution))
        whole = bind(lowered, design)
        layout, bound = whole.layout, whole if mode is None else bind(lowered._mode_at(mode), design)
        self.cuts = minimal_cut_sets(layout.system, len(layout.modes)) if mode is None else ((mode,),)
        key = random.integers(2**32, size=2, dtype=np.uint32)
        share, kept = fetch(_plausible_failures.step(bound, key, np.float64(1 - np.log10(least))))

        beta = float(np.clip(-special().ndtri(max(share, least)), 0, _WIDEST_BETA))
        size, width = layout.dimension, np.sqrt(1 + (beta + 1) ** 2 / layout.dimension)
        wide = width * random.standard_normal((_WIDE, size))
        ratios = np.exp(size * np.log(width) - (1 - width**-2) * (wide**2).sum(axis=1) / 2)
        self.u = np.vstack([kept, wide])
        self.weights = np.append(np.full(_KEPT, share / _KEPT), ratios / _WIDE)
        self._predict = functools.partial(_predictions, whole, process, read_design(design))
        self.points, self.mean, std = jax.device_get(self._predict(self.u))
        self.std = std * learner.caution
        self.chances = special().ndtr(-self.mean / self.std)
        self.doubt = self._doubt()

    def _chance(self, chances: np.ndarray) -> np.ndarray:
        """The event's probability, given that of each mode, as if the cut sets were independent."""
        return 1 - np.prod([1 - chances[:, cut].prod(axis=1) for cut in self.cuts], axis=0)

    def _fails(self, shift: float) -> np.ndarray:
        return self._chance(1.0 * (self.mean + shift * self.std <= 0))

    def _doubt(self) -> Doubt:
        def total(terms: np.ndarray) -> float:
            deep, wide = np.split(self.weights * terms, [_KEPT])
            return max(deep.sum(), np.sort(wide)[:-_OUTLIERS].sum())

        fails, pf = self._fails(0), total(self._fails(0))
        could_fail = np.maximum(self._fails(-Z_95), self._chance(self.chances) * (1 - fails))
        return Doubt(pf, max(pf - total(fails - self._fails(Z_95)), 0), pf + total(could_fail - fails))

    def _stakes(self) -> np.ndarray:
        """For each sample and mode, the chance that an error in that mode's sign misjudges the event."""
        p, modes = self.chances, np.eye(self.chances.shape[1], dtype=bool)
        pivots = [self._chance(np.where(mode, 1, p)) - self._chance(np.where(mode, 0, p)) for mode in modes]
        return np.transpose(pivots) * np.minimum(p, 1 - p)

    def most_telling(self, count: int) -> np.ndarray:
        """The points ``u`` that remove most of the uncertainty in Pf, each given those before it."""
        stakes = self._stakes()
        odds = self.weights * stakes.sum(axis=1)
        odds[_KEPT + np.argsort(odds[_KEPT:])[-_OUTLIERS:]] *= 0.1
        if not odds.sum() > 0:
            return self.least_known(count)
        drawn = np.searchsorted(np.cumsum(odds), (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * odds.sum())
        shares = (stakes[drawn] / stakes[drawn].sum(axis=1, keepdims=True)).T
        covariances = np.array(_covariances(self.learner.process, self.points[drawn]))
        chosen: list[np.ndarray] = []
        first = np.maximum(np.einsum("mii->mi", covariances), 1e-14)
        log_noise = np.asarray(self.learner.process._trained.posteriors.hyper.noise)
        noise = 1e-3 * first + np.exp(2 * log_noise)[:, None]
        taken = np.zeros(_CANDIDATES, bool)
        while len(chosen) < count and not taken.all():
            variances = np.maximum(np.einsum("mii->mi", covariances), 0) + noise
            gains = np.einsum("mi,mic->c", shares / first, covariances**2 / variances[:, None])
            best = np.argmax(np.where(taken, -1, gains))
            regression = covariances[:, best] / variances[:, best, None]
            covariances -= covariances[:, :, best, None] * regression[:, None]
            taken |= (self.u[drawn] == self.u[drawn[best]]).all(axis=1)
            chosen.append(self.u[drawn[best]])
        return np.vstack([*chosen, self.least_known(count - len(chosen))])

    @functools.cached_property
    def _shell(self) -> np.ndarray:
        """Points that are predicted safe, at about the distance at which a missed region would matter."""
        beta = np.clip(-special().ndtri(self.doubt.pf), 1.5, _WIDEST_BETA)
        rays = self.random.standard_normal(self.u.shape)
        shell = rays / np.linalg.norm(rays, axis=1, keepdims=True) * (beta + 1)
        safe = self._chance(1.0 * (np.asarray(self._predict(shell)[1]) <= 0)) == 0
        return shell[safe] if safe.any() else shell

    def _room(self, taken: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        return cdist(self._shell, taken).min(axis=1)

    @property
    def widest_gap(self) -> float:
        """The greatest distance to a run from any point at which a failure region could have been missed."""
        return float(self._room(self.learner.u).max())

    def least_known(self, count: int) -> np.ndarray:
        """The points ``u`` that fill the widest such gaps."""
        taken = self.learner.u
        for _ in range(count):
            taken = np.vstack([taken, self._shell[np.argmax(self._room(taken))]])
        return taken[len(taken) - count :]


def initial_points(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """The origin, and points spread over a ball that reaches into the tails."""
    rays = random.standard_normal((max(500, 4 * count), size))
    radii = max(4.5, 1.5 * np.sqrt(size)) * random.random((len(rays), 1)) ** (1 / size)
    ball = np.vstack([np.zeros(size), rays / np.linalg.norm(rays, axis=1, keepdims=True) * radii])
    return ball[least_crowded(ball, count, np.array([0]))]
