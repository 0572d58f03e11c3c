"""Directional sampling."""

import functools
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.core.model import Model
from rbdo_jax.core.status import Code
from rbdo_jax.sampling import streaming
from rbdo_jax.sampling.frame import hand_over, read_request, sample
from rbdo_jax.sampling.lines import Lines, LineSampler, read_step
from rbdo_jax.sampling.margin import Margin
from rbdo_jax.sampling.result import SamplingResult
from rbdo_jax.sampling.tally import Estimate
from rbdo_kernels import flow
from rbdo_kernels.blocks import column_sums
from rbdo_kernels.normal import ndtr
from rbdo_kernels.philox import normal_rows

# The probability of the radii at either end that are not searched.
_UNSEARCHED = 1e-17


def directional_sampling(
    model: Model,
    design: Any = None,
    *,
    key: Any = 0,
    n: ArrayLike | None = None,
    target_cov: ArrayLike | None = None,
    max_calls: ArrayLike | None = None,
    step: ArrayLike = 1.0,
    nan: str | None = None,
    throw: bool = True,
) -> SamplingResult:
    """The failure probability of any system, integrated along random rays (Bjerager, 1988).

    Along a ray from the origin ``|u|²`` has a χ² distribution, so the probability between the roots of g is
    known. It needs no search and no gradient, and so sees every region that is wide enough in angle. A ray
    costs about 12 calls. It suits up to about ten inputs, and Pf down to 1e-14.

    Args:
        n: A fixed number of rays.
        step: As for ``line_sampling``. The other arguments are those of ``importance_sampling``.
    """
    request = read_request(model, design, key, n, target_cov, max_calls, nan)
    return hand_over(sample("directional_sampling", _rays, request, read_step(step)), model, design, throw)


@functools.cache
def _radii(dimension: int) -> tuple[float, float]:
    from scipy.special import gammainccinv, gammaincinv

    return math.sqrt(2 * gammaincinv(dimension / 2, _UNSEARCHED)), math.sqrt(
        2 * gammainccinv(dimension / 2, _UNSEARCHED)
    )


class Rays(LineSampler):
    """Rays from the origin, uniform in direction."""

    first_round: ClassVar[int] = 1024

    def lines(self, samples: Array, dimension: int) -> Lines:
        rows = normal_rows(self.key, samples, dimension + 1)
        direction = rows[:-1] * lax.rsqrt(column_sums(rows[:-1] ** 2))
        zero, (inner, outer) = jnp.zeros(len(samples)), _radii(dimension)
        return Lines(jnp.zeros(()), direction, zero, zero + inner, zero + outer, zero + 1, ndtr(rows[-1]))

    def middle(self, dimension: int) -> float:
        return math.sqrt(dimension - 0.6)

    def tail(self, t: Array, dimension: int) -> Array:
        # The χ² tails as sums of Poisson terms, away from the middle, where they fall fast.
        a, x, below = dimension / 2, jnp.maximum(t * t / 2, 1e-300), t < self.middle(dimension)
        first = jnp.exp((a - 1) * jnp.log(x) - x - math.lgamma(a))

        def add(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            term, total = sums
            counts = below | (a - k >= 1)
            return term * jnp.where(below, x / (a + k + 1), (a - k - 1) / x), total + jnp.where(
                counts, term, 0
            )

        start = jnp.where(below, first * x / a, first), jnp.zeros_like(x)
        _, total = lax.fori_loop(0, 16 + int(9 * math.sqrt(a)), add, start)
        return total + jnp.where(below | (dimension % 2 == 0), 0.0, 2 * ndtr(-t))

    def density(self, t: Array, dimension: int) -> Array:
        a = dimension / 2
        return jnp.exp((dimension - 1) * jnp.log(t) - t * t / 2 - (a - 1) * math.log(2) - math.lgamma(a))


def _rays(margin: Margin, key: Array, plan: streaming.Plan, step: Any) -> tuple[Estimate, Rays]:
    xp, sampler = flow.arrays(), Rays(key, step)
    estimate, _ = streaming.run(sampler, margin, plan.less(0, ~xp.isnan(step)))
    too_far = (estimate.code == Code.CONVERGED) & (estimate.pf > 0) & (estimate.pf < 1e3 * _UNSEARCHED)
    code = xp.where(xp.isnan(step), Code.INVALID_MODEL, xp.where(too_far, Code.UNRESOLVED, Code.CONVERGED))
    return estimate.after(code, 0), sampler
