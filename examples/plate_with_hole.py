"""A finite-element model in scikit-fem, driven through ``external`` and ``active_learning``.

A steel plate with an elliptical hole is pulled two ways. It fails when the von Mises stress anywhere reaches
the yield strength. The hole's size is random, so every run has a mesh of its own.

Run it as ``python examples/plate_with_hole.py [picture.png]``. It needs scikit-fem and matplotlib.
"""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from matplotlib.collections import PolyCollection
from skfem.helpers import dot, sym_grad, trace
from skfem.models.elasticity import linear_elasticity

import rbdo_jax as rb

HALF_WIDTH, YOUNG, POISSON = 100.0, 210e3, 0.3
LAME, SHEAR = YOUNG * POISSON / (1 - POISSON**2), YOUNG / (2 * (1 + POISSON))  # in plane stress


def quarter_mesh(along, across):
    """Rings that go from the hole to the square's edge, finest at the hole."""
    square = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 15), np.linspace(0, np.pi / 2, 25))
    ring, angle = square.p
    ray = np.array([np.cos(angle), np.sin(angle)])
    hole, edge = np.array([[along], [across]]) * ray, HALF_WIDTH * ray / ray.max(axis=0)
    return skfem.MeshQuad(hole + (edge - hole) * np.expm1(4 * ring) / np.expm1(4), square.t)


def von_mises(along, across, pull_x, pull_y):
    """The mesh, and the stress at each quadrature point of each element."""
    mesh, element = quarter_mesh(along, across), skfem.ElementVector(skfem.ElementQuad2())
    basis = skfem.Basis(mesh, element)
    rim = skfem.FacetBasis(
        mesh, element, facets=mesh.facets_satisfying(lambda p: p.max(axis=0) > HALF_WIDTH - 1e-6)
    )
    loads = skfem.LinearForm(lambda v, w: dot(np.array([pull_x * w.n[0], pull_y * w.n[1]]), v)).assemble(rim)
    held = [basis.get_dofs(lambda p, i=i: p[i] < 1e-6).all(f"u^{i + 1}") for i in (0, 1)]
    stiffness = linear_elasticity(LAME, SHEAR).assemble(basis)
    strain = sym_grad(
        basis.interpolate(skfem.solve(*skfem.condense(stiffness, loads, D=np.concatenate(held))))
    )
    sx, sy = (2 * SHEAR * strain[i, i] + LAME * trace(strain) for i in (0, 1))
    return mesh, np.sqrt(sx**2 - sx * sy + sy**2 + 3 * (2 * SHEAR * strain[0, 1]) ** 2)


def peak_stress(along, across, pull_x, pull_y):
    return von_mises(along, across, pull_x, pull_y)[1].max()


def margin(x):
    return x["strength"] - peak_stress(x["along"], x["across"], x["pull_x"], x["pull_y"])


INPUTS = {
    "strength": rb.LogNormal(mean=400, cov=0.06),
    "along": rb.Normal(mean=10, std=0.5),
    "across": rb.Normal(mean=10, std=0.5),
    "pull_x": rb.Gumbel(mean=80, std=9),
    "pull_y": rb.Normal(mean=20, std=8),
}


def draw(learnt, second_order, picture):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    x = second_order.form.x
    mesh, stress = von_mises(*(float(x[name]) for name in ("along", "across", "pull_x", "pull_y")))
    elements = PolyCollection(mesh.p.T[mesh.t.T], array=stress.max(axis=1))
    left.add_collection(elements)
    left.set(xlim=(0, 40), ylim=(0, 40), aspect="equal", xlabel="mm", title="Stress at the design point")
    figure.colorbar(elements, label="von Mises stress (MPa)")
    rb.plot.convergence(learnt, ax=right)
    right.axhline(float(second_order.pf), color="tab:red", linestyle="--", label="SORM")
    right.set_title("Active learning")
    right.legend(fontsize="small")
    figure.savefig(picture, dpi=100)


def main(picture=None):
    print(f"Stress concentration at a round hole: {peak_stress(10, 10, 1, 0):.2f} (3 in an infinite plate)")
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        # Give the journal a permanent path, and an interrupted study resumes from its finished runs.
        solver = rb.external(margin, executor=pool, journal=Path(folder) / "plate.db")
        model = rb.Model(INPUTS, solver)
        learnt = rb.active_learning(model, key=0, batch_size=2)
        second_order = rb.sorm(model)
    print(learnt, second_order, sep="\n")
    if picture:
        draw(learnt, second_order, picture)
    return learnt, second_order


if __name__ == "__main__":
    main(*sys.argv[1:])
