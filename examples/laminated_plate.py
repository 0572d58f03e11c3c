"""The laminated plate of Kogiso, Nakagawa and Murotsu, with the paper's figures in brackets.

Units are MPa, mm and N/mm. It takes a few minutes, nearly all of it compilation.

Run it as ``python examples/laminated_plate.py [picture.png]``. The picture is the β map of load case 2.
"""

import sys
from functools import partial

import numpy as np

import rbdo_jax as rb
from rbdo_jax.structures import T300_5208, laminated_plate, lamination_margins, ply_fractions

LOADS = {1: (100, 100, 0), 2: (100, 50, 40)}
# V1, V2, and the strength ratio, β or thickness. In case 1 every lay-up with V1 = 0 is equally strong.
PAPER = {
    "strongest": {1: (0, 1, 3.02), 2: (0.240, -0.521, 2.99)},
    "most reliable": {1: (0, -0.212, 3.927), 2: (0.140, -0.358, 3.965)},
    "thinnest": {1: (0, -0.204, 0.821), 2: (0.156, -0.356, 0.814)},
}
START = {"V1": 0.5, "V2": 0.5, "h": 1.0}
LAY_UPS = {"V1": (-1, 1), "V2": (-1, 1)}

# As in the paper, the system's index is Ditlevsen's bound over the plies' first-order indices.
ditlevsen = partial(rb.system_form, combine="ditlevsen")


def plate(case, distribution="normal"):
    loads = {
        name: rb.Normal(mean=mean, std=30) for name, mean in zip(("N1", "N2", "N6"), LOADS[case], strict=True)
    }
    return laminated_plate(T300_5208, loads, distribution=distribution)


def possible(design):
    return lamination_margins(design["V1"], design["V2"])


def thinnest(model, **target):
    return rb.DesignProblem(
        model, lambda d: d["h"], LAY_UPS | {"h": (0.1, 3)}, constraints=possible, **target
    )


def show(task, case, model, design, quantity, value):
    figures = zip(("V1", "V2", quantity), (design["V1"], design["V2"], value), PAPER[task][case], strict=True)
    true = rb.analyze(model, design, target_cov=0.01).beta
    cells = "  ".join(f"{name} {ours:6.3f} ({paper:6.3f})" for name, ours, paper in figures)
    shares = np.round(ply_fractions(design["V1"], design["V2"]), 3)
    print(f"case {case}, {task:13}  {cells}  true β {true:.3f}  shares {shares}")


def lay_up_grid():
    """The possible lay-ups, in steps of 0.1."""
    table = rb.grid(V1=np.linspace(-1, 1, 21), V2=np.linspace(-1, 1, 21), h=[1.0])
    inside = np.asarray(possible(table)).min(axis=1) > -1e-9
    return {name: np.asarray(column)[inside] for name, column in table.items()}


def draw(lay_ups, betas, picture):
    import matplotlib.pyplot as plt  # only the picture needs it

    axes = rb.plot.beta_map(lay_ups, np.maximum(betas, 0))
    axes.set_title("β of the laminated plate over its lay-ups, cut off at 0")
    plt.savefig(picture)


def main(picture=None):
    for case in LOADS:
        model = plate(case)
        # At β = 0 the properties are at their means, and the strength ratio is proportional to the thickness.
        design = rb.optimize(thinnest(model, beta=0), START).design
        show("strongest", case, model, design | {"h": 1.0}, "R", 1 / design["h"])

        safest = rb.maximize_reliability(
            model, LAY_UPS | {"h": (1, 1)}, START, constraints=possible, analysis=ditlevsen
        )
        show("most reliable", case, model, safest.design, "β", safest.beta)

        problem = thinnest(model, system_beta=3)
        best = rb.optimize(problem, START, analysis=ditlevsen)
        show("thinnest", case, model, best.design, "h", best.objective)
        best = rb.optimize(problem, START, method="sampling")
        print(f"case {case}, thinnest for a true β of 3:  h {best.objective:.3f}")

    lay_ups = lay_up_grid()
    for case, distribution in (1, "normal"), (2, "normal"), (2, "lognormal"), (2, "weibull"):
        betas = rb.sweep(lambda m, d: ditlevsen(m, d).beta, plate(case, distribution), lay_ups)
        v1, v2 = (lay_ups[name][np.nanargmax(betas)] for name in ("V1", "V2"))
        print(
            f"case {case}, {distribution} properties: {np.sum(~np.isnan(betas))} of {len(betas)} points, "
            f"greatest β {np.nanmax(betas):.3f} at ({v1:.1f}, {v2:.1f})"
        )
        if picture and (case, distribution) == (2, "normal"):
            draw(lay_ups, betas, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
