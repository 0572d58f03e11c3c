"""Limit states that are the worst of many branches, with answers in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import integrate, stats

import rbdo_jax as rb

PLANE = {"a": rb.Normal(mean=0, std=1), "b": rb.Normal(mean=0, std=1)}


def _running(margins, step=jnp.minimum):
    return lax.scan(lambda least, margin: (step(least, margin), None), jnp.inf, margins)[0]


# Each is the least of a vector.
LEAST = {
    "min": jnp.min,
    "max": lambda margins: -jnp.max(-margins),
    "scaled max": lambda margins: 900 * (1 - jnp.max((900 - margins) / 900)),
    "negative factor": lambda margins: -1.0 * jnp.max(-1.0 * margins),
    "minimum": lambda margins: functools.reduce(jnp.minimum, margins),
    "where": lambda margins: functools.reduce(lambda a, b: jnp.where(a < b, a, b), margins),
    "abs": lambda margins: 900 - jnp.abs(900 - margins).max(),
    "norm": lambda margins: 900 - jnp.linalg.norm(900 - margins, jnp.inf),
    "clip": lambda margins: jnp.clip(margins, -500, 500).min(),
    "sort": lambda margins: jnp.sort(margins)[0],
    "top_k": lambda margins: -lax.top_k(-margins, 2)[0][0],
    "two axes": lambda margins: margins.reshape(2, -1).min(axis=1).min(),
    "stack": lambda margins: jnp.array([margins[:3].min(), margins[3], margins[4:].min()]).min(),
    "jit": jax.jit(jax.checkpoint(lambda margins: margins.min())),
    "scan": _running,
    "scan with where": functools.partial(_running, step=lambda a, b: jnp.where(b < a, b, a)),
    "lax.map": lambda margins: lax.map(jnp.min, margins.reshape(2, -1)).min(),
    "fmin": functools.partial(_running, step=jnp.fmin),
    "argmin": lambda margins: margins[jnp.argmin(margins)],
    "argsort": lambda margins: margins[jnp.argsort(margins)[0]],
    "select": lambda margins: jnp.select(
        [margins[-1] < margins[:-1].min()], [margins[-1]], margins[:-1].min()
    ),
    "segment_min": lambda margins: jax.ops.segment_min(margins, np.arange(8) % 2, 2).min(),
    "fori_loop": lambda margins: lax.fori_loop(0, 8, lambda i, a: jnp.minimum(a, margins[i]), margins[0]),
}


def strengths(count):
    """The last member is the strongest on average, and fails first."""
    return np.append(np.linspace(300, 360, count - 1), 420), np.append(np.full(count - 1, 20.0), 70)


def members(count, least=jnp.min):
    mean, std = strengths(count)
    inputs = {"strength": rb.Normal(mean=mean, std=std), "load": rb.Normal(mean=200, std=15)}
    return rb.Model(inputs, lambda x, d: least(d["area"] * x["strength"] - x["load"]))


def member_betas(count, area=1.0):
    mean, std = strengths(count)
    return (area * mean - 200) / np.hypot(area * std, 15)


def least_areas(count, beta):
    """For each member to have this index."""
    mean, std = strengths(count)
    a = mean**2 - (beta * std) ** 2
    return (200 * mean + np.sqrt((200 * mean) ** 2 - a * (200**2 - (15 * beta) ** 2))) / a


def members_pf(count, area=1.0):
    mean, std = strengths(count)

    def density(u):
        return stats.norm.pdf(u) * -np.expm1(stats.norm.logsf((200 + 15 * u) / area, mean, std).sum())

    return integrate.quad(density, -9, 12, epsabs=0, epsrel=1e-9)[0]


def _step(state, force):
    position, speed = state
    speed = speed + 0.1 * (force - position - 0.1 * speed)
    return position + 0.1 * speed, speed


def oscillator(steps):
    """Its running peak under white noise, and the row that gives its position at each step."""

    def g(x, d):
        def step(state, force):
            moved = _step(state[0], force)
            return (moved, jnp.maximum(state[1], jnp.abs(moved[0]))), None

        return d["limit"] - lax.scan(step, ((0.0, 0.0), 0.0), x["force"])[0][1]

    state, rows = np.zeros((2, steps)), []
    for force in np.eye(steps):
        state = _step(state, force)
        rows.append(state[0])
    return rb.Model({"force": rb.Normal(mean=np.zeros(steps), std=1)}, g), np.array(rows)


def peak_pf(rows, limit, count=20_000):
    """By sampling each step's own failures (Au and Beck, 2001), to under 1%."""
    random, sigma = np.random.default_rng(0), np.linalg.norm(rows, axis=1)
    each = stats.norm.sf(limit / sigma)
    step = random.choice(len(rows), count, p=each / each.sum())
    unit, u = rows[step] / sigma[step, None], random.standard_normal((count, len(rows)))
    u += (stats.norm.isf(random.random(count) * each[step]) - (u * unit).sum(axis=1))[:, None] * unit
    return 2 * each.sum() * np.mean(1 / (np.abs(u @ rows.T) >= limit).sum(axis=1))
