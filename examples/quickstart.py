import jax
import numpy as np

import rbdo_jax as rb

model = rb.Model(
    inputs=lambda d: {
        "width": rb.Normal(mean=d["w"], std=0.02),
        "strength": rb.LogNormal(mean=400.0, cov=0.08),
        "load": rb.Gumbel(mean=900.0, std=120.0),
    },
    limit_state=lambda x, d: x["strength"] * x["width"] * d["t"] - 2 * x["load"],  # fails when <= 0
)
design = {"w": 2.5, "t": 3.0}

print(rb.form(model, design))
print(rb.analyze(model, design))
print(jax.grad(lambda d: rb.form(model, d).beta)(design))
print(rb.sweep(rb.form, model, rb.grid(w=np.linspace(2, 4, 1000), t=np.linspace(2, 4, 1000))))

bounds = {"w": (1, 4), "t": (1, 4)}
print(rb.optimize(rb.DesignProblem(model, lambda d: d["w"] * d["t"], bounds, beta=3.0), start=design))
