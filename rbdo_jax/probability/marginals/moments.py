"""Changing the mean and standard deviation of any distribution."""

from typing import Any

from jax import Array

from rbdo_jax.checks import positive
from rbdo_jax.probability.marginals.basic import LogNormal, Normal
from rbdo_jax.probability.marginals.distribution import Distribution, Quantiles, all_valid
from rbdo_jax.probability.marginals.extreme_value import Frechet, Gumbel, GumbelMin, Weibull
from rbdo_jax.probability.marginals.gamma_beta import Beta, Gamma


def with_moments(name: str, old: Distribution, mean: Any, std: Any) -> Distribution:
    """A member of the same family if the moments choose its shape; else ``old`` moved and stretched."""
    std = positive(std, f"The std of input {name!r}")
    if isinstance(old, Normal | LogNormal | Gamma | Gumbel | GumbelMin):
        return type(old)(mean=mean, std=std)
    if isinstance(old, Weibull | Frechet):
        return type(old)(mean=mean, std=std, shift=old.shift)
    if isinstance(old, Beta):
        return Beta(mean=mean, std=std, lower=old.lower, upper=old.upper)
    return _Stretched(old, mean - old.mean * std / old.std, std / old.std)


class _StretchedQuantiles(Quantiles):
    base: Quantiles
    offset: Array
    factor: Array

    def _from_normal(self, u: Array) -> Array:
        return self.offset + self.factor * self.base.from_normal(u)


class _Stretched(Distribution):
    """``offset + factor * base``. It never reaches users, so it has only what a model asks of an input."""

    base: Distribution
    offset: Array
    factor: Array

    @property
    def std(self) -> Array:
        return self.factor * self.base.std

    def _quantiles(self) -> Quantiles:
        return _StretchedQuantiles(self.base._quantiles(), self.offset, self.factor)

    def _from_normal(self, u: Array) -> Array:
        return self._quantiles()._from_normal(u)

    def _is_valid(self) -> Array:
        return self.base._is_valid() & all_valid(real=(self.offset,), above_zero=(self.factor,))
