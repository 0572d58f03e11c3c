"""Running sums of a sampler's terms, and the estimate that they support.

Every sampler writes Pf as the mean of one non-negative term for each sample. The terms are held as
multiples of a unit near Pf, formed from their logs, so that no power of them underflows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.aliases import Flag, Numeric, Real
from rbdo_jax.results.status import Code
from rbdo_kernels.backend.control_flow import arrays

Z_95 = 1.959963984540054  # Φ⁻¹(0.975)
# With no failure in n samples, the 95% interval reaches this over n.
NONE_SEEN = 3.689  # -log(0.025)
# NaN samples cannot change the answer while they move it by less than this share of its standard error.
HARMLESS_NAN = 0.1
_FEWEST_EFFECTIVE = 3.0  # fewer effective samples say next to nothing of their own variance


class Terms(NamedTuple):
    """What each sample gave. ``hidden`` is the part of its term that rests on NaN."""

    value: Array
    calls: Numeric
    n_nan: Numeric
    hidden: Numeric
    unresolved: Numeric = 0.0  # an estimate of what its term misses
    cut_short: Numeric = 0.0  # whether it ran out of calls

    def powers(self) -> "Tally":
        square = self.value**2
        return Tally(1.0, self.value, square, square * self.value, square**2, *self[1:])


class Tally(NamedTuple):
    """Sums over samples: of 1, of the first four powers of their terms, and of the rest of ``Terms``."""

    n: Numeric
    first: Numeric
    second: Numeric
    third: Numeric
    fourth: Numeric
    calls: Numeric
    n_nan: Numeric
    hidden: Numeric
    unresolved: Numeric
    cut_short: Numeric

    @classmethod
    def empty(cls) -> "Tally":
        return cls(*[arrays().zeros(())] * len(cls._fields))

    @property
    def ess(self) -> Numeric:
        """The number of equal terms that would be as precise (Kish, 1965)."""
        return self.first**2 / arrays().maximum(self.second, 1e-300)

    @property
    def unevenness(self) -> Numeric:
        """The relative variance of the sum of squares. Near 1, one sample makes the whole error estimate."""
        return self.fourth / arrays().maximum(self.second**2, 1e-300)

    def cov(self, floor: Numeric) -> Numeric:
        """The coefficient of variation of the mean, which is at least ``floor``."""
        xp = arrays()
        share = 1 / xp.fmax(self.ess, 1.0)
        # The divisor matters only when few terms carry the sum, which then says too little of its error.
        variance = xp.maximum(share - 1 / xp.maximum(self.n, 2), 0) / xp.maximum(1 - share, 0.02)
        return xp.where(self.first > 0, xp.sqrt(variance + floor**2), xp.inf)

    def shape(self) -> tuple[Numeric, Numeric]:
        """The degrees of freedom of the variance (Satterthwaite, 1946), and the skewness of the mean."""
        xp = arrays()
        mean = self.first / xp.maximum(self.n, 1)
        second = self.second - mean * self.first
        third = self.third - mean * (3 * self.second - 2 * mean * self.first)
        fourth = self.fourth - mean * (4 * self.third - mean * (6 * self.second - 3 * mean * self.first))
        known = second > 1e-6 * self.second  # or rounding is all that is left
        return xp.where(known, 2 * second**2 / fourth, self.n), xp.where(known, third / second**1.5, 0.0)


class Estimate(NamedTuple):
    """A failure probability with all that is needed to judge it."""

    pf: Numeric
    cov: Numeric
    freedom: Numeric
    skewness: Numeric
    ceiling: Numeric  # the upper end of the interval if nothing failed
    hidden: Numeric  # the share of pf that rests on NaN, unless the user has said what NaN means
    code: Numeric
    n_samples: Numeric
    ess: Numeric
    n_nan: Numeric
    n_calls: Numeric
    n_grads: Numeric

    def after(self, code: Numeric, n_calls: Numeric, n_grads: Numeric = 0) -> "Estimate":
        """With the outcome and the cost of the work that prepared it."""
        code = arrays().where(code == Code.CONVERGED, self.code, code).astype(int)
        return self._replace(code=code, n_calls=self.n_calls + n_calls, n_grads=self.n_grads + n_grads)


def judge(tally: Tally, cov: Numeric, hidden: Numeric, most_uneven: float, target_cov: Numeric) -> Numeric:
    """The status of a run that ends here."""
    xp = arrays()
    few = (tally.first > 0) & ~((tally.ess >= _FEWEST_EFFECTIVE) & (tally.unevenness <= most_uneven))
    # A line sampler can be so precise that nothing at all would count as harmless.
    error = xp.clip(cov, 1e-3, 1.0)
    verdicts = {
        Code.NAN_SAMPLES: hidden > HARMLESS_NAN * error,
        Code.FEW_SAMPLES: xp.isinf(tally.fourth) | (few & (cov <= target_cov) & (tally.cut_short == 0)),
        Code.MAX_CALLS: (tally.cut_short > 0) | (tally.n == 0) | ~(cov <= target_cov),
        Code.UNRESOLVED: tally.unresolved > 0.5 * error * tally.first,
    }
    return first_verdict(verdicts, Code.CONVERGED)


def first_verdict(verdicts: Mapping[Code, Flag], otherwise: Code) -> Real:
    """The first status whose condition holds."""
    return arrays().select([*verdicts.values()], [*map(int, verdicts)], int(otherwise)).astype(int)


def student_95(freedom: Numeric) -> Array:
    """The 97.5% point of Student's t (Fisher and Cornish, 1960), within 1% from two degrees of freedom."""
    inverse = 1 / jnp.maximum(freedom, 2.0)
    return Z_95 + inverse * (2.37227 + inverse * (2.82250 + inverse * (2.55585 + inverse * 1.58953)))
