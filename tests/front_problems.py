"""Problems with several objectives: those of Kogiso et al. (2012), and standard ones."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import rbdo_jax as rb
from problems import normal

_EXAMPLES = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "pareto_fronts.py"))
example_1, example_2, EXAMPLE_3 = (_EXAMPLES[name] for name in ("example_1", "example_2", "EXAMPLE_3"))


def example_3_best_d2(beta):
    """By geometry: the highest circle of radius 0.1 β under the parabola, in each of the two corners."""
    radius = 0.1 * beta

    def centre(t):
        return np.array([t, t * t / 10]) + radius * np.array([t / 5, -1]) / np.hypot(t / 5, 1)

    right = brentq(lambda t: centre(t) @ [-1, 1] + 2.2 - radius * 2**0.5, -1, 5)
    left = brentq(lambda t: centre(t) @ [1, -3] + 4 - radius * 10**0.5, -4, 0)
    return centre(left)[1], centre(right)[1]


def _example_3_hypervolume():
    betas = np.linspace(0.5, 3, 2001)
    heights = np.array([max(example_3_best_d2(beta)) for beta in betas])
    return np.trapezoid(heights, betas) + 0.1 * heights[0]


# The problem, a reference point, and the hypervolume of the exact front or of a grid with steps of 0.0025.
PAPER = {
    f"example 1, β = {beta}": (example_1(beta), (1.1, 10), volume)
    for beta, volume in {0: 5.3327, 1.28: 5.0972, 2: 4.9574, 3: 4.7558}.items()
}
PAPER |= {
    f"example 2, case {case}, β = {beta}": (example_2(case, beta), reference, volume)
    for case, reference, volumes in [
        (1, (30, 18), (223.88, 162.18, 123.90)),
        (2, (100, 100), (3139.6, 2225.9, 1497.4)),
    ]
    for beta, volume in zip((0, 3, 5), volumes, strict=True)
}
PAPER["example 3"] = EXAMPLE_3, (2, 2.6), _example_3_hypervolume()


def with_scatter(modes, objective, lower, upper, std, beta=3):
    """Each design variable is the mean of a normal input."""
    model = rb.Model(lambda d: {"x": normal(d["d"], np.asarray(std))}, lambda x: jnp.stack(modes(x["x"])))
    bounds = {"d": (np.array(lower, float), np.array(upper, float))}
    return rb.DesignProblem(model, lambda d: objective(d["d"]), bounds, beta=beta)


def osy_modes(x):
    """Osyczka and Kundu (1995)."""
    a, b, c, d, e, f = x
    return [a + b - 2, 6 - a - b, 2 - b + a, 2 - a + 3 * b, 4 - (c - 3) ** 2 - d, (e - 3) ** 2 + f - 4]


def osy_objectives(x):
    a, b, c, d, e, _ = x
    return -(25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2), sum(
        v**2 for v in x
    )


def reducer_modes(x):
    """Golinski's speed reducer, with a shaft's stress as an objective (Kurpati, Azarm and Wu, 2002)."""
    a, b, c, d, e, f, g = x
    return [
        1 - 27 / (a * b**2 * c),
        1 - 397.5 / (a * b**2 * c**2),
        1 - 1.93 * d**3 / (b * c * f**4),
        1 - 1.93 * e**3 / (b * c * g**4),
        1 - b * c / 40,
        1 - a / b / 12,
        a / b / 5 - 1,
        1 - (1.5 * f + 1.9) / d,
        1 - (1.1 * g + 1.9) / e,
        1 - reducer_objectives(x)[1] / 1300,
        1 - ((745 * e / (b * c)) ** 2 + 1.575e8) ** 0.5 / (0.1 * g**3) / 1100,
    ]


def reducer_objectives(x):
    a, b, c, d, e, f, g = x
    gears = 0.7854 * a * b**2 * (10 * c**2 / 3 + 14.933 * c - 43.0934) - 1.508 * a * (f**2 + g**2)
    weight = gears + 7.477 * (f**3 + g**3) + 0.7854 * (d * f**2 + e * g**2)
    return weight, ((745 * d / (b * c)) ** 2 + 1.69e7) ** 0.5 / (0.1 * f**3)


OSY = with_scatter(osy_modes, osy_objectives, [0, 0, 1, 0, 1, 0], [10, 10, 5, 6, 5, 10], 0.02)
REDUCER = with_scatter(
    reducer_modes,
    reducer_objectives,
    [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
    [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
    0.005,
)


def zdt(shape, size=30):
    """Zitzler, Deb and Thiele (2000), with a mode that keeps the mean of all but the first variable up."""

    def objective(x):
        height = 1 + 9 * x[1:].mean()
        return x[0], height * shape(x[0], x[0] / height)

    # The target holds when that mean is at least 0.02 + 3 * 0.05 / sqrt(size - 1).
    return with_scatter(lambda x: [x[1:].mean() - 0.02], objective, [0] * size, [1] * size, 0.05)


ZDT_SHAPES = {
    "concave": lambda first, ratio: 1 - ratio**2,
    "broken": lambda first, ratio: 1 - jnp.sqrt(ratio) - ratio * jnp.sin(10 * np.pi * first),
}


def zdt_front(shape, size=30):
    first, height = np.linspace(0, 1, 5001), 1 + 9 * (0.02 + 0.15 / np.sqrt(size - 1))
    return np.column_stack([first, height * np.asarray(shape(first, first / height))])


# The objectives are the variables, which must stay outside a ball. The front is a sphere of radius 1.15.
OCTANT = with_scatter(lambda x: [jnp.sum(x**2) - 1], tuple, [0] * 3, [2] * 3, 0.05)
