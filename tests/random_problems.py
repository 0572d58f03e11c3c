"""Seeded random problems whose β, Pf and optimum follow from SciPy's distributions alone.

A capacity is the weakest, strongest or second weakest of some members, or the weakest of pairs in parallel,
or the strongest of pairs in series. A demand is one load, a sum of normal ones, or a product and ratio of
lognormal ones, so its own distribution is known.
Given the demand, the members are independent, which leaves one integral for Pf and one minimisation for β.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import rbdo_jax as rb

PER_FORM = 25  # consecutive seeds differ only in their numbers, and so share compiled code


def _weibull(median, cov):
    shape = 1.2 / cov
    scale = median / np.log(2) ** (1 / shape)
    return rb.Weibull(shape=shape, scale=scale), stats.weibull_min(shape, scale=scale)


FAMILIES = {
    "normal": lambda m, c: (rb.Normal(mean=m, std=0.5 * c * m), stats.norm(m, 0.5 * c * m)),
    "lognormal": lambda m, c: (rb.LogNormal(mu=np.log(m), sigma=c), stats.lognorm(c, scale=m)),
    "weibull": _weibull,
    "gamma": lambda m, c: (rb.Gamma(shape=c**-2, scale=m * c**2), stats.gamma(c**-2, scale=m * c**2)),
    "uniform": lambda m, c: (
        rb.Uniform(lower=m - m * c, upper=m + m * c),
        stats.uniform(m - m * c, 2 * m * c),
    ),
    "gumbel": lambda m, c: (rb.Gumbel(loc=m, scale=0.7 * c * m), stats.gumbel_r(m, 0.7 * c * m)),
    "frechet": lambda m, c: (rb.Frechet(shape=1.5 / c, scale=m), stats.invweibull(1.5 / c, scale=m)),
}


def _pairs(values):
    return values.reshape(*values.shape[:-1], -1, 2)


def _any_of(p):
    return -np.expm1(np.log1p(-p).sum(-1))


def _two_of(p):
    none, one, more = np.ones(len(p)), np.zeros(len(p)), np.zeros(len(p))
    for own in p.T:
        none, one, more = none * (1 - own), one * (1 - own) + none * own, more + one * own
    return more


# The capacity from the members; its squared distance from theirs; its probability from theirs; their numbers.
CAPACITIES = {
    "one": (lambda r: r[0], lambda d: d[..., 0], lambda p: p[..., 0], [1]),
    "weakest": (jnp.min, lambda d: d.min(-1), _any_of, [2, 8, 40, 199]),
    "strongest": (jnp.max, lambda d: d.sum(-1), lambda p: p.prod(-1), [2, 3, 6]),
    "second": (lambda r: jnp.sort(r)[1], lambda d: np.sort(d)[..., :2].sum(-1), _two_of, [3, 10]),
    "pairs": (
        lambda r: _pairs(r).max(-1).min(),
        lambda d: _pairs(d).sum(-1).min(-1),
        lambda p: _any_of(_pairs(p).prod(-1)),
        [4, 6],
    ),
    "chains": (
        lambda r: _pairs(r).min(-1).max(),
        lambda d: _pairs(d).min(-1).sum(-1),
        lambda p: _any_of(_pairs(p)).prod(-1),
        [4, 6],
    ),
}
MARGINS = {"difference": lambda c, s: c - s, "ratio": lambda c, s: 1 - s / c}


class Problem(NamedTuple):
    name: str
    model: rb.Model
    size: float  # the least at which the index is beta
    beta: float
    pf: float

    @property
    def to_optimize(self):
        return rb.DesignProblem(
            self.model, lambda d: d["size"], {"size": (self.size / 3, 4 * self.size)}, beta=self.beta
        )


def _demand(kind, count, random):
    """Its inputs, its formula and its distribution."""
    if kind in FAMILIES:
        ours, theirs = FAMILIES[kind](random.uniform(0.5, 2, 1), random.uniform(0.05, 0.3, 1))
        return ours, lambda s: s[0], theirs
    weights = random.uniform(0.2, 1, count) * np.where(np.arange(count) % 3 == 1, -0.3, 1)
    spread = random.uniform(0.05, 0.3, count) * count**0.5
    if kind == "sum":
        mean = random.uniform(0.8, 1.2, count)
        whole = stats.norm(weights @ mean, np.linalg.norm(weights * spread))
        return rb.Normal(mean=mean, std=spread), lambda s: weights @ s, whole
    whole = stats.lognorm(np.linalg.norm(weights * spread / count))
    return rb.LogNormal(mu=np.zeros(count), sigma=spread / count), lambda s: jnp.prod(s**weights), whole


def draw(seed):
    form, random = np.random.default_rng([0, seed // PER_FORM]), np.random.default_rng([1, seed])
    structure = form.choice([*CAPACITIES], p=[0.2, 0.45, 0.15, 0.08, 0.06, 0.06])
    capacity, squared_distance, probability, counts = CAPACITIES[structure]
    count, family, margin = form.choice(counts), form.choice([*FAMILIES][:5]), form.choice([*MARGINS])
    kind = form.choice(
        ["sum", "sum", "product", "product", *(name for name in FAMILIES if name != "uniform")]
    )
    loads = 1 if kind in FAMILIES else min(form.choice([2, 10, 150]), 200 - count)
    unit, beta = 10 ** random.uniform(-3, 6), random.uniform(1.5, 6)
    members, strength = FAMILIES[family](random.uniform(1, 1.5, count), random.uniform(0.04, 0.24, count))
    load, demand, total = _demand(kind, loads, random)

    def failing(u, size):
        return strength.cdf(total.isf(special.ndtr(-np.reshape(u, (-1, 1)))) / size)

    def index(size):
        squared = lambda u: u**2 + squared_distance(np.minimum(special.ndtri(failing(u, size)), 0) ** 2)
        grid = np.linspace(0, 12, 241)
        for _ in range(6):  # no smoothness is assumed
            best = np.argmin(values := squared(grid))
            grid = np.linspace(grid[max(best - 2, 0)], grid[min(best + 2, len(grid) - 1)], 41)
        return min(values[best], 1e3) ** 0.5

    size = np.exp(optimize.brentq(lambda log: index(np.exp(log)) - beta, -5, 12, xtol=1e-10))
    u = np.linspace(-8, 10, 9001)
    with np.errstate(divide="ignore"):
        pf = np.sum(stats.norm.pdf(u) * probability(failing(u, size))) * (u[1] - u[0])
    g = lambda x, d: unit * MARGINS[margin](d["size"] * capacity(x["r"]), demand(x["s"]))
    name = f"{margin} of {structure} of {count} {family}, and {kind} of {loads}"
    return Problem(name, rb.Model({"r": members, "s": load}, g), size, beta, pf)


def outcomes(problem):
    """For each of the three: "right", "wrong", or the status with which it refused."""
    design = {"size": problem.size}
    first = rb.form(problem.model, design, throw=False)
    best = rb.optimize(problem.to_optimize, throw=False)
    sampled = rb.analyze(problem.model, design, target_cov=0.05, throw=False)
    found = {
        "form": (first, abs(first.beta - problem.beta) < 1e-3),
        "optimize": (best, abs(best.objective / problem.size - 1) < 1e-3),
        "analyze": (sampled, abs(np.log(sampled.pf / problem.pf)) < 4.5 * sampled.cov),
    }
    return {
        name: ("right" if is_right else "wrong") if result.converged else result.status.name
        for name, (result, is_right) in found.items()
    }
