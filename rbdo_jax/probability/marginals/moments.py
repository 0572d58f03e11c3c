"""Changing the mean and standard deviation of any distribution."""

from jax import Array

from rbdo_jax.aliases import Numeric
from rbdo_jax.checks import positive
from rbdo_jax.probability.marginals.distribution import Distribution, Quantiles
from rbdo_jax.probability.marginals.parameters import all_valid


def with_moments(name: str, old: Distribution, mean: Numeric, std: Numeric) -> Distribution:
    """A member of the same family, if that can be fitted to moments; else ``old`` shifted and scaled."""
    std = positive(std, f"The std of input {name!r}")
    if old._kept_in_refit is None:
        return _Stretched(old, mean - old.mean * std / old.std, std / old.std)
    kept = {parameter: getattr(old, parameter) for parameter in old._kept_in_refit}
    return type(old)(**{"mean": mean, "std": std, **kept})


class _StretchedQuantiles(Quantiles):
    base: Quantiles
    offset: Numeric
    factor: Numeric

    def _from_normal(self, u: Array) -> Array:
        return self.base.from_normal(u) * self.factor + self.offset


class _Stretched(_StretchedQuantiles, Distribution):
    """``offset + factor * base``. It never reaches users, so it has only what a model asks of an input."""

    base: Distribution

    @property
    def std(self) -> Array:
        return self.base.std * self.factor

    def _quantiles(self) -> Quantiles:
        return _StretchedQuantiles(self.base._quantiles(), self.offset, self.factor)

    def _is_valid(self) -> Array:
        return self.base._is_valid() & all_valid(real=(self.offset,), above_zero=(self.factor,))
