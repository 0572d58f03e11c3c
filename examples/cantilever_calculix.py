"""A finite-element model in CalculiX, driven through ``command``, and checked against beam theory.

A steel cantilever fails when its tip deflects by more than 9 mm. The deflection is 4 P L³ / (E w h³), and all
inputs are lognormal, so β has a closed form. It needs the program ``ccx`` (``apt install calculix-ccx``).
"""

import math
import tempfile
from pathlib import Path

import jax.numpy as jnp

import rbdo_jax as rb

LENGTH, WIDTH, LIMIT, ELEMENTS = 1000.0, 20.0, 9.0, 10
NODES = 2 * ELEMENTS + 1
MEANS_AND_COVS = {"load": (300.0, 0.2), "young": (210e3, 0.05), "height": (40.0, 0.03)}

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
    # It prints seven digits, so differences need longer steps: that is what `noise` is for.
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


def exact_beta():
    powers, mean, variance = {"load": 1, "young": -1, "height": -3}, math.log(4 * LENGTH**3 / WIDTH), 0.0
    for name, (middle, cov) in MEANS_AND_COVS.items():
        mean += powers[name] * (math.log(middle) - math.log1p(cov**2) / 2)
        variance += powers[name] ** 2 * math.log1p(cov**2)
    return (math.log(LIMIT) - mean) / math.sqrt(variance)


def main(journal):
    solver = calculix(workers=2, journal=journal)
    inputs = {name: rb.LogNormal(mean=mean, cov=cov) for name, (mean, cov) in MEANS_AND_COVS.items()}
    result = rb.form(rb.Model(inputs, lambda x: jnp.log(LIMIT / solver(x))))
    print(result, f"Beam theory, without shear: β = {exact_beta():.4f}", sep="\n")
    return result


if __name__ == "__main__":
    # With a lasting path for the journal, a study that is killed goes on from its finished runs.
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "beam.db")
