"""What every distribution offers, built from a few formulas of its own."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.checks import (
    ModelError,
    as_real,
    finite,
    naming_its_keywords,
    positive,
    require_x64,
)
from rbdo_kernels.special.elementary import quick_exp
from rbdo_kernels.special.normal import normal_score
from rbdo_kernels.special.quantile_series import Series
from rbdo_kernels.tracing.pytree import Struct, is_traced, static

Given = ArrayLike | None


class Quantiles(Struct):
    """The map from standard normal scores, which is all that an analysis needs at each point."""

    def from_normal(self, u: ArrayLike) -> Array:
        """The value with the same probability below it as the standard normal score ``u``."""
        return _from_normal(self, _argument(u))

    def _from_normal(self, u: Array) -> Array:
        raise NotImplementedError


class Quick(Quantiles):
    """A map for the samples of Monte Carlo: ``finish(score, *parameters)``, after any ``series``.

    It is not differentiable, and a series holds only for the scores that the generator can give.
    """

    series: Series | None
    parameters: tuple[Any, ...]
    finish: Callable[..., Array] = static()

    def _from_normal(self, u: Array) -> Array:
        return self.finish(u if self.series is None else self.series(u), *self.parameters)


class Distribution(Quantiles):
    """A continuous distribution, and a pytree of its parameters.

    Array parameters stand for an array of independent inputs. Methods broadcast their argument
    against the parameters.
    """

    # Whether single values, the least among them, have a probability.
    _has_atoms: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__init__ = naming_its_keywords(cls.__init__)  # type: ignore[method-assign]

    @property
    def mean(self) -> Array:
        """The mean."""
        raise NotImplementedError

    @property
    def std(self) -> Array:
        """The standard deviation."""
        raise NotImplementedError

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest possible values."""
        return -np.inf, np.inf

    @property
    def shape_of_input(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

    def to_normal(self, x: ArrayLike) -> Array:
        """The standard normal score of ``x``, the inverse of ``from_normal``."""
        return _to_normal(self, _argument(x))

    def logpdf(self, x: ArrayLike) -> Array:
        """The log of the density."""
        return _logpdf(self, _argument(x))

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a value of at most ``x``."""
        return jnp.exp(log_tails(self, _argument(x))[0])

    def sf(self, x: ArrayLike) -> Array:
        """The probability of a value above ``x``, accurate where ``1 - cdf`` is not."""
        return jnp.exp(log_tails(self, _argument(x))[1])

    def ppf(self, p: ArrayLike) -> Array:
        """The quantile, the inverse of ``cdf``."""
        return _ppf(self, _argument(p))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"{value:.6g}" if _is_number(value) and np.ndim(value) == 0 else repr(value)

        parameters = (f"{name.lstrip('_')}={show(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(parameters)})"

    # A family supplies these, and _from_normal. It may assume that x lies in the support.

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _logpdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _is_valid(self) -> Array:
        """Whether the parameters are allowed, however they were made."""
        raise NotImplementedError

    def _to_normal(self, x: Array) -> Array:
        return normal_score(*log_tails(self, x))

    def _ppf(self, p: Array) -> Array:
        lower, upper = self.support
        inner = self._from_normal(ndtri(jnp.where((p == 0) | (p == 1), 0.5, p)))
        return jnp.where(p == 0, lower, jnp.where(p == 1, upper, inner))

    def _quantiles(self) -> Quantiles:
        """``from_normal``, with any costly work on the parameters already done."""
        return self

    def _quick(self) -> Quantiles:
        """As ``_quantiles``, or a ``Quick`` map if that is faster."""
        return self._quantiles()

    def _typical(self) -> Array:
        """A point well inside the support, which stands in for outside ones to keep gradients finite."""
        return self._from_normal(jnp.zeros(self.shape_of_input))

    def _store(self, **parameters: Any) -> None:
        require_x64()
        same_shape(type(self).__name__, **parameters)
        self._set(**parameters)


def _is_number(value: Any) -> bool:
    return isinstance(value, float | np.ndarray | jax.Array) and not is_traced(value)


def _argument(value: ArrayLike) -> Any:
    require_x64()
    return value.astype(np.float64) if isinstance(value, jax.Array) else as_real(value, "The argument")


@jax.jit
def _from_normal(distribution: Quantiles, u: Array) -> Array:
    return distribution._from_normal(u)


@jax.jit
def _to_normal(distribution: Distribution, x: Array) -> Array:
    return distribution._to_normal(x)


@jax.jit
def _logpdf(distribution: Distribution, x: Array) -> Array:
    lower, upper = distribution.support
    outside = (x < lower) | (x > upper) | jnp.isinf(x)
    return jnp.where(outside, -jnp.inf, distribution._logpdf(jnp.where(outside, distribution._typical(), x)))


@jax.jit
def log_tails(distribution: Distribution, x: Array) -> tuple[Array, Array]:
    """The logs of ``cdf`` and ``sf``."""
    lower, upper = distribution.support
    below, above = x < lower if distribution._has_atoms else x <= lower, x >= upper
    log_cdf, log_sf = distribution._log_tails(jnp.where(below | above, distribution._typical(), x))
    return (
        jnp.where(below, -jnp.inf, jnp.where(above, 0.0, log_cdf)),
        jnp.where(below, 0.0, jnp.where(above, -jnp.inf, log_sf)),
    )


@jax.jit
def _ppf(distribution: Distribution, p: Array) -> Array:
    return distribution._ppf(p)


def exponential_of(y: Array, slope: Any, intercept: Any, shift: Any = None) -> Array:
    """The last step of many ``Quick`` maps."""
    power = quick_exp(intercept + slope * y)
    return power if shift is None else shift + power


def all_valid(*, real: tuple[Any, ...] = (), above_zero: tuple[Any, ...] = ()) -> Array:
    """Whether all the parameters are finite, and those that must be are positive."""
    checks = [jnp.isfinite(value).all() for value in real + above_zero]
    return jnp.array(checks + [jnp.all(value > 0) for value in above_zero]).all()


def same_shape(family: str, **parameters: Any) -> None:
    """Refuse array parameters that do not broadcast."""
    shapes = {name: np.shape(value) for name, value in parameters.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ModelError(f"{family}: the parameters' shapes do not fit together: {listed}.") from None


def by_moments(family: str, mean: Any, std: Any, cov: Any, **own: Any) -> bool:
    """Whether the moments were given instead of the family's own parameters. Refuses a mixture."""
    given = {k: v for k, v in {"mean": mean, "std": std, "cov": cov, **own}.items() if v is not None}
    if set(given) not in ({"mean", "std"}, {"mean", "cov"}, set(own)) or not given:
        alternative = f", or {' and '.join(f'{name}=' for name in own)}" if own else ""
        got = ", ".join(f"{name}=" for name in given) or "nothing"
        raise ModelError(f"{family} takes mean= with one of std= and cov={alternative}; it was given {got}.")
    same_shape(family, **{name: as_real(value, f"{family}: {name}") for name, value in given.items()})
    return mean is not None


def moments(family: str, mean: Any, std: Any, cov: Any) -> tuple[Any, Any]:
    """The checked mean and standard deviation, where ``std = cov * |mean|``."""
    mean = finite(mean, f"{family}: mean")
    if std is None:
        return mean, positive(positive(cov, f"{family}: cov") * abs(mean), f"{family}: std = cov * |mean|")
    if not is_traced(std) and not np.any(std):
        raise ModelError(f"{family}: std must be positive, but is 0. For a constant, give a plain number.")
    return mean, positive(std, f"{family}: std")
