"""The wait for a first answer, in fresh processes. Run as a script, it is one such process."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

_ROUNDS = 3
_BARE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
_TESTS = str(Path(__file__).parents[1] / "tests")
_ELEMENTS = 100


def _timed(work: Callable[[], Any]) -> tuple[float, float]:
    start = time.perf_counter()
    answer = float(work())
    return time.perf_counter() - start, answer


def _eight_calls(correlated: bool) -> list[float]:
    import jax
    import numpy as np

    import rbdo_jax as rb

    def inputs(d: dict) -> dict:
        return {
            "width": rb.Normal(mean=d["w"], std=0.02),
            "strength": rb.LogNormal(mean=400, cov=0.08),
            "load": rb.Gumbel(mean=900, std=120),
        } | ({"wear": rb.Weibull(mean=1, std=0.05)} if correlated else {})

    def g(x: dict, d: dict) -> Any:
        return x["strength"] * x["width"] * d["t"] * x.get("wear", 1) - 2 * x["load"]

    model = rb.Model(inputs, g, correlation={("strength", "load"): 0.3} if correlated else None)
    design, table = {"w": 2.5, "t": 3.0}, {"w": np.linspace(2, 3, 100), "t": np.full(100, 3.0)}
    problem = rb.DesignProblem(model, lambda d: d["w"] * d["t"], {"w": (1, 4), "t": (1, 4)}, beta=3)
    analyses = rb.form, rb.sorm, partial(rb.monte_carlo, n=10**6), rb.analyze, rb.sensitivities
    answers = [analysis(model, design).beta for analysis in analyses]
    answers += [
        jax.grad(lambda d: rb.form(model, d).beta)(design)["w"],
        rb.sweep(rb.form, model, table).beta[0],
    ]
    return [*map(float, answers), float(rb.optimize(problem).objective)]


def _optimize(method: str) -> tuple[float, float]:
    sys.path.append(_TESTS)
    import rbdo_jax as rb
    from problems import OPTIMA

    problem, start, _, _ = OPTIMA["Youn-Choi"]
    return _timed(lambda: rb.optimize(problem, start, method=method).objective)


def _named_inputs() -> tuple[float, float]:
    import rbdo_jax as rb

    inputs = {f"x{i}": rb.LogNormal(mean=1 + i / 200, cov=0.2) for i in range(200)}
    return _timed(lambda: rb.form(rb.Model(inputs, lambda x: 313 - sum(x.values()))).beta)


def _real_model(name: str) -> tuple[Callable[[Any, float], Any], int]:
    """``g(u, c)`` in standard normal space, and its dimension."""
    import jax.numpy as jnp

    def bar(u: Any, c: float) -> Any:
        """The end of a bar on an elastic bed, with a lognormal stiffness in each element."""
        k = _ELEMENTS * jnp.exp(0.3 * u)
        matrix = jnp.diag(k + jnp.append(k[1:], 0) + 0.02) - jnp.diag(k[1:], 1) - jnp.diag(k[1:], -1)
        return 0.66 * c - jnp.linalg.solve(matrix, jnp.zeros(_ELEMENTS).at[-1].set(1))[-1]

    if name == "bar":
        return bar, _ELEMENTS
    import diffrax

    def duffing(t: Any, y: Any, u: Any) -> Any:
        force = (1 + 0.2 * u[0]) * jnp.sin(1.2 * t) - (1 + 0.1 * u[1]) * y[0] - 0.5 * y[0] ** 3
        return jnp.stack([y[1], force - 0.3 * jnp.exp(0.2 * u[2]) * y[1], y[0] ** 2])

    def oscillator(u: Any, c: float) -> Any:
        field = duffing if name == "oscillator" else lambda t, y, u: duffing(t, y, u)
        control = diffrax.PIDController(rtol=1e-8, atol=1e-10)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), 0, 10, 0.1, jnp.zeros(3), u, stepsize_controller=control
        )
        return 1.3 * c - jnp.sqrt(solution.ys[0, 2] / 10)

    return oscillator, 3


def _two_searches(name: str, by_hand: bool) -> list[tuple[float, float]]:
    import jax
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    g, size = _real_model(name)
    both = jax.jit(jax.value_and_grad(g))

    def hlrf(c: float) -> float:
        u, step = np.zeros(size), np.inf
        while np.linalg.norm(step) > 1e-7:
            value, slope = map(np.asarray, both(u, c))
            u = u + (step := (slope @ u - value) / (slope @ slope) * slope - u)
        return np.linalg.norm(u)

    def ours(c: float) -> Any:
        import rbdo_jax as rb

        model = rb.Model({"u": rb.Normal(mean=np.zeros(size), std=1)}, lambda x, d: g(x["u"], d["c"]))
        return rb.form(model, {"c": c}).beta

    return [_timed(partial(hlrf if by_hand else ours, c)) for c in (1.0, 1.01)]


def _in_fresh_processes(jobs: dict[Any, list[str]]) -> dict[Any, list[tuple[float, Any]]]:
    """For each job and round, the time of the whole process and what it printed. The jobs take turns."""
    runs: dict[Any, list[tuple[float, Any]]] = {name: [] for name in jobs}
    with tempfile.TemporaryDirectory() as cache:
        # All get the byte code that an installed package has, from a round that is not counted.
        settings = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        for _ in range(_ROUNDS + 1):
            for name, arguments in jobs.items():
                start = time.perf_counter()
                printed = subprocess.check_output([sys.executable, *arguments], env=settings)
                runs[name].append((time.perf_counter() - start, json.loads(printed or "0")))
    return {name: own[1:] for name, own in runs.items()}


def _job(function: Callable[..., Any], *arguments: Any) -> list[str]:
    return [__file__, function.__name__, json.dumps(arguments)]


def first_calls() -> None:
    from measure import at_most, print_table

    whole = {"Eight first calls": _job(_eight_calls, False), "With a correlation": _job(_eight_calls, True)}
    # The limits are in units of the bare process, which took 1.4 s where they were set.
    single = {
        "`optimize` on Youn-Choi": (_job(_optimize, "auto"), 2.3),
        'With `method="sampling"`': (_job(_optimize, "sampling"), 4.8),
        'With `method="surrogate"`': (_job(_optimize, "surrogate"), 8.6),
        "`form` with 200 named inputs": (_job(_named_inputs), 2.9),
    }
    runs = _in_fresh_processes(
        {"bare": ["-c", _BARE]} | whole | {name: job for name, (job, _) in single.items()}
    )
    bare = statistics.median(took for took, _ in runs["bare"])
    times = {name: (statistics.median(took for took, _ in runs[name]), 4.0) for name in whole}
    times |= {
        name: (statistics.median(own[0] for _, own in runs[name]), most) for name, (_, most) in single.items()
    }
    rows = [[name, f"{took:.1f} s", at_most(took / bare, most)] for name, (took, most) in times.items()]
    print_table(
        f"First calls, beside a process with one trivial jit ({bare:.2f} s)", ["Work", "Time", "Ratio"], rows
    )


def real_models() -> None:
    from measure import at_most, print_table

    names = {
        "oscillator": "Duffing oscillator by Diffrax",
        "lambda": "The same with a new `lambda` at each call",
        "bar": "Finite elements, 100 inputs",
    }
    runs = _in_fresh_processes(
        {(n, hand): _job(_two_searches, n, hand) for n in names for hand in (False, True)}
    )
    rows = []
    for name, title in names.items():
        assert abs(runs[name, False][0][1][0][1] - runs[name, True][0][1][0][1]) < 1e-5, "β differs"
        process, first, second = (
            [statistics.median(map(read, runs[name, hand])) for hand in (False, True)]
            for read in (lambda run: run[0], lambda run: run[1][0][0], lambda run: run[1][1][0])
        )
        more = 1e3 * (second[0] - second[1])
        cells = [
            f"{ours:.1f} s against {hand:.1f} s: {at_most(ours / hand, 2)}" for ours, hand in (process, first)
        ]
        rows.append([title, *cells, f"{more:.0f} ms more (at most 30{', MISSED' * (more > 30)})"])
    print_table("`form` beside HL-RF by hand", ["Model", "Whole process", "First call", "Second call"], rows)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
