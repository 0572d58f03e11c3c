"""Sizing the 1,041 bars of a cantilever truss for a reliable tip deflection, with optax. Units are SI.

Run it as ``python examples/truss.py [picture.png]``. It needs matplotlib.
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from matplotlib.collections import LineCollection

import rbdo_jax as rb


def braced_grid(columns, rows):
    """The positions of nodes 0.25 m apart, column by column, and the two nodes of each bar."""
    nodes = list(itertools.product(range(columns), range(rows)))
    number = {node: index for index, node in enumerate(nodes)}
    steps = (1, 0), (1, 1), (1, -1), (0, 1)
    bars = np.array(
        [
            (number[i, j], number[i + a, j + b])
            for (i, j) in nodes
            for a, b in steps
            if (i + a, j + b) in number
        ]
    )
    return 0.25 * np.array(nodes), bars


def truss_problem(columns=22, rows=13):
    """The left edge is held, and the middle node of the right edge is loaded."""
    nodes, bars = braced_grid(columns, rows)
    spans = np.diff(nodes[bars], axis=1)[:, 0]
    lengths = np.linalg.norm(spans, axis=1)
    stretches = np.hstack([-spans, spans]) / lengths[:, None]
    freedoms = (2 * bars[:, :, None] + np.arange(2)).reshape(-1, 4)
    held, tip = 2 * rows, 2 * ((columns - 1) * rows + rows // 2)

    def deflection_margin(x, design):
        blocks = (
            (x["E"] * design["areas"] / lengths)[:, None, None] * stretches[:, :, None] * stretches[:, None]
        )
        stiffness = jnp.zeros((2 * len(nodes),) * 2).at[freedoms[:, :, None], freedoms[:, None]].add(blocks)
        forces = jnp.zeros(2 * len(nodes)).at[tip].set(x["side"]).at[tip + 1].set(-x["down"])
        moves = jax.scipy.linalg.solve(stiffness[held:, held:], forces[held:], assume_a="pos")
        return 1 - jnp.linalg.norm(moves[tip - held : tip - held + 2]) / 0.01

    inputs = {
        "E": rb.LogNormal(mean=2.1e11, cov=0.05),
        "down": rb.Gumbel(mean=1e5, cov=0.15),
        "side": rb.Normal(mean=0, std=3e4),
    }
    bounds = {"areas": (np.full(len(bars), 1e-6), 1e-2)}
    return rb.DesignProblem(
        rb.Model(inputs, deflection_margin), lambda d: 7850 * lengths @ d["areas"], bounds, beta=3
    )


def size(problem, rounds=12, steps=40):
    loss = rb.design_loss(problem, {"areas": 3e-4})
    params, state = loss.init()
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, rounds * steps))
    moments = optimiser.init(params)

    @jax.jit
    def step(params, moments, state):
        updates, moments = optimiser.update(jax.grad(loss)(params, state), moments)
        return optax.apply_updates(params, updates), moments

    for _ in range(rounds):
        for _ in range(steps):
            params, moments = step(params, moments, state)
        state = loss.update(params, state)
        print(f"mass {problem.objective(loss.design(params)):7.1f} kg, violation {state.violation:.1e}")
    return loss.design(params)


def draw(nodes, bars, areas, picture):
    figure, axes = plt.subplots(figsize=(6, 3.7), layout="constrained")
    axes.add_collection(LineCollection(nodes[bars], linewidths=6 * areas / areas.max(), capstyle="round"))
    axes.autoscale()
    axes.set(aspect="equal", xlabel="m", title="The sized truss: line widths are in proportion to the areas")
    figure.savefig(picture, dpi=110)


def main(picture=None, columns=22, rows=13):
    problem = truss_problem(columns, rows)
    design = size(problem)
    print(f"{design['areas'].size} bars, β = {rb.form(problem.model, design).beta:.3f}")
    if picture:
        nodes, bars = braced_grid(columns, rows)
        draw(nodes, bars, np.asarray(design["areas"]), picture)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
