"""A finite-element model in CalculiX, driven through ``command``, and checked against beam theory.

A steel cantilever fails when its tip deflects by more than 9 mm. The deflection is 4 P L³ / (E w h³), and all
inputs are lognormal, so β has a closed form.

Run it as ``python examples/cantilever_calculix.py [picture.png]``. It needs the program ``ccx``
(``apt install calculix-ccx``) and matplotlib.
"""

import math
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt

import rbdo_jax as rb

LENGTH, WIDTH, LIMIT, ELEMENTS = 1000.0, 20.0, 9.0, 10
NODES = 2 * ELEMENTS + 1
MEANS_AND_COVS = {"load": (300.0, 0.2), "young": (210e3, 0.05), "height": (40.0, 0.03)}
POWERS = {"load": 1, "young": -1, "height": -3}  # the exponent of each input in the deflection

# CalculiX reads only 20 characters of a number, so each placeholder has a format that fits.
DECK = "\n".join(
    [
        "*NODE, NSET=ALL",
        *(f"{i + 1}, {LENGTH * i / (NODES - 1)}, 0, 0" for i in range(NODES)),
        "*ELEMENT, TYPE=B32R, ELSET=BEAM",
        *(f"{i + 1}, {2 * i + 1}, {2 * i + 2}, {2 * i + 3}" for i in range(ELEMENTS)),
        f"*NSET, NSET=TIP\n{NODES}",
        "*BOUNDARY\n1, 1, 6",
        "*MATERIAL, NAME=STEEL\n*ELASTIC\n{{young:.12e}}, 0",
        "*BEAM SECTION, ELSET=BEAM, MATERIAL=STEEL, SECTION=RECT",
        "{{height:.12e}}, " + f"{WIDTH}\n0, 0, 1",
        "*STEP\n*STATIC",
        f"*CLOAD\n{NODES}, 3, " + "{{load:.12e}}",
        "*NODE PRINT, NSET=TIP\nU",
        "*END STEP\n",
    ]
)


def tip_deflection(text):
    """The last line of beam.dat holds the tip's number and its three displacements."""
    node, *_, deflection = text.strip().splitlines()[-1].split()
    if int(node) != NODES:
        raise ValueError("the tip's displacements are missing")
    return float(deflection)


def calculix(**options):
    # CalculiX prints seven digits, so `noise` asks for longer finite-difference steps.
    return rb.command(
        ["ccx", "-i", "beam"],
        template={"beam.inp": DECK},
        output="beam.dat",
        read=tip_deflection,
        env={"OMP_NUM_THREADS": "1"},
        timeout=60,
        noise=1e-6,
        **options,
    )


def log_variances():
    """What each input adds to the variance of the logarithm of the deflection."""
    return {name: POWERS[name] ** 2 * math.log1p(cov**2) for name, (_, cov) in MEANS_AND_COVS.items()}


def exact_beta():
    log_mean = math.log(4 * LENGTH**3 / WIDTH)
    for name, (mean, cov) in MEANS_AND_COVS.items():
        log_mean += POWERS[name] * (math.log(mean) - math.log1p(cov**2) / 2)
    return (math.log(LIMIT) - log_mean) / math.sqrt(sum(log_variances().values()))


def draw(result, picture):
    figure, axes = plt.subplots(figsize=(6, 2.8), layout="constrained")
    rb.plot.importance(result, ax=axes)
    variances = sorted(log_variances().values(), reverse=True)  # in the order of the bars
    shares = [100 * variance / sum(variances) for variance in variances]
    axes.plot(shares, [0, 1, 2], "k|", markersize=30, markeredgewidth=2, label="beam theory")
    axes.set_title(
        f"β = {result.beta:.3f} from {result.n_calls} runs of CalculiX; {exact_beta():.3f} in theory"
    )
    axes.legend(loc="lower right", markerscale=0.4)
    figure.savefig(picture, dpi=110)


def main(journal, picture=None):
    solver = calculix(workers=2, journal=journal)
    inputs = {name: rb.LogNormal(mean=mean, cov=cov) for name, (mean, cov) in MEANS_AND_COVS.items()}
    result = rb.form(rb.Model(inputs, lambda x: jnp.log(LIMIT / solver(x))))
    print(result, f"Beam theory, without shear: β = {exact_beta():.4f}", sep="\n")
    if picture:
        draw(result, picture)
    return result


if __name__ == "__main__":
    # Give the journal a permanent path, and an interrupted study resumes from its finished runs.
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "beam.db", *sys.argv[1:])
