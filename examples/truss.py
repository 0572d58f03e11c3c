"""Sizing the 1,041 bars of a cantilever truss for a reliable tip deflection, with optax. SI units."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import rbdo_jax as rb


def truss_problem(columns=22, rows=13):
    """A grid of nodes 0.25 m apart, braced both ways, held on the left and loaded on the right."""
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
    spans = 0.25 * np.diff(np.array(nodes)[bars], axis=1)[:, 0]
    lengths = np.linalg.norm(spans, axis=1)
    stretches = np.hstack([-spans, spans]) / lengths[:, None]
    freedoms = (2 * bars[:, :, None] + np.arange(2)).reshape(-1, 4)
    held, tip = 2 * rows, 2 * number[columns - 1, rows // 2]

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


if __name__ == "__main__":
    problem = truss_problem()
    design = size(problem)
    print(f"{design['areas'].size} bars, β = {rb.form(problem.model, design).beta:.3f}")
