"""SciPy's distributions as inputs. Values come from callbacks, and derivatives from the density."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbdo_jax.checks import ModelError, require_x64
from rbdo_jax.probability.marginals.distribution import Distribution
from rbdo_kernels.special import normal
from rbdo_kernels.tracing.pytree import is_traced, static

if TYPE_CHECKING:
    from scipy.stats._distribution_infrastructure import ContinuousDistribution
    from scipy.stats.distributions import rv_frozen

_Tails = tuple[Array, Array]


def from_scipy(frozen: "rv_frozen | ContinuousDistribution") -> Distribution:
    """Use a continuous SciPy distribution as an input.

    It may be frozen, as ``stats.t(5, loc=2)`` is, or one of the objects of SciPy 1.15 and later: ``Normal``,
    ``Mixture``, an instance of what ``make_distribution`` gives, or any of those truncated or transformed.

    It works under ``jit``, ``vmap`` and ``grad`` and is as accurate as SciPy. Its values come from
    calls back to SciPy on the host, so it is slower than a built-in family, and its parameters must be
    known numbers: they cannot depend on the design. Derivatives of the density are finite differences.

    Examples:
        >>> from scipy import stats
        >>> float(from_scipy(stats.t(5, loc=2)).cdf(2))
        0.5
    """
    from scipy import stats

    require_x64()
    if isinstance(frozen, stats.rv_continuous) and frozen.numargs == 0:
        frozen = frozen()
    if _is_random_variable(frozen):
        frozen = _as_frozen(frozen)
    elif not isinstance(getattr(frozen, "dist", None), stats.rv_continuous):
        raise ModelError(
            "from_scipy needs a frozen continuous SciPy distribution, that is, one called with its "
            "parameters, such as scipy.stats.t(5, loc=2) or scipy.stats.Normal(mu=0, sigma=1); it was given "
            f"{frozen!r}. For a discrete one, use rb.Discrete."
        )
    if is_traced((frozen.args, frozen.kwds)):
        raise ModelError("from_scipy: SciPy's parameters cannot be traced. Use a built-in distribution.")
    if np.isnan(frozen.support()).any():
        raise ModelError(f"from_scipy: SciPy rejects the parameters of {_describe(frozen)}.")
    return ScipyDistribution(_Host(frozen))


def _is_random_variable(value: "ContinuousDistribution") -> bool:
    """Whether it is one of SciPy's newer continuous objects, whose base classes are not public."""
    kinds = {kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("scipy.")}
    if "Mixture" in kinds:
        return all(map(_is_random_variable, value.components))
    return "ContinuousDistribution" in kinds


class RandomVariable:
    """One of SciPy's newer objects, with the methods of a frozen distribution."""

    args: tuple[float, ...] = ()
    dist = None

    def __init__(self, variable: "ContinuousDistribution") -> None:
        self.variable = variable
        self.kwds: dict[str, float] = {}
        self.support, self.median, self.logpdf = variable.support, variable.median, variable.logpdf
        self.ppf, self.isf = variable.icdf, variable.iccdf
        self.logcdf, self.logsf = variable.logcdf, variable.logccdf
        self.mean, self.std = variable.mean, variable.standard_deviation


def _as_frozen(variable: "ContinuousDistribution") -> "rv_frozen | RandomVariable":
    """The same family in its frozen form if there is one, since that can be saved and compared."""
    from scipy import stats

    kind = type(variable)
    if kind.__module__.startswith("scipy.") and not np.isnan(variable.support()).any():
        if isinstance(variable, stats.Normal):
            return stats.norm(variable.mu, variable.sigma)
        if kind is stats.Uniform:
            return stats.uniform(variable.a, variable.b - variable.a)
        if kind is getattr(stats, "Logistic", None):
            return stats.logistic()
    return RandomVariable(variable)


def _describe(frozen: "rv_frozen | RandomVariable") -> str:
    if isinstance(frozen, RandomVariable):
        return " ".join(str(frozen.variable).split())
    arguments = [*map(repr, frozen.args), *(f"{name}={value!r}" for name, value in frozen.kwds.items())]
    return f"{frozen.dist.name}({', '.join(arguments)})"


class _Host:
    """The NumPy side. Equal for equal parameters of one of SciPy's own families, to reuse compiled code."""

    def __init__(self, frozen: "rv_frozen") -> None:
        from scipy import stats

        self.frozen = frozen
        self.support = frozen.support()
        self.median = frozen.median()
        self.spread = frozen.ppf(0.75) - frozen.ppf(0.25)
        family = type(frozen.dist)
        parameters = *frozen.args, *frozen.kwds.values()
        values = [(np.shape(value), np.asarray(value, float).tobytes()) for value in parameters]
        standard = frozen.dist is not None and type(getattr(stats, frozen.dist.name, None)) is family
        source = getattr(frozen, "variable", frozen)
        self._identity = (family, *frozen.kwds, *values) if standard else id(source)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Host) and self._identity == other._identity

    def from_normal(self, u: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        # Each side gets NaN for the other's points, which SciPy skips.
        tail = ndtr(-np.abs(u))
        lower = self.frozen.ppf(np.where(u < 0, tail, np.nan))
        upper = self.frozen.isf(np.where(u < 0, np.nan, tail))
        ends = np.where(u < 0, *self.support)  # SciPy's search for a mixture's quantile stops short of them
        return np.clip(np.where(tail == 0, ends, np.where(u < 0, lower, upper)), *self.support)

    def log_density(self, order: int, x: np.ndarray) -> np.ndarray:
        """The log density, or its derivative of this order by central differences."""
        if order == 0:
            return self.frozen.logpdf(x)
        room = np.minimum(x - self.support[0], self.support[1] - x)
        step = 10.0 ** (order - 6) * np.minimum(self.spread, room)
        ahead, behind = x + step, x - step
        rise = self.log_density(order - 1, ahead) - self.log_density(order - 1, behind)
        return np.where(ahead > behind, rise / (ahead - behind), 0.0)


def _on_host(function: Callable[[np.ndarray], ArrayLike], x: Array) -> Array:
    def guarded(values: ArrayLike) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                return np.asarray(function(np.asarray(values)), np.float64)
            except (ArithmeticError, ValueError, RuntimeError):  # a callback must not raise
                return np.full(np.shape(values), np.nan)

    result = jax.ShapeDtypeStruct(x.shape, jnp.float64)
    return jax.pure_callback(guarded, result, x, vmap_method="expand_dims")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_density(host: _Host, order: int, x: Array) -> Array:
    return _on_host(functools.partial(host.log_density, order), x)


@_log_density.defjvp
def _log_density_jvp(host: _Host, order: int, x: tuple[Array], dot: tuple[Array]) -> tuple[Array, Array]:
    return _log_density(host, order, x[0]), _log_density(host, order + 1, x[0]) * dot[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _from_normal(host: _Host, u: Array) -> Array:
    return _on_host(host.from_normal, u)


@_from_normal.defjvp
def _from_normal_jvp(host: _Host, u: tuple[Array], dot: tuple[Array]) -> tuple[Array, Array]:
    x = _from_normal(host, u[0])
    return x, jnp.exp(normal.log_density(u[0]) - _log_density(host, 0, x)) * dot[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_tails(host: _Host, x: Array) -> _Tails:
    return _on_host(host.frozen.logcdf, x), _on_host(host.frozen.logsf, x)


@_log_tails.defjvp
def _log_tails_jvp(host: _Host, x: tuple[Array], dot: tuple[Array]) -> tuple[_Tails, _Tails]:
    (log_cdf, log_sf), density = _log_tails(host, x[0]), _log_density(host, 0, x[0])
    return (log_cdf, log_sf), (jnp.exp(density - log_cdf) * dot[0], -jnp.exp(density - log_sf) * dot[0])


class ScipyDistribution(Distribution):
    """What ``from_scipy`` returns."""

    host: _Host = static()

    @property
    def mean(self) -> Array:
        return self.host.frozen.mean()

    @property
    def std(self) -> Array:
        return self.host.frozen.std()

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.host.support

    @property
    def shape_of_input(self) -> tuple[int, ...]:
        return np.shape(self.host.median)

    def __repr__(self) -> str:
        return f"from_scipy({_describe(self.host.frozen)})"

    def _typical(self) -> Array:
        return jnp.asarray(self.host.median)

    def _from_normal(self, u: Array) -> Array:
        return _from_normal(self.host, u + jnp.zeros(self.shape_of_input))

    def _log_tails(self, x: Array) -> _Tails:
        return _log_tails(self.host, x)

    def _logpdf(self, x: Array) -> Array:
        return _log_density(self.host, 0, x)

    def _is_valid(self) -> Array:
        return jnp.array(True)
