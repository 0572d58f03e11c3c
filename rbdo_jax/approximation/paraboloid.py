"""The paraboloid that SORM fits: its exact probability, and whether the limit state follows it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.approximation.search.loop import Point
from rbdo_kernels.autodiff.derivatives import Scalar
from rbdo_kernels.special import normal

_POLE_DISTANCES = np.exp(np.linspace(-8.0, 5.0, 256))  # the grid on which the saddle point is sought
_NODES, _LAST_NODE = 64, 7.0  # the integrand falls like exp(-t² / 2), which is 2e-11 at the last node
# The surface is probed along this many principal axes at each end of the range of curvatures.
_AXES = 4
# The outer nodes of three-point Gauss-Hermite, in standard deviations of the failing points, and nearer ones.
_FAR, _NEAR = math.sqrt(3), 0.6
_WIDEST_SPREAD = 2.0  # the spread grows without bound as 1 + βκ nears 0
_SECANT = 0.5  # the step across the surface that turns a value of g into a distance


def log_probability(beta: Array, curvatures: Array) -> tuple[Array, Array]:
    """``log P(v > β + ½ Σ κ y²)`` for standard normal ``v`` and ``y``, and the saddle point of its integral.

    It inverts the moment generating function along a line through the saddle (Tvedt, 1990).
    """
    # Any real part between the poles gives the same integral, so a grid finds the saddle well enough.
    trials = 1 / (jnp.max(-curvatures, initial=0.0) + _POLE_DISTANCES)
    heights = trials * (trials / 2 - beta) - jnp.log(trials)
    heights -= jnp.log1p(trials[:, None] * curvatures).sum(axis=1) / 2
    saddle = trials[jnp.argmin(heights)]
    bends = curvatures / (1 + saddle * curvatures)
    width = (1 + jnp.sum(bends**2) / 2 + saddle**-2) ** -0.5
    step = jnp.log(2 * _LAST_NODE / width) / _NODES
    angles = step * (np.arange(_NODES) + 0.5)
    t = width * jnp.sinh(angles)
    turns = t[:, None] * bends
    size = -(t**2) / 2 - jnp.log1p(turns**2).sum(axis=1) / 4 - jnp.log1p((t / saddle) ** 2) / 2
    phase = t * (saddle - beta) - jnp.arctan(turns).sum(axis=1) / 2 - jnp.arctan(t / saddle)
    integral = jnp.sum(jnp.exp(size) * jnp.cos(phase) * jnp.cosh(angles)) * width * step / math.pi
    return heights.min() + jnp.log(integral), saddle


class Paraboloid(NamedTuple):
    """As seen from the origin. ``side`` is -1 if the origin fails, and the curvatures include that sign."""

    point: Point
    side: Array
    curvatures: Array
    axes: Array  # a row for each curvature
    saddle: Array

    def _points(self, chosen: np.ndarray, reach: float) -> tuple[Array, Array]:
        """A pair of its points on each chosen axis, and their distances along it."""
        bends = self.curvatures[chosen]
        lengths = reach * jnp.minimum((1 + self.saddle * bends) ** -0.5, _WIDEST_SPREAD)
        middles = self.point.u - (self.side * bends * lengths**2 / 2)[:, None] * self.point.normal
        moves = lengths[:, None] * self.axes[chosen]
        return jnp.concatenate([middles + moves, middles - moves]), lengths

    def misfit(self, g: Scalar) -> tuple[Array, int]:
        """Roughly the log of the true probability over the paraboloid's, and the calls that this took."""
        every = np.arange(len(self.curvatures))
        chosen = np.union1d(every[:_AXES], every[-_AXES:])
        points = self._points(chosen, _FAR)[0]
        points = jnp.concatenate([points, points - self.side * _SECANT * self.point.normal])
        on, beyond = self.side * jax.vmap(g)(points).reshape(2, -1)
        gaps = on / jnp.where(on > beyond, (on - beyond) / _SECANT, self.point.gradient_norm)
        index = self.saddle - 1 / self.saddle
        gaps = jnp.where(jnp.isnan(gaps), 0.0, gaps)  # g need not be defined so far from its design point
        ratios = jnp.exp(normal.log_ndtr(-index - gaps) - normal.log_ndtr(-index)).reshape(2, -1)
        return jnp.log(2 / 3 + ratios.sum(axis=0) / 6).sum(), len(points)

    def curvature_error(self, g: Scalar) -> Array:
        """What the log of its probability would gain from curvatures measured over longer steps."""
        points, lengths = self._points(np.arange(len(self.curvatures)), _NEAR)
        gaps = (self.side * jax.vmap(g)(points) / self.point.gradient_norm).reshape(2, -1).sum(axis=0)
        errors = jnp.where(jnp.isnan(gaps), 0.0, gaps) / lengths**2
        return -jnp.sum(self.saddle * errors / (1 + self.saddle * self.curvatures)) / 2
