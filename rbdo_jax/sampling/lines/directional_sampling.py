"""Directional sampling (Bjerager, 1988).

Write ``u = r a``, with ``a`` uniform on the unit sphere. Then ``Pf = E_a[∫ 1(g <= 0) χ_n(r) dr]``.
"""

import functools
import math
from typing import ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rbdo_jax.aliases import Design, KeyWords, Numeric
from rbdo_jax.evaluation.system_margin import Margin
from rbdo_jax.model.model import Model
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine import loop
from rbdo_jax.sampling.engine.request import Outcome, SamplingOptions, read_request, sample, sampling_method
from rbdo_jax.sampling.engine.result import SamplingResult
from rbdo_jax.sampling.lines.line_integration import Lines, LineSampler, read_step, run_lines
from rbdo_kernels.arrays.sample_blocks import column_sums
from rbdo_kernels.backend import control_flow
from rbdo_kernels.random.philox import normal_rows
from rbdo_kernels.special.normal import ndtr

# At first, the radii that are not searched have the probability 10 to the minus this.
_DECADES = 17


@sampling_method
def directional_sampling(
    model: Model, design: Design = None, *, step: ArrayLike = 1.0, **options: Unpack[SamplingOptions]
) -> SamplingResult:
    """The failure probability of any system, integrated along random rays (Bjerager, 1988).

    Along a ray from the origin ``|u|²`` has a χ² distribution, so the probability between the roots of g is
    known. It needs no search and no gradient, and so sees every region that is wide enough in angle. A ray
    costs about 10 calls. It suits up to about ten inputs, and Pf down to 1e-14.

    Args:
        step: As for ``line_sampling``.
        **options: As for ``importance_sampling``. ``n`` is the number of rays.

    Examples:
        >>> import rbdo_jax as rb
        >>> model = rb.Model({"x": rb.Normal(mean=0, std=1)}, lambda x: 4 - x["x"])
        >>> round(float(rb.directional_sampling(model).beta), 1)
        4.0
    """
    request = read_request(model, design, options)
    return sample(_rays, request, read_step(step))


@functools.cache
def _radii(dimension: int) -> np.ndarray:
    """Row ``k`` has the radii within and beyond which the probability is ``10**-k``."""
    from scipy.special import gammainccinv, gammaincinv

    tails = 10.0 ** -np.arange(_DECADES + 1)
    half_squares = gammaincinv(dimension / 2, tails), gammainccinv(dimension / 2, tails)
    return np.sqrt(2 * np.stack(half_squares, axis=1))


class Rays(LineSampler):
    """Rays from the origin, uniform in direction."""

    first_round: ClassVar[int] = 1024

    def lines(self, samples: Array, dimension: int) -> Lines:
        rows = normal_rows(self.key, samples, dimension + 1)
        direction = rows[:-1] * lax.rsqrt(column_sums(rows[:-1] ** 2))
        decades = jnp.clip(jnp.ceil(-jnp.log10(self.negligible)), 1, _DECADES).astype(int)
        zero, (inner, outer) = jnp.zeros(len(samples)), jnp.asarray(_radii(dimension))[decades]
        return Lines(jnp.zeros(()), direction, zero, zero + inner, zero + outer, zero + 1, ndtr(rows[-1]))

    def middle(self, dimension: int) -> float:
        return math.sqrt(dimension - 0.6)

    def tail(self, t: Array, dimension: int) -> Array:
        # The χ² tails as sums of Poisson terms, away from the middle, where they fall fast.
        a, x, below = dimension / 2, jnp.maximum(t * t / 2, 1e-300), t < self.middle(dimension)
        first = jnp.exp((a - 1) * jnp.log(x) - x - math.lgamma(a))

        def add(sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, term, total = sums
            ratio = jnp.where(below, x / (a + k + 1), jnp.where(a - k >= 2, (a - k - 1) / x, 0.0))
            return k + 1, term * ratio, total + term

        term = jnp.where(below, first * x / a, first * (a >= 1))
        term = jnp.where(jnp.isfinite(t) & (t > 0), term, 0.0)
        start = jnp.zeros(()), term, jnp.zeros_like(x)
        _, _, total = lax.while_loop(lambda sums: jnp.any(sums[1] > 1e-12 * sums[2]), add, start)
        return total + jnp.where(below | (dimension % 2 == 0), 0.0, 2 * ndtr(-t))

    def density(self, t: Array, dimension: int) -> Array:
        a = dimension / 2
        return jnp.exp((dimension - 1) * jnp.log(t) - t * t / 2 - (a - 1) * math.log(2) - math.lgamma(a))


def _rays(margin: Margin, key: KeyWords, plan: loop.Plan, step: Numeric) -> Outcome:
    xp, (estimate, sampler) = control_flow.arrays(), run_lines(Rays(key, step, np.float64(0)), margin, plan)
    too_far = (estimate.code == Code.CONVERGED) & (estimate.pf > 0) & (estimate.pf < 10.0 ** (3 - _DECADES))
    code = xp.where(xp.isnan(step), Code.INVALID_MODEL, xp.where(too_far, Code.UNRESOLVED, Code.CONVERGED))
    return estimate.after(code, 0), sampler
