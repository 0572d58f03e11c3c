"""The headline figures: Monte Carlo, FORM and tensor grids beside their peers."""

from functools import partial

import jax
import numpy as np

import peers
import rbdo_jax as rb
from frame import MODEL, PF
from measure import against, at_most, fastest, print_table, rates, seconds
from variants import CORRELATED, LAY_UP, PLATE, SKEWED

_HEADER = ["Work", "rbdo_jax", "Peer", "Ratio", "Compilation"]
_DESIGN = {"size": 1}


def _millions(rate: float) -> str:
    return f"{rate / 1e6:.1f} M/s"


def _sampling_rows(
    name: str, model: rb.Model, design: dict, peer: peers.OpenTurns, target: int, others: dict
) -> list[list[str]]:
    """``others`` has each further peer's work, samples and target."""
    ours, n = partial(rb.monte_carlo, model, design), 10**8 if model is MODEL else 4 * 10**7
    compilation = seconds(partial(ours, n=2**22))  # a shorter run would be interpreted
    block = fastest({size: partial(peer.monte_carlo, 3 * 10**5, size) for size in (100, 1000, 10**4, 10**5)})
    rivals = {f"OpenTURNS, blocks of {block:,}": (partial(peer.monte_carlo, 10**6, block), 10**6, target)}
    rivals |= others
    pf = float(ours(n=n).pf)
    assert model is not MODEL or abs(pf - PF) < 5 * np.sqrt(PF / n)
    for rival, (work, size, _) in rivals.items():
        assert abs(work() - pf) < 5 * np.sqrt(pf / size + pf / n), f"{rival} gives another probability"
    rate = rates({"ours": (partial(ours, n=n), n)} | {rival: entry[:2] for rival, entry in rivals.items()})
    rows = [
        ["", "", f"{_millions(rate[rival])}: {rival}", against(rate["ours"] / rate[rival], entry[2]), ""]
        for rival, entry in rivals.items()
    ]
    return [[name, _millions(rate["ours"]), *rows[0][2:4], f"{compilation:.1f} s"], *rows[1:]]


def monte_carlo() -> None:
    block = fastest({size: partial(peers.numpy_monte_carlo, 2**21, size) for size in (2**11, 2**13, 2**15)})
    others = {"NumPy, one core": (partial(peers.numpy_monte_carlo, 2**23, block), 2**23, 6)}
    if loop := peers.c_monte_carlo():
        others["the C loop"] = partial(loop, 5 * 10**7), 5 * 10**7, 0.8
    else:
        print("\nThe C loop is left out: it needs gcc with OpenMP.")
    rows = [
        *_sampling_rows("Frame", MODEL, _DESIGN, peers.OpenTurns(), 30, others),
        *_sampling_rows("Gumbel, Weibull and Gamma inputs", SKEWED, _DESIGN, peers.skewed(), 15, {}),
        *_sampling_rows("Correlated inputs", CORRELATED, _DESIGN, peers.correlated(), 15, {}),
        *_sampling_rows("Laminated plate", PLATE, LAY_UP, peers.plate(), 15, {}),
    ]
    print_table("Monte Carlo", _HEADER, rows)


def _with_gradient(model: rb.Model, design: dict) -> tuple:
    slopes, result = jax.grad(lambda d: ((r := rb.form(model, d)).beta, r), has_aux=True)(design)
    return result, slopes


def form() -> None:
    peer, sizes = peers.OpenTurns(), np.linspace(0.8, 1.3, 10**6)
    some, many = sizes[::25_000], sizes[::1000].tolist()

    def loop(solver: str) -> list[float]:
        return [peer.form(size, solver) for size in some]

    ours = {
        "sweep": lambda sizes: rb.sweep(rb.form, MODEL, {"size": sizes}),
        "gradient": lambda sizes: rb.sweep(_with_gradient, MODEL, {"size": sizes}),
        "one": lambda sizes: [float(rb.form(MODEL, {"size": size}).beta) for size in sizes],
    }
    first = {"sweep": many, "gradient": many, "one": [1.0]}  # a few rows would be interpreted
    compilation = {name: f"{seconds(partial(work, first[name])):.1f} s" for name, work in ours.items()}
    solver = fastest({name: partial(loop, name) for name in ("AbdoRackwitz", "SQP", "Cobyla")})
    for betas in ours["sweep"](some).beta, ours["one"](some):
        np.testing.assert_allclose(betas, loop(solver), atol=1e-4)
    assert ours["sweep"](sizes).converged.all()
    tables = {"sweep": sizes, "gradient": sizes, "one": many}
    contenders = {name: (partial(ours[name], table), len(table)) for name, table in tables.items()}
    rate = rates(contenders | {"peer": (partial(loop, solver), len(some))})
    rows = {
        "sweep": ("Sweep of a million designs", f"{rate['peer']:.0f}/s: OpenTURNS, {solver}"),
        "gradient": ("The same with the gradient of β", "The sweep without it"),
        "one": ("One call from plain Python", "OpenTURNS, as above"),
    }
    ratios = {
        "sweep": against(rate["sweep"] / rate["peer"], 10_000),
        "gradient": at_most(rate["sweep"] / rate["gradient"], 1.5),
        "one": against(rate["one"] / rate["peer"], 1),
    }
    cells = [
        [work, f"{rate[n]:,.0f}/s", other, ratios[n], compilation[n]] for n, (work, other) in rows.items()
    ]
    print_table("FORM", _HEADER, cells)


def tensor_grid() -> None:
    grid = partial(rb.discretize, MODEL, _DESIGN, points=32, span=4.9)
    sampled = partial(rb.monte_carlo, MODEL, _DESIGN, n=10**8)
    first_call, points = seconds(grid), int(grid().n_calls)
    sampled()
    rate = rates({"grid": (grid, points), "sampled": (sampled, 10**8)})
    cells = f"{points:.3g}", f"{rate['grid'] / 1e6:.0f}", against(rate["grid"] / rate["sampled"], 1)
    print_table(
        "Tensor grid",
        ["Points", "Million points/s", "Beside our Monte Carlo", "Compilation"],
        [[*cells, f"{first_call - points / rate['grid']:.0f} s"]],
    )
