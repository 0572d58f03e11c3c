import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import rbdo_jax as rb
from helpers import approx
from problems import normal
from rbdo_jax import structures as s

PLY = s.T300_5208.mean


def _by_matrices(fractions, angles, thickness, loads):
    """Classical lamination theory with rotated stiffness matrices, and Tsai-Wu in stresses."""
    compliance = np.array([[1, -PLY.nu, 0], [-PLY.nu, PLY.Ex / PLY.Ey, 0], [0, 0, PLY.Ex / PLY.Es]]) / PLY.Ex
    q, turns = np.linalg.inv(compliance), []
    for c, n in zip(np.cos(np.radians(angles)), np.sin(np.radians(angles)), strict=True):
        turns.append(
            np.array([[c * c, n * n, c * n], [n * n, c * c, -c * n], [-2 * c * n, 2 * c * n, c * c - n * n]])
        )
    a = thickness * sum(share * turn.T @ q @ turn for share, turn in zip(fractions, turns, strict=True))
    fxx, fyy, ratios = 1 / (PLY.Xt * PLY.Xc), 1 / (PLY.Yt * PLY.Yc), []
    for x, y, shear in (q @ turn @ np.linalg.solve(a, loads) for turn in turns):
        square = fxx * x * x - np.sqrt(fxx * fyy) * x * y + fyy * y * y + (shear / PLY.S) ** 2
        ratios.append(
            np.roots([square, (1 / PLY.Xt - 1 / PLY.Xc) * x + (1 / PLY.Yt - 1 / PLY.Yc) * y, -1]).max()
        )
    return a, ratios


_three = lambda low, high: st.tuples(*[st.floats(low, high)] * 3)


@given(shares=_three(0.05, 1), angles=_three(-90, 90), loads=_three(10, 200))
def test_any_lay_up_agrees_with_classical_lamination_theory(shares, angles, loads):
    fractions, loads = np.array(shares) / sum(shares), np.array(loads) * [1, -1, 1]
    a, ratios = _by_matrices(fractions, angles, 0.7, loads)
    parameters = s.lamination_parameters(fractions, angles)
    np.testing.assert_allclose(s.in_plane_stiffness(PLY, parameters, 0.7), a, atol=1e-6)
    np.testing.assert_allclose(s.strength_ratios(PLY, parameters, 0.7, loads, angles), ratios, rtol=1e-8)


def test_a_balanced_lay_up_needs_only_two_parameters():
    fractions, loads = [0.2, 0.35, 0.35, 0.1], (80, -30, 20)
    ratios = s.strength_ratios(PLY, s.lamination_parameters(fractions)[:2], 0.7, loads)
    np.testing.assert_allclose(ratios, _by_matrices(fractions, [0, 45, -45, 90], 0.7, loads)[1], rtol=1e-10)


def test_the_figures_of_the_paper():
    assert s.strength_ratios(PLY, (0.240, -0.521), 1, (100, 50, 40)).min() == approx(2.986, abs=2e-3)
    shares = s.ply_fractions(0.140, -0.358)
    np.testing.assert_allclose(
        [shares[0], shares[1] + shares[2], shares[3]], [0.230, 0.679, 0.091], atol=1e-3
    )
    np.testing.assert_allclose(s.lamination_parameters(shares), [0.140, -0.358, 0, 0], atol=1e-12)
    v1, v2 = np.meshgrid(np.linspace(-1, 1, 21), np.linspace(-1, 1, 21))
    assert np.sum(s.lamination_margins(v1, v2).min(axis=-1) > -1e-9) == 221
    angle_ply = s.lamination_parameters([0.5, 0.5], [30, -30])[:2]
    assert s.lamination_margins(*angle_ply, any_angles=True)[0] == approx(0, abs=1e-12)


LOADS = {"N1": normal(100, 30), "N2": normal(50, 30), "N6": normal(40, 30)}


@pytest.mark.slow
def test_the_ply_indices_of_the_most_reliable_design():
    result = rb.system_form(
        s.laminated_plate(s.T300_5208, LOADS), {"V1": 0.14, "V2": -0.358, "h": 1}, combine="ditlevsen"
    )
    indices = {name: float(mode.beta) for name, mode in result.modes.items()}
    assert indices == approx({"0": 4.4045, "45": 5.66, "-45": 4.0702, "90": 4.2979}, abs=4e-3)
    assert result.beta == approx(3.965, abs=1e-3)


def test_families_and_constants():
    material = s.PlyMaterial(PLY, {"Yt": 0.1, "S": 0.2})
    inputs = s.laminated_plate(material, {"N1": 5}, distribution={"Yt": "weibull", "S": "lognormal"}).inputs
    assert isinstance(inputs["Yt"], rb.Weibull) and isinstance(inputs["S"], rb.LogNormal)
    assert inputs["Yt"].std == approx(4) and inputs["Ex"] == 181e3 and inputs["N6"] == 0
    assert np.isnan(jax.jit(s.ply_fractions)(0.9, 0.0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: s.ply_fractions(0.9, 0), "V2 must lie"),
        (lambda: s.lamination_parameters([0.5, 0.2, 0.2, 0.2]), "sum to 1"),
        (lambda: s.lamination_parameters([0.5, 0.5]), "each of 4 angles"),
        (lambda: s.laminated_plate(s.T300_5208, {"Nx": 1}), "no load named 'Nx'"),
        (lambda: s.laminated_plate(s.T300_5208, LOADS, distribution="gamma"), "'weibull'"),
        (lambda: s.laminated_plate(s.PlyMaterial(PLY._replace(Xc=-1500), {}), LOADS), "Xc must be positive"),
        (lambda: s.laminated_plate(s.PlyMaterial(PLY, {"E1": 0.1}), LOADS), "no ply property"),
        (lambda: rb.monte_carlo(s.laminated_plate(s.T300_5208, LOADS), {"V1": 0, "V2": 0}), "named 'h'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rb.ModelError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("case", [1, 2])
def test_the_designs_of_the_paper(case):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "laminated_plate.py"))
    model, start, paper = example["plate"](case), example["START"], example["PAPER"]
    options = {"constraints": example["possible"], "analysis": example["ditlevsen"]}
    best = rb.maximize_reliability(model, example["LAY_UPS"] | {"h": (1, 1)}, start, **options)
    np.testing.assert_allclose(
        [best.design["V1"], best.design["V2"], best.beta], paper["most reliable"][case], atol=0.01
    )
    problem = example["thinnest"](model, system_beta=3)
    thinnest = rb.optimize(problem, start, analysis=example["ditlevsen"])
    assert thinnest.objective == approx(paper["thinnest"][case][2], abs=1e-3)
    true = rb.optimize(problem, start, method="sampling")
    assert true.objective == approx(0.835, abs=3e-3)
    assert rb.monte_carlo(model, true.design, n=3 * 10**7).beta == approx(3, abs=0.015)
