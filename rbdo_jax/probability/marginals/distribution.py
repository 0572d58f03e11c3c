"""The base class of the distributions, built on the transform ``x = F⁻¹(Φ(u))`` of a standard normal u."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from rbdo_jax.aliases import Numbers, Numeric, Real
from rbdo_jax.checks import as_real, naming_its_keywords, require_x64, same_shape
from rbdo_kernels.special.elementary import quick_exp
from rbdo_kernels.special.normal import ndtri_of_logs
from rbdo_kernels.special.quantile_series import Series
from rbdo_kernels.tracing.pytree import Struct, is_traced, static


class Quantiles(Struct):
    """The transform from standard normal space, which is all that an analysis needs at each point."""

    def from_normal(self, u: Numbers) -> Array:
        """``F⁻¹(Φ(u))``: the value that corresponds to the standard normal variable ``u``."""
        return _from_normal(self, _argument(u))

    def _from_normal(self, u: Array) -> Array:
        raise NotImplementedError


class Quick(Quantiles):
    """A fast transform for Monte Carlo: ``finish(series(u), *parameters)``, where the series is optional.

    It is not differentiable, and a series holds only for the ``u`` that the random generator can give.
    """

    series: Series | None
    parameters: tuple[Numeric, ...]
    finish: Callable[..., Array] = static()

    def _from_normal(self, u: Array) -> Array:
        return self.finish(u if self.series is None else self.series(u), *self.parameters)


class Distribution(Quantiles):
    """A continuous distribution, and a pytree of its parameters.

    Array parameters stand for an array of independent inputs. Methods broadcast their argument
    against the parameters.

    A new family declares its parameters as fields, and its ``__init__`` checks them and calls ``_store``.
    It defines ``mean``, ``std``, ``_from_normal``, ``_log_tails``, ``_logpdf`` and ``_is_valid``, and
    ``support`` if it is bounded.
    """

    # Whether single values have a probability of their own, so that cdf is not 0 at the lower bound.
    _has_atoms: ClassVar[bool] = False
    # To change the moments, ``sensitivities`` calls the class with mean=, std= and the parameters named here.
    # With None it shifts and scales the distribution, which is exact for a family of location and scale.
    _kept_in_refit: ClassVar[tuple[str, ...] | None] = None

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

    def to_normal(self, x: Numbers) -> Array:
        """``Φ⁻¹(F(x))``, the inverse of ``from_normal``."""
        return _to_normal(self, _argument(x))

    def logpdf(self, x: Numbers) -> Array:
        """The log of the density."""
        return _logpdf(self, _argument(x))

    def pdf(self, x: Numbers) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: Numbers) -> Array:
        """The probability of a value of at most ``x``."""
        return jnp.exp(log_tails(self, _argument(x))[0])

    def sf(self, x: Numbers) -> Array:
        """The probability of a value above ``x``, accurate where ``1 - cdf`` is not."""
        return jnp.exp(log_tails(self, _argument(x))[1])

    def ppf(self, p: Numbers) -> Array:
        """The quantile, the inverse of ``cdf``."""
        return _ppf(self, _argument(p))

    def __repr__(self) -> str:
        def show(value: object) -> str:
            is_number = isinstance(value, float | np.ndarray | jax.Array) and np.ndim(value) == 0
            return f"{value:.6g}" if is_number and not is_traced(value) else repr(value)

        parameters = (f"{name.lstrip('_')}={show(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(parameters)})"

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """The logs of ``cdf`` and ``sf``. Here and in ``_logpdf``, ``x`` lies within the support."""
        raise NotImplementedError

    def _logpdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _is_valid(self) -> Array:
        """Whether the parameters are allowed. JAX can build a distribution without its ``__init__``."""
        raise NotImplementedError

    def _to_normal(self, x: Array) -> Array:
        return ndtri_of_logs(*log_tails(self, x))

    def _ppf(self, p: Array) -> Array:
        lower, upper = self.support
        inner = self._from_normal(ndtri(jnp.where((p == 0) | (p == 1), 0.5, p)))
        return jnp.where(p == 0, lower, jnp.where(p == 1, upper, inner))

    def _quantiles(self) -> Quantiles:
        """``from_normal``, with any costly work on the parameters already done."""
        return self

    def _quick(self) -> Quantiles:
        """As ``_quantiles``, or a ``Quick`` transform if that is faster."""
        return self._quantiles()

    def _typical(self) -> Array:
        """A point well inside the support, which stands in for outside ones to keep gradients finite."""
        return self._from_normal(jnp.zeros(self.shape_of_input))

    def _store(self, **parameters: ArrayLike) -> None:
        require_x64()
        same_shape(type(self).__name__, **parameters)
        self._set(**parameters)


def _argument(value: Numbers) -> Real:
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
    log_cdf = jnp.where(below, -jnp.inf, jnp.where(above, 0.0, log_cdf))
    return log_cdf, jnp.where(below, 0.0, jnp.where(above, -jnp.inf, log_sf))


@jax.jit
def _ppf(distribution: Distribution, p: Array) -> Array:
    return distribution._ppf(p)


def exponential_of(y: Array, slope: Numeric, intercept: Numeric, shift: Numeric | None = None) -> Array:
    """``shift + exp(intercept + slope * y)``, the last step of many ``Quick`` transforms."""
    power = quick_exp(intercept + slope * y)
    return power if shift is None else shift + power
