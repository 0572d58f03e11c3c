"""The frame problem."""

import numpy as np

import rbdo_jax as rb

MEANS = np.array([120.0, 120, 120, 120, 50, 40])
STDS = np.array([12.0, 12, 12, 12, 10, 8])
WEIGHTS = np.array([1.0, 2, 2, 1, -5, -5])
NAMES = [f"x{i}" for i in range(1, 7)]
PF = 7.898e-4
SIGMAS = np.sqrt(np.log1p((STDS / MEANS) ** 2))
MUS = np.log(MEANS) - SIGMAS**2 / 2

# The design scales the four plastic moments; 1 is the published problem.
MODEL = rb.Model(
    {name: rb.LogNormal(mean=mean, std=std) for name, mean, std in zip(NAMES, MEANS, STDS, strict=True)},
    lambda x, d: d["size"] * (x["x1"] + 2 * x["x2"] + 2 * x["x3"] + x["x4"]) - 5 * x["x5"] - 5 * x["x6"],
)
