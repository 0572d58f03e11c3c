"""Train a neural network with optax while a reliability index stays at its target.

The network gives the height of a cantilever along its length. Its weights are the design, and the loss holds
``rb.form``. The lightest beam whose tip deflection meets the target is also known in closed form.

Run it as ``python examples/neural_beam.py [picture.png]``. It needs equinox and matplotlib.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import rbdo_jax as rb

LENGTH, WIDTH, SAG, TARGET = 2.0, 0.1, 0.01, 3.0  # three lengths in m, and the target β
LOAD, LOAD_COV, MODULUS, MODULUS_COV = 5e3, 0.25, 11e9, 0.13  # timber, in N and Pa
PLACES = (np.arange(60) + 0.5) / 60  # from the support to the tip
PENALTY = 2.0

START, SKELETON = eqx.partition(eqx.nn.MLP(1, 1, 16, 2, jnp.tanh, key=jax.random.key(0)), eqx.is_array)


def heights(weights):
    network = eqx.combine(weights, SKELETON)
    return 0.2 * jnp.exp(jax.vmap(network)(4 * PLACES[:, None] - 2)[:, 0])


def volume(height):
    return WIDTH * LENGTH * height.mean()


def limit_state(x, weights):
    flexibility = 12 * LENGTH**3 / WIDTH * jnp.mean((1 - PLACES) ** 2 / heights(weights) ** 3)
    return SAG - x["load"] / x["modulus"] * flexibility


MODEL = rb.Model(
    {"load": rb.LogNormal(mean=LOAD, cov=LOAD_COV), "modulus": rb.LogNormal(mean=MODULUS, cov=MODULUS_COV)},
    limit_state,
)


def loss(weights, multiplier):
    """An augmented Lagrangian, and the multiplier that would balance it."""
    pull = jnp.maximum(multiplier + PENALTY * (TARGET - rb.form(MODEL, weights).beta), 0)
    return jnp.log(volume(heights(weights))) + pull**2 / (2 * PENALTY), pull


def train(steps=1500):
    adam = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    @jax.jit
    def step(weights, moments, multiplier):
        gradient, pull = jax.grad(loss, has_aux=True)(weights, multiplier)
        updates, moments = adam.update(gradient, moments)
        return optax.apply_updates(weights, updates), moments, multiplier + 0.02 * (pull - multiplier)

    state = START, adam.init(START), jnp.zeros(())
    for _ in range(steps):
        state = step(*state)
    return state[0]


def exact_heights():
    """The height goes as the root of the bending moment, and load over modulus is lognormal."""
    variances = np.log1p(np.square([LOAD_COV, MODULUS_COV]))
    ratio = LOAD / MODULUS * np.exp((variances[1] - variances[0]) / 2 + TARGET * np.sqrt(variances.sum()))
    shape = np.sqrt(1 - PLACES)
    return shape * np.cbrt(12 * LENGTH**3 / WIDTH * shape.mean() * ratio / SAG)


def main(picture="neural_beam.png"):
    weights = train()
    learnt, exact = heights(weights), exact_heights()
    first_order, sampled = rb.form(MODEL, weights), rb.analyze(MODEL, weights)
    print(f"β is {first_order.beta:.3f} by FORM and {sampled.beta:.3f} by sampling")
    print(f"The volume is {volume(learnt):.5f} m³, and the least possible is {volume(exact):.5f} m³")

    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    axes.plot(LENGTH * PLACES, heights(START), color="grey", label="before training")
    axes.plot(LENGTH * PLACES, learnt, label="the network")
    axes.plot(LENGTH * PLACES, exact, "k--", label="closed form")
    axes.set(xlabel="distance from the support (m)", ylabel="height (m)", ylim=0)
    axes.legend()
    figure.savefig(picture, dpi=110)
    return sampled, volume(learnt) / volume(exact)


if __name__ == "__main__":
    main(*sys.argv[1:])
