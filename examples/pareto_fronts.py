"""The three examples of Kogiso, Kawaji, Ohara, Ishigame and Sato (2012), by both methods.

Two misprints are corrected. Example 1 has no reliable design at β = 3 with the printed standard deviation of
0.3, so it has 0.03 here. The third mode of example 2 is that of Youn and Choi.

Run it as ``python examples/pareto_fronts.py [picture.png]``. The picture has the fronts of example 2, case 2.
"""

import sys

import numpy as np

import rbdo_jax as rb


def scattered(modes, std):
    """The design variables d1 and d2 are the means of two normal inputs."""
    return rb.Model(
        lambda d: {"x1": rb.Normal(mean=d["d1"], std=std), "x2": rb.Normal(mean=d["d2"], std=std)},
        lambda x: modes(x["x1"], x["x2"]),
    )


def example_1(beta, std=0.03):
    return rb.DesignProblem(
        scattered(lambda a, b: {"g1": b + 9 * a - 6, "g2": -b + 9 * a - 1}, std),
        objective=lambda d: (d["d1"], (1 + d["d2"]) / d["d1"]),
        bounds={"d1": (0.1, 1), "d2": (0, 5)},
        beta=beta,
    )


def youn_choi(a, b):
    return {
        "g1": a**2 * b / 20 - 1,
        "g2": (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        "g3": 80 / (a**2 + 8 * b + 5) - 1,
    }


def example_2(case, beta):
    objectives = {
        1: lambda a, b: (3 * a + b, b - a + 10),
        2: lambda a, b: (100 - (a - 1) ** 2 - (b - 10) ** 2, 100 - (a - 8) ** 2 - (b - 2) ** 2),
    }[case]
    bounds = {"d1": (0, 10), "d2": (0, 10)}
    return rb.DesignProblem(
        scattered(youn_choi, 0.3), lambda d: objectives(d["d1"], d["d2"]), bounds, beta=beta
    )


EXAMPLE_3 = rb.DesignProblem(
    scattered(lambda a, b: {"g1": a**2 - 10 * b, "g2": -a + b + 2.2, "g3": a - 3 * b + 4}, 0.1),
    objective=lambda d: {"cost": 2 - d["d2"], "risk": 3 - d["beta"]},
    bounds={"d1": (-4, 4), "d2": (-4, 4), "beta": (0.5, 3)},
    beta=lambda d: d["beta"],
)


def compare(title, problems, reference):
    print(f"\n{title}: hypervolume to {reference}")
    kept = {}
    for beta, problem in problems.items():
        fronts = {method: rb.pareto(problem, key=0, method=method) for method in ("auto", "mopso")}
        cells = (f"{m} {f.hypervolume(reference):8.5g} in {f.n_calls:7,} calls" for m, f in fronts.items())
        print(f"  β = {beta:<4}", *cells, f"pieces: {fronts['auto'].branch.max() + 1}", sep="   ")
        kept[beta] = fronts["auto"]
    return kept


def draw(fronts, picture):
    import matplotlib.pyplot as plt  # only the picture needs it

    rb.plot.pareto(fronts).set_title("Pareto fronts for six targets, with their knees")
    plt.savefig(picture)


def main(picture=None):
    compare("Example 1", {beta: example_1(beta) for beta in (0, 1.28, 2, 3)}, (1.1, 10))
    print("As printed:", rb.pareto(example_1(3, std=0.3), key=0, throw=False))
    for case, reference in (1, (30, 18)), (2, (100, 100)):
        problems = {beta: example_2(case, beta) for beta in range(6)}
        fronts = compare(f"Example 2, case {case}", problems, reference)
    if picture:
        draw(fronts, picture)

    print("\nExample 3:", rb.pareto(EXAMPLE_3, key=0))
    for method in "auto", "mopso":
        designs = rb.pareto(EXAMPLE_3, key=0, method=method).designs
        right = designs["d1"] > 0
        last, first = np.max(designs["beta"][right]), np.min(designs["beta"][~right])
        print(f"{method}: the optimum jumps from right to left between β = {last:.3f} and {first:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
