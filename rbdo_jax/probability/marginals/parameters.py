"""Reading and checking the parameters of a distribution."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbdo_jax.aliases import Numbers, Numeric, Real
from rbdo_jax.checks import ModelError, as_real, finite, namespace, positive, same_shape
from rbdo_kernels.tracing.pytree import is_traced

Given: TypeAlias = "Numbers | None"


def by_moments(family: str, mean: Given, std: Given, cov: Given, **own: Given) -> bool:
    """Whether the moments were given instead of the family's own parameters. A mixture of both is refused."""
    given = {k: v for k, v in {"mean": mean, "std": std, "cov": cov, **own}.items() if v is not None}
    if set(given) not in ({"mean", "std"}, {"mean", "cov"}, set(own)) or not given:
        alternative = f", or {' and '.join(f'{name}=' for name in own)}" if own else ""
        got = ", ".join(f"{name}=" for name in given) or "nothing"
        raise ModelError(f"{family} takes mean= with one of std= and cov={alternative}; it was given {got}.")
    same_shape(family, **{name: as_real(value, f"{family}: {name}") for name, value in given.items()})
    return mean is not None


def moments(family: str, mean: Given, std: Given, cov: Given) -> tuple[Real, Real]:
    """The checked mean and standard deviation, where ``std = cov * |mean|``."""
    mean = finite(mean, f"{family}: mean")
    if std is None:
        std = positive(cov, f"{family}: cov") * namespace(mean).abs(mean)
        return mean, positive(std, f"{family}: std = cov * |mean|")
    std = as_real(std, f"{family}: std")
    if not is_traced(std) and not np.any(std):
        raise ModelError(f"{family}: std must be positive, but is 0. For a constant, give a plain number.")
    return mean, positive(std, f"{family}: std")


def all_valid(*, real: tuple[Numeric, ...] = (), above_zero: tuple[Numeric, ...] = ()) -> Array:
    """Whether all the parameters are finite, and those in ``above_zero`` are positive."""
    checks = [jnp.isfinite(value).all() for value in real + above_zero]
    return jnp.array(checks + [jnp.all(value > 0) for value in above_zero]).all()
