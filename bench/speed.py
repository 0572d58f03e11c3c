"""Monte Carlo, FORM sweeps and tensor grids on the frame problem, beside OpenTURNS and NumPy."""

from functools import partial

import numpy as np

import rbdo_jax as rb
from frame import MODEL, PF, OpenTurns, numpy_monte_carlo
from measure import against, fastest, print_table, rates, seconds


def monte_carlo() -> None:
    peer, n_ours, n_peer, n_numpy = OpenTurns(), 10**8, 10**6, 2**23
    first_call = seconds(lambda: rb.monte_carlo(MODEL, {"size": 1}, n=1))
    ot_block = fastest({b: partial(peer.monte_carlo, n_peer, b) for b in (100, 1000, 10**4, 10**5)})
    np_block = fastest({b: partial(numpy_monte_carlo, 2**21, b) for b in (2**11, 2**13, 2**15)})
    contenders = {
        "ours": (lambda: rb.monte_carlo(MODEL, {"size": 1}, n=n_ours).pf, n_ours),
        "OpenTURNS": (partial(peer.monte_carlo, n_peer, ot_block), n_peer),
        "NumPy": (partial(numpy_monte_carlo, n_numpy, np_block), n_numpy),
    }
    for name, (work, n) in contenders.items():
        assert abs(work() - PF) < 5 * np.sqrt(PF / n), f"{name} gives a wrong probability"
    rate = rates(contenders)
    shown = {name: f"{value / 1e6:.1f}" for name, value in rate.items()}
    print_table(
        "Monte Carlo",
        ["", "Million samples/s", "rbdo_jax is faster by", "Compilation"],
        [
            ["rbdo_jax", shown["ours"], "", f"{first_call:.1f} s"],
            [
                f"OpenTURNS, blocks of {ot_block:,}",
                shown["OpenTURNS"],
                against(rate["ours"] / rate["OpenTURNS"], 15),
                "",
            ],
            [f"NumPy, blocks of {np_block:,}", shown["NumPy"], against(rate["ours"] / rate["NumPy"], 4), ""],
        ],
    )


def form_sweep() -> None:
    peer, sizes = OpenTurns(), np.linspace(0.8, 1.3, 10**6)
    some = sizes[::25_000]

    def loop(solver: str) -> list[float]:
        return [peer.form(size, solver) for size in some]

    first_call = seconds(lambda: rb.sweep(rb.form, MODEL, {"size": [1]}))
    solver = fastest({name: partial(loop, name) for name in ("AbdoRackwitz", "SQP", "Cobyla")})
    np.testing.assert_allclose(rb.sweep(rb.form, MODEL, {"size": some}).beta, loop(solver), atol=1e-4)
    assert rb.sweep(rb.form, MODEL, {"size": sizes}).converged.all()
    rate = rates(
        {
            "ours": (lambda: rb.sweep(rb.form, MODEL, {"size": sizes}), len(sizes)),
            "peer": (partial(loop, solver), len(some)),
        }
    )
    print_table(
        "FORM sweep",
        ["", "Analyses/s", "rbdo_jax is faster by", "Compilation"],
        [
            ["rbdo_jax, a million designs", f"{rate['ours']:,.0f}", "", f"{first_call:.1f} s"],
            [f"OpenTURNS, {solver}", f"{rate['peer']:,.0f}", against(rate["ours"] / rate["peer"], 3000), ""],
        ],
    )


def tensor_grid() -> None:
    grid = partial(rb.discretize, MODEL, {"size": 1}, points=32, span=4.9)
    sampled = partial(rb.monte_carlo, MODEL, {"size": 1}, n=10**8)
    first_call, points = seconds(grid), int(grid().n_calls)
    sampled()
    rate = rates({"grid": (grid, points), "sampled": (sampled, 10**8)})
    cells = f"{points:.3g}", f"{rate['grid'] / 1e6:.0f}", against(rate["grid"] / rate["sampled"], 1)
    print_table(
        "Tensor grid",
        ["Points", "Million points/s", "Beside our Monte Carlo", "Compilation"],
        [[*cells, f"{first_call - points / rate['grid']:.0f} s"]],
    )
