"""The frame with other inputs, and the laminated plate."""

import rbdo_jax as rb
from frame import MEANS, MODEL, NAMES, STDS

SKEWED_FAMILIES = ["Weibull", "Weibull", "Gamma", "Gamma", "Gumbel", "Gumbel"]
SKEWED = rb.Model(
    {
        name: getattr(rb, family)(mean=mean, std=std)
        for name, family, mean, std in zip(NAMES, SKEWED_FAMILIES, MEANS, STDS, strict=True)
    },
    MODEL.limit_state,
)
# The four moments are correlated, and so are the two loads.
PAIRS = {(i, j): 0.3 for i in range(4) for j in range(i)} | {(5, 4): 0.5}
CORRELATED = rb.Model(
    MODEL.inputs, MODEL.limit_state, correlation={(NAMES[i], NAMES[j]): rho for (i, j), rho in PAIRS.items()}
)
LOADS = {"N1": 100.0, "N2": 50.0, "N6": 40.0}
PLATE = rb.structures.laminated_plate(
    rb.structures.T300_5208, {name: rb.Normal(mean=mean, std=30) for name, mean in LOADS.items()}
)
LAY_UP = {"V1": 0.156, "V2": -0.356, "h": 0.814}
