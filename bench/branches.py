"""What it costs to search all of 1,000 branches, beside the governing one alone."""

import subprocess
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import rbdo_jax as rb
from measure import at_most, peak_megabytes, print_table, rates, seconds

_COUNT, _TARGET = 1000, 10
_MEAN, _STD = np.linspace(300, 360, _COUNT), np.append(np.full(_COUNT - 1, 20.0), 60)
_INFLUENCE = np.random.default_rng(0).uniform(0.5, 1, (_COUNT, 10)) * np.linspace(0.9, 1.1, _COUNT)[:, None]

CASES: dict[str, tuple[dict, Callable]] = {
    "A strength for each member, 1,001 inputs": (
        {"strength": rb.Normal(mean=_MEAN, std=_STD), "load": rb.Normal(mean=200, std=15)},
        lambda x: x["strength"] - x["load"],
    ),
    "Stresses from 10 Gumbel loads": (
        {"strength": rb.LogNormal(mean=300, std=20), "loads": rb.Gumbel(mean=np.full(10, 20.0), std=4)},
        lambda x: x["strength"] - _INFLUENCE @ x["loads"],
    ),
}


def _models(case: str) -> dict[str, rb.Model]:
    inputs, margins = CASES[case]
    whole = rb.Model(inputs, lambda x: jnp.min(margins(x)))
    worst = int(np.argmin(margins(rb.form(whole).x)))
    return {"all": whole, "one": rb.Model(inputs, lambda x: margins(x)[worst])}


def _megabytes(case: str, which: str) -> str:
    run = subprocess.run([sys.executable, __file__, case, which], capture_output=True, text=True, check=True)
    return run.stdout.strip()


def many_branches() -> None:
    rows = []
    for case in CASES:
        runs = {name: lambda model=model: rb.form(model).beta for name, model in _models(case).items()}
        np.testing.assert_allclose(runs["all"](), runs["one"](), rtol=1e-6)
        rate = rates({name: (run, 1) for name, run in runs.items()})
        memory = f"{_megabytes(case, 'all')} / {_megabytes(case, 'one')}"
        times = f"{1e3 / rate['all']:.0f} / {1e3 / rate['one']:.0f} ms"
        rows.append([case, times, at_most(rate["one"] / rate["all"], _TARGET), memory])
    header = ["Limit state", "Warm, all / one", "Ratio", "A fresh process, all / one"]
    print_table(f"`form` on {_COUNT:,} branches", header, rows)


if __name__ == "__main__":
    inputs, margins = CASES[sys.argv[1]]
    model = rb.Model(inputs, lambda x: jnp.min(margins(x)) if sys.argv[2] == "all" else margins(x)[-1])
    jax.block_until_ready(jnp.zeros(1))
    print(f"{seconds(lambda: rb.form(model).beta):.1f} s, {peak_megabytes():.0f} MB")
