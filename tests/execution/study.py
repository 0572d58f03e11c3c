"""A study that the tests of devices and checkpoints share, in this process and in others."""

import numpy as np

import rbdo_jax as rb

MODEL = rb.Model({"load": rb.Normal(mean=4, std=2)}, lambda x, d: d["capacity"] - x["load"])
DESIGN = {"capacity": 8.0}
PF = 0.022750131948179195
TABLE = {"capacity": np.linspace(5, 12, 20_011)}


def score(model, design):
    """Stands in for an analysis, and compiles at once."""
    return {"beta": (design["capacity"] - 4) / 2, "safe": design["capacity"] > 8}
