"""Limit states of two standard normal variables with known Pf. They share one model, which compiles once."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

from problems import ROOT_2, one_of

tail = stats.norm.sf


def _four_branch(a, b):
    return jnp.minimum(3 + 0.1 * (a - b) ** 2 - jnp.abs(a + b) / ROOT_2, 7 / ROOT_2 - jnp.abs(a - b))


def _rp110(a, b):
    return jnp.minimum(jnp.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), jnp.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


_KINK = integrate.quad(lambda a: stats.norm.pdf(a) * (tail(a * a / 8 + 2) - tail(16 * a - 32)), 2.1615, 9)[0]
CASES = {
    "curved": (lambda a, b: 2.5 - (a + b) / ROOT_2 + 0.1 * (a - b) ** 2, 4.20731e-3),
    "parabola": (lambda a, b: 5 - b - (a - 0.1) ** 2 / 2, 3.01631e-3),
    "four-branch": (_four_branch, 2.22280e-3),
    "far": (lambda a, b: 7 - 0.6 * a - 0.8 * b, tail(7)),
    "kink": (lambda a, b: jnp.maximum(a**2 - 8 * b + 16, b - 16 * a + 32), _KINK),
    "band": (lambda a, b: (a - 3) ** 2 - 0.05**2, tail(2.95) - tail(3.05)),
    "median fails": (lambda a, b: a - stats.norm.ppf(0.8), 0.8),
    "certain": (lambda a, b: a - 5000, 1.0),
    "impossible": (lambda a, b: 2 + jnp.tanh(a), 0.0),
    "constant": (lambda a, b: 1 + 0 * a, 0.0),
    "NaN": (lambda a, b: jnp.where(a > 3.2, jnp.nan, 3 - a), tail(3)),
    "misleading": (_rp110, tail(4) + tail(5)),
    "pass or fail": (lambda a, b: jnp.where((a > 5) | (b < -5.2), -1.0, 1.0), tail(5) + tail(5.2)),
    "ring": (lambda a, b: 25 - a * a - b * b, np.exp(-12.5)),
    "hidden band": (lambda a, b: jnp.where(jnp.abs(a - 2) < 0.1, -1.0, 1.0), tail(1.9) - tail(2.1)),
    "masked band": (
        lambda a, b: jnp.minimum(4 - a, 50 * (jnp.abs(a - 2.4) - 0.01)),
        tail(4) + tail(2.39) - tail(2.41),
    ),
    "dot": (lambda a, b: a * a + b * b - 1e-6, 5e-7),
    "behind a jump": (lambda a, b: 4.5 - a - 9 * (b > 4.3), tail(4.5) + tail(4.3)),
    "waves": (
        lambda a, b: jnp.maximum(2 - a, jnp.sin(3 * np.pi * a)),
        sum(tail(k / 3) - tail((k + 1) / 3) for k in range(7, 40, 2)),
    ),
}
MODEL = one_of([g for g, _ in CASES.values()])


def run(analysis, case, **options):
    return analysis(MODEL, list(CASES).index(case), **options)


def assert_right(result, pf):
    assert result.converged and abs(result.pf - pf) <= 4 * result.cov * result.pf
