"""Problems with known answers. The values come from papers, closed forms, or multi-start SLSQP."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rbdo_jax as rb

ROOT_2 = 2**0.5


def normal(mean, std):
    return rb.Normal(mean=mean, std=std)


def lognormal(mean, std):
    return rb.LogNormal(mean=mean, std=std)


def positional(g, *inputs, **options):
    """A model of x1, x2, ... whose limit state takes them in order."""
    named = {f"x{i}": value for i, value in enumerate(inputs, 1)}
    return rb.Model(named, lambda x: g(*x.values()), **options)


def standard(g, dimension=2, **options):
    return positional(g, *[normal(0, 1)] * dimension, **options)


class Known(NamedTuple):
    model: rb.Model
    beta: float
    tolerance: float  # a unit in the last digit given


FRAME = positional(
    lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
    *[lognormal(120, 12)] * 4,
    lognormal(50, 10),
    lognormal(40, 8),
)
PARABOLA = standard(lambda a, b: 5 - b - (a - 0.1) ** 2 / 2)

# Sasaki (2000). The paper prints 4.33 for the first, which does not follow from its own table.
SASAKI = {
    "Sasaki 1": Known(
        positional(lambda r, s: r - s, rb.Weibull(mean=3.5, std=0.7), normal(1, 0.35)), 2.957820, 1e-6
    ),
    "Sasaki 2": Known(
        positional(
            lambda e, i, p: e * i - 78.12 * p, normal(2e10, 5e9), normal(1e-4, 2e-5), normal(4e3, 1e3)
        ),
        3.294232,
        1e-6,
    ),
    "Sasaki 3": Known(
        positional(
            lambda a, _, c, d, e, f, g: a + 2 * c + 2 * d + e - 5 * f - 5 * g,
            *[lognormal(134.9, 13.49)] * 5,
            lognormal(50, 15),
            lognormal(40, 12),
        ),
        2.882499,
        1e-6,
    ),
}
DESIGN_POINTS = {
    **SASAKI,
    "frame": Known(FRAME, 3.211640, 1e-6),
    "cubic": Known(positional(lambda a, b: a**3 + b**3 - 18, normal(10, 5), normal(9.9, 5)), 2.22599, 1e-5),
    "quartic": Known(
        positional(lambda a, b: a**4 + 2 * b**4 - 20, normal(10, 5), normal(10, 5)), 2.36545, 1e-5
    ),
    "softmax": Known(standard(lambda a, b: jnp.logaddexp(1 + a - b, 5 - 5 * a - b)), 2.29950, 1e-5),
    "saddle": Known(standard(lambda a, b: 3 - (a - b) ** 2 / 2 - (a + b) / ROOT_2), 1.65831, 1e-5),
    "flat start": Known(standard(lambda a, b: 1 + (a + b) ** 2 / 4 - 4 * (a - b) ** 2), 0.35355, 1e-5),
    "parabola": Known(PARABOLA, 2.9057, 1e-4),
}


def four_branch(k, **options):
    def modes(a, b):
        bowl = 3 + 0.1 * (a - b) ** 2
        return {
            "a": bowl - (a + b) / ROOT_2,
            "b": bowl + (a + b) / ROOT_2,
            "c": k / ROOT_2 + a - b,
            "d": k / ROOT_2 - a + b,
        }

    return standard(modes, **options)


def _youn_choi(second_mode, objective):
    def modes(x):
        a, b = x["x1"], x["x2"]
        return {"g1": a**2 * b / 20 - 1, "g2": second_mode(a, b), "g3": 80 / (a**2 + 8 * b + 5) - 1}

    model = rb.Model(lambda d: {"x1": normal(d["d1"], 0.3), "x2": normal(d["d2"], 0.3)}, modes)
    return rb.DesignProblem(
        model, lambda d: objective(d["d1"], d["d2"]), {"d1": (0, 10), "d2": (0, 10)}, beta=3
    )


def _hard_mode(a, b):
    y, z = 0.9063 * a + 0.4226 * b - 6, 0.4226 * a - 0.9063 * b
    return 1 - y**2 - y**3 + 0.6 * y**4 - z


def _column(x, d):
    return 1 - 4 * x["M"] / (d["b"] * d["h"] ** 2 * x["Y"]) - (x["P"] / (d["b"] * d["h"] * x["Y"])) ** 2


def _cantilever(x, d):
    w, t = d["w"], d["t"]
    return {
        "stress": 1 - (600 * x["Y"] / (w * t**2) + 600 * x["X"] / (w**2 * t)) / x["R"],
        "deflection": 1 - 4e6 * jnp.sqrt(x["Y"] ** 2 / t**4 + x["X"] ** 2 / w**4) / (2.2535 * x["E"] * w * t),
    }


COLUMN = rb.Model(
    {"P": normal(500, 100), "M": normal(2000, 400), "Y": lognormal(5, 0.5)},
    _column,
    correlation={("P", "M"): 0.5},
)
CANTILEVER = rb.Model(
    {"R": normal(4e4, 2e3), "E": normal(2.9e7, 1.45e6), "X": normal(500, 100), "Y": normal(1000, 100)},
    _cantilever,
)


class Optimum(NamedTuple):
    problem: rb.DesignProblem
    start: dict
    design: tuple
    objective: float


OPTIMA = {
    "Youn-Choi": Optimum(
        _youn_choi(lambda a, b: (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1, lambda a, b: a + b),
        {"d1": 5, "d2": 5},
        (3.4391, 3.2866),
        6.7257,
    ),
    "Youn-Choi, hard": Optimum(
        _youn_choi(_hard_mode, lambda a, b: -((a + b - 10) ** 2) / 30 - (a - b + 10) ** 2 / 120),
        {"d1": 5, "d2": 5},
        (4.5581, 1.9645),
        -1.7247,
    ),
    "short column": Optimum(
        rb.DesignProblem(COLUMN, lambda d: d["b"] * d["h"], {"b": (5, 15), "h": (15, 25)}, beta=2.5),
        {"b": 5, "h": 15},
        (8.6685, 25),
        216.712,
    ),
    "cantilever": Optimum(
        rb.DesignProblem(CANTILEVER, lambda d: d["w"] * d["t"], {"w": (1, 4), "t": (1, 4)}, beta=3),
        {"w": 2.5, "t": 2.5},
        (2.4484, 3.8884),
        9.52025,
    ),
}


def one_of(limit_states, dimension=2, **options):
    """A model whose design picks one of several limit states of standard normal scores: one compilation."""
    branches = [lambda u, g=g: g(*u) for g in limit_states]
    inputs = {"u": normal(np.zeros(dimension), 1)}
    return rb.Model(inputs, lambda x, d: jax.lax.switch(d.astype(int), branches, x["u"]), **options)


def ply_strength_ratio(x, v1, v2, angle):
    """Tsai-Wu for one ply of a 1 mm symmetric balanced laminate (Kogiso, Nakagawa and Murotsu)."""
    m = 1 / (1 - x["nu"] ** 2 * x["Ey"] / x["Ex"])
    qxx, qyy, qxy, qss = m * x["Ex"], m * x["Ey"], m * x["nu"] * x["Ey"], x["Es"]
    u1, u2 = (3 * qxx + 3 * qyy + 2 * qxy + 4 * qss) / 8, (qxx - qyy) / 2
    u3, u4 = (qxx + qyy - 2 * qxy - 4 * qss) / 8, (qxx + qyy + 6 * qxy - 4 * qss) / 8
    a11, a22, a12, a66 = u1 + v1 * u2 + v2 * u3, u1 - v1 * u2 + v2 * u3, u4 - v2 * u3, (u1 - u4) / 2 - v2 * u3
    det = a11 * a22 - a12**2
    e1, e2, e6 = (a22 * x["N1"] - a12 * x["N2"]) / det, (a11 * x["N2"] - a12 * x["N1"]) / det, x["N6"] / a66
    c, s = jnp.cos(angle), jnp.sin(angle)
    ex, ey = c * c * e1 + s * s * e2 + c * s * e6, s * s * e1 + c * c * e2 - c * s * e6
    sx, sy, ss = (
        qxx * ex + qxy * ey,
        qxy * ex + qyy * ey,
        qss * (2 * c * s * (e2 - e1) + (c * c - s * s) * e6),
    )
    fxx, fyy = 1 / (x["Xt"] * x["Xc"]), 1 / (x["Yt"] * x["Yc"])
    quadratic = fxx * sx**2 - jnp.sqrt(fxx * fyy) * sx * sy + fyy * sy**2 + (ss / x["S"]) ** 2
    linear = (1 / x["Xt"] - 1 / x["Xc"]) * sx + (1 / x["Yt"] - 1 / x["Yc"]) * sy
    return 2 / (linear + jnp.sqrt(linear**2 + 4 * quadratic))


_T300 = {"Ex": (181e3, 0.05), "Ey": (10.3e3, 0.05), "Es": (7.17e3, 0.05), "nu": (0.28, 0.01)}
_T300 |= {name: (mean, 0.1) for name, mean in {"Xt": 1500, "Xc": 1500, "Yt": 40, "Yc": 246, "S": 68}.items()}
# Load case 2 at its most reliable design. The modes are the plies at 0, 45, -45 and 90 degrees.
PLATE = rb.Model(
    {name: rb.Normal(mean=mean, cov=cov) for name, (mean, cov) in _T300.items()}
    | {"N1": normal(100, 30), "N2": normal(50, 30), "N6": normal(40, 30)},
    lambda x: ply_strength_ratio(x, 0.140, -0.358, np.radians([0, 45, -45, 90])) - 1,
)


def oscillator(force_mean, force_std):
    def margin(x):
        stiffness = x["c1"] + x["c2"]
        return 3 * x["r"] - abs(2 * x["F"] * jnp.sin(jnp.sqrt(stiffness / x["m"]) * x["t"] / 2) / stiffness)

    moments = {"m": (1, 0.05), "c1": (1, 0.1), "c2": (0.1, 0.01), "r": (0.5, 0.05), "t": (1, 0.2)}
    return rb.Model(
        {k: normal(*v) for k, v in moments.items()} | {"F": normal(force_mean, force_std)}, margin
    )


def as_one_mode(model):
    """A series system as its least mode."""
    return rb.Model(model.inputs, lambda x: jnp.stack([*model.limit_state(x).values()]).min())


# The model, its Pf, and the calls that active learning may take.
COSTLY = {
    "four-branch, as one mode": (as_one_mode(four_branch(6)), 4.460e-3, 80),
    "four-branch, as four modes": (four_branch(6), 4.460e-3, 80),
    "oscillator": (oscillator(1, 0.2), 2.862e-2, 40),
    "rare oscillator": (oscillator(0.6, 0.1), 9.13e-6, 67),
}
