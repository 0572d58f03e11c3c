"""Problems on which samplers go wrong. Each reference is a closed form or a SciPy quadrature.

Those named RP are from the black-box challenge of Rozsas and Slobbe (2019).
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import rbdo_jax as rb

tail, below, density = stats.norm.sf, stats.norm.cdf, stats.norm.pdf
ROOT_2 = 2**0.5


class Problem(NamedTuple):
    """The model and the reference are built on demand."""

    kind: str
    model: Callable[[], rb.Model]
    pf: Callable[[], float]


def standard(g: Callable[..., Any], dimension: int = 2, **options: Any) -> Callable[[], rb.Model]:
    """A limit state of one array of standard normal scores."""
    return lambda: rb.Model({"u": rb.Normal(mean=np.zeros(dimension), std=1)}, lambda x: g(x["u"]), **options)


def named(g: Callable[..., Any], **inputs: Any) -> Callable[[], rb.Model]:
    """A limit state of named inputs."""
    return lambda: rb.Model(inputs, lambda x: g(**x))


def over(given: Callable[[float], float], low: float = -12, high: float = 12, weight: Any = density) -> float:
    """The integral of a conditional probability."""
    edges = np.linspace(low, high, 97)
    return sum(
        integrate.quad(lambda t: weight(t) * given(t), a, b, epsabs=0, epsrel=1e-8, full_output=True)[0]
        for a, b in pairwise(edges)
    )


def either(*probabilities: float) -> float:
    """The probability of any of several independent events."""
    return -np.expm1(np.log1p(-np.array(probabilities)).sum())


def along(u: Any) -> Any:
    """A standard normal score to which all inputs contribute alike."""
    return u.sum() / u.size**0.5


def across(u: Any) -> Any:
    """Another, independent of ``along`` for an even number of inputs."""
    return along(u * (-1.0) ** np.arange(u.size))


def _four_branch(u: Any) -> Any:
    bowl = 3 + 0.2 * across(u) ** 2
    return {
        "a": bowl - along(u),
        "b": bowl + along(u),
        "c": ROOT_2 * (3.5 + across(u)),
        "d": ROOT_2 * (3.5 - across(u)),
    }


def _rp110(a: Any, b: Any) -> Any:
    return jnp.minimum(jnp.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), jnp.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


def _rp57(u: Any) -> Any:
    a, b = u
    return jnp.minimum(jnp.maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def _rp57_given(a: float) -> float:
    return max(below(np.cbrt(a * a - 3)) - below((2 - a) / 8), 0.0)


def _rp77_given(c: float) -> float:
    return below((c - 10) / 1.25**0.5) if c <= 5 else tail(c)


def _narrow_wedge() -> float:
    return over(lambda a: 1 - 2 * tail(0.02 * (a - 4)), 4, 12)


def _gumbel_load() -> float:
    scale = 2 * 6**0.5 / np.pi
    load, sigma = stats.gumbel_r(10 - np.euler_gamma * scale, scale), np.log1p(0.01) ** 0.5
    return over(lambda t: load.sf(45 * np.exp(sigma * t - sigma**2 / 2)))


def _equal_correlation(count: int, level: float, rho: float) -> float:
    return over(lambda t: tail((level - rho**0.5 * t) / (1 - rho) ** 0.5) ** count)


def _wave() -> float:
    def g(t: float) -> float:
        return 5 - t + 1.5 * np.sin(6 * t)

    nodes = np.linspace(0, 9, 2001)
    roots = [optimize.brentq(g, a, b) for a, b in pairwise(nodes) if g(a) * g(b) < 0]
    return sum((-1) ** i * tail(root) for i, root in enumerate(roots))


def _normal(mean: float, std: float) -> rb.Normal:
    return rb.Normal(mean=mean, std=std)


PROBLEMS = {
    "nine in ten fail": Problem(
        "Pf 0.9, 1 input", named(lambda x: x - 0.9, x=rb.Uniform(lower=0, upper=1)), lambda: 0.9
    ),
    "one far tail": Problem("Pf 1e-12, 1 input", standard(lambda u: 7 - u[0], 1), lambda: tail(7)),
    "plane, 1,000 inputs": Problem(
        "Pf 1e-12, many inputs", standard(lambda u: 7 - along(u), 1000), lambda: tail(7)
    ),
    "two planes, 1,000 inputs": Problem(
        "disjoint, many inputs", standard(lambda u: 4.5 - jnp.abs(along(u)), 1000), lambda: 2 * tail(4.5)
    ),
    "exponential sum": Problem(
        "curved, 100 inputs",
        named(lambda x: 140 - x.sum(), x=rb.Exponential(rate=np.ones(100))),
        lambda: stats.gamma(100).sf(140),
    ),
    "RP54": Problem(
        "curved, 20 inputs",
        named(lambda x: x.sum() - 8.951, x=rb.Exponential(rate=np.ones(20))),
        lambda: stats.gamma(20).cdf(8.951),
    ),
    "RP63": Problem(
        "the origin fails, 100 inputs",
        standard(lambda u: 0.1 * jnp.sum(u[1:] ** 2) - 4.5 - u[0], 100),
        lambda: over(lambda t: stats.chi2(99).cdf(45 + 10 * t)),
    ),
    "outside a sphere": Problem(
        "no design point, 30 inputs",
        standard(lambda u: 90 - jnp.sum(u**2), 30),
        lambda: stats.chi2(30).sf(90),
    ),
    "largest of 100": Problem(
        "100 regions", standard(lambda u: 5 - u.max(), 100), lambda: either(*[tail(5)] * 100)
    ),
    "Gumbel load": Problem(
        "skewed inputs",
        named(lambda r, s: r - s, r=rb.LogNormal(mean=45, cov=0.1), s=rb.Gumbel(mean=10, std=2)),
        _gumbel_load,
    ),
    "parabola": Problem(
        "two design points",
        standard(lambda u: 5 - u[1] - (u[0] - 0.1) ** 2 / 2),
        lambda: over(lambda t: tail(5 - (t - 0.1) ** 2 / 2)),
    ),
    "four-branch": Problem(
        "series system",
        standard(_four_branch),
        lambda: 2 * tail(3.5) + over(lambda t: 2 * tail(3 + 0.2 * t * t), -3.5, 3.5),
    ),
    "RP28": Problem(
        "two design points, badly scaled",
        named(lambda a, b: a * b - 146.14, a=_normal(78064, 11710), b=_normal(0.0104, 0.00156)),
        lambda: over(lambda t: below(np.sign(a := 78064 + 11710 * t) * (146.14 / a - 0.0104) / 0.00156)),
    ),
    "RP111": Problem(
        "four regions, flat start",
        standard(lambda u: 12.5 - jnp.abs(u[0] * u[1])),
        lambda: 4 * over(lambda t: tail(12.5 / t), 1e-9),
    ),
    "RP25": Problem(
        "kink",
        standard(lambda u: jnp.maximum(u[0] ** 2 - 8 * u[1] + 16, u[1] - 16 * u[0] + 32)),
        lambda: over(lambda a: max(tail(a * a / 8 + 2) - tail(16 * a - 32), 0.0)),
    ),
    "RP57": Problem(
        "kinks, three regions", standard(_rp57), lambda: over(_rp57_given) + stats.ncx2(2, 18).cdf(4)
    ),
    "parallel system of 5": Problem(
        "parallel system",
        standard(lambda u: 3 - (u[0] + u[1:]) / ROOT_2, 6, system="parallel"),
        lambda: _equal_correlation(5, 3, 0.5),
    ),
    "cut sets in mixed units": Problem(
        "cut sets",
        standard(lambda u: np.array([1e6, 1, 1e-6]) * (np.array([3, 3, 4.8]) - u), 3, system=[[0, 1], [2]]),
        lambda: either(tail(3) ** 2, tail(4.8)),
    ),
    "RP77": Problem(
        "jump",
        named(
            lambda a, b, c: jnp.where(c <= 5, a - b - c, c - b),
            a=_normal(10, 0.5),
            b=_normal(0, 1),
            c=_normal(4, 1),
        ),
        lambda: over(lambda t: _rp77_given(4 + t)),
    ),
    "staircase": Problem("jumps, flat", standard(lambda u: 4.5 - jnp.floor(along(u)), 10), lambda: tail(5)),
    "pass or fail": Problem(
        "flat everywhere",
        standard(lambda u: jnp.where((u[0] > 5) | (u[1] < -5.2), -1.0, 1.0), 5),
        lambda: either(tail(5), tail(5.2)),
    ),
    "pass or fail, 100 inputs": Problem(
        "flat, many inputs", standard(lambda u: jnp.where(along(u) > 4.5, -1.0, 1.0), 100), lambda: tail(4.5)
    ),
    "plateau": Problem(
        "flat near the origin", standard(lambda u: jnp.minimum(1, 6 - along(u)), 4), lambda: tail(6)
    ),
    "thin slab": Problem(
        "thin", standard(lambda u: jnp.abs(along(u) - 3) - 1e-4, 6), lambda: tail(3 - 1e-4) - tail(3 + 1e-4)
    ),
    "thin ring": Problem(
        "thin, curved",
        standard(lambda u: (jnp.linalg.norm(u) - 4) ** 2 - 0.01**2),
        lambda: np.exp(-(3.99**2) / 2) - np.exp(-(4.01**2) / 2),
    ),
    "narrow wedge": Problem(
        "thin, kink", standard(lambda u: jnp.abs(u[1]) - 0.02 * (u[0] - 4)), _narrow_wedge
    ),
    "waves": Problem("disjoint bands", standard(lambda u: 5 - u[0] + 1.5 * jnp.sin(6 * u[0])), _wave),
    "hidden island": Problem(
        "small, disjoint, no clue in g",
        standard(lambda u: jnp.where((u[0] + 3) ** 2 + u[1] ** 2 < 0.01, -1.0, 4.5 - u[0])),
        lambda: stats.ncx2(2, 9).cdf(0.01) + tail(4.5),
    ),
    "RP110": Problem("misleading slope", standard(lambda u: _rp110(*u)), lambda: either(tail(4), tail(5))),
    "RP110, 200 inputs": Problem(
        "misleading slope, many inputs",
        standard(lambda u: _rp110(along(u), across(u)), 200),
        lambda: either(tail(4), tail(5)),
    ),
    "cliff behind": Problem(
        "misleading slope, Pf 1e-9",
        standard(lambda u: jnp.minimum(7 - u[0], 50 * (6 + u[0]) + 20 * jnp.tanh(6 + u[0])), 8),
        lambda: tail(6) + tail(7),
    ),
}
