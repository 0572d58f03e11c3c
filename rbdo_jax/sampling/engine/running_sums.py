"""Running sums of a sampler's terms, and the estimate that they support.

Every sampler writes Pf as the mean of one non-negative term for each sample. The terms are held as
multiples of a unit near Pf, formed from their logs, so that no power of them underflows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rbdo_jax.results.status import Code
from rbdo_kernels.backend.control_flow import arrays

Z_95 = 1.959963984540054
# With no failure in n samples, the 95% interval reaches this over n.
NONE_SEEN = 3.689
# NaN samples cannot change the answer while they move it by less than this share of its standard error.
HARMLESS_NAN = 0.1
_FEWEST_EFFECTIVE = 3.0


class Terms(NamedTuple):
    """What each sample gave. ``hidden`` is the part of its term that rests on NaN."""

    value: Any
    calls: Any
    n_nan: Any
    hidden: Any
    unresolved: Any = 0.0  # an estimate of what its term misses
    cut_short: Any = 0.0  # whether it ran out of calls

    @classmethod
    def of_points(cls, raw: Array, failing: Array, weight: Array | float) -> "Terms":
        """For one call a sample."""
        value, nan = jnp.where(failing, weight, 0.0), jnp.isnan(raw)
        return cls(value, 1.0, nan, jnp.where(nan, value, 0.0))

    def powers(self) -> "Tally":
        square = self.value**2
        return Tally(1.0, self.value, square, square * self.value, square**2, *self[1:])


class Tally(NamedTuple):
    """Sums over samples: of 1, of the first four powers of their terms, and of the rest of ``Terms``."""

    n: Any
    first: Any
    second: Any
    third: Any
    fourth: Any
    calls: Any
    n_nan: Any
    hidden: Any
    unresolved: Any
    cut_short: Any

    @classmethod
    def empty(cls) -> "Tally":
        return cls(*[arrays().zeros(())] * len(cls._fields))

    @property
    def ess(self) -> Any:
        """The number of equal terms that would be as precise (Kish, 1965)."""
        return self.first**2 / arrays().maximum(self.second, 1e-300)

    @property
    def unevenness(self) -> Any:
        """The relative variance of the sum of squares. Near 1, one sample makes the whole error estimate."""
        return self.fourth / arrays().maximum(self.second**2, 1e-300)

    def cov(self, floor: Any) -> Any:
        """The standard error of the mean over the mean, which is at least ``floor``."""
        xp = arrays()
        share = 1 / xp.fmax(self.ess, 1.0)
        # The divisor matters only when few terms carry the sum, which then says too little of its error.
        variance = xp.maximum(share - 1 / xp.maximum(self.n, 2), 0) / xp.maximum(1 - share, 0.02)
        return xp.where(self.first > 0, xp.sqrt(variance + floor**2), xp.inf)

    def shape(self) -> tuple[Any, Any]:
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

    pf: Any
    cov: Any
    freedom: Any
    skewness: Any
    ceiling: Any  # the upper end of the interval if nothing failed
    hidden: Any  # the share of pf that rests on NaN, unless the user has said what NaN means
    code: Any
    n_samples: Any
    ess: Any
    n_nan: Any
    n_calls: Any
    n_grads: Any

    def after(self, code: Any, n_calls: Any, n_grads: Any = 0) -> "Estimate":
        """With the outcome and the cost of the work that prepared it."""
        return self._replace(
            code=arrays().where(code == Code.CONVERGED, self.code, code).astype(int),
            n_calls=self.n_calls + n_calls,
            n_grads=self.n_grads + n_grads,
        )


def judge(tally: Tally, cov: Any, hidden: Any, most_uneven: float, target_cov: Any) -> Any:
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
    return xp.select([*verdicts.values()], [*map(int, verdicts)], int(Code.CONVERGED)).astype(int)


def student_95(freedom: Array) -> Array:
    """The 97.5% point of Student's t (Fisher and Cornish, 1960), within 1% from two degrees of freedom."""
    inverse = 1 / jnp.maximum(freedom, 2.0)
    return Z_95 + inverse * (2.37227 + inverse * (2.82250 + inverse * (2.55585 + inverse * 1.58953)))
