import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.spatial import cKDTree

import rbdo_jax as rb
from front_problems import (
    EXAMPLE_3,
    OCTANT,
    PAPER,
    ZDT_SHAPES,
    example_1,
    example_2,
    example_3_best_d2,
    with_scatter,
    zdt,
    zdt_front,
)
from helpers import approx, slow_except
from problems import OPTIMA, lognormal, normal
from rbdo_jax.design.multiobjective.mopso_guides import guides, sigma_values

slow = pytest.mark.slow
METHODS = "auto", "mopso"


def assert_non_dominated(front):
    assert (front.objectives[:, None] <= front.objectives).all(axis=2).sum() == len(front.objectives)


def least_on_circles(problem, front):
    """Each mode's least value on the circle of its target, by brute force, for two normal inputs."""
    angles, designs = np.linspace(0, 2 * np.pi, 4001)[:, None], front.designs
    inputs, radius = problem.model.inputs(designs), next(iter(front.target.values()))
    x = {
        name: np.asarray(inputs[name].mean) + np.asarray(inputs[name].std) * radius * turn(angles)
        for name, turn in (("x1", np.cos), ("x2", np.sin))
    }
    return np.array([values.min(axis=0) for values in problem.model.limit_state(x).values()])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", slow_except(PAPER, "example 1, β = 0", "example 1, β = 3"))
def test_the_papers_examples(name, method):
    problem, reference, exact = PAPER[name]
    front = rb.pareto(problem, key=0, method=method)
    assert {"auto": 0.99, "mopso": 0.985}[method] < front.hypervolume(reference) / exact < 1.001
    assert method == "mopso" or front.n_calls <= 20_000
    assert_non_dominated(front)
    assert least_on_circles(problem, front).min() > -1e-7
    assert all((front.beta[mode] > front.target[mode] - 1e-6).all() for mode in front.beta)


def test_the_designs_and_indices_of_example_1_match_the_closed_form():
    front, std = rb.pareto(example_1(3.0), key=1, points=40), 0.03 * np.sqrt(82)
    d1, d2 = front.designs["d1"], front.designs["d2"]
    assert len(d1) == 40
    np.testing.assert_allclose(d2, np.maximum(0, 6 + 3 * std - 9 * d1), atol=1e-5)
    np.testing.assert_allclose(d1[[0, -1]], [(7 + 6 * std) / 18, 1], rtol=1e-6)
    np.testing.assert_allclose(front.objectives, np.column_stack([d1, (1 + d2) / d1]))
    np.testing.assert_allclose(front.beta["g1"], (d2 + 9 * d1 - 6) / std, rtol=1e-6)
    np.testing.assert_allclose(front.beta["g2"], (9 * d1 - d2 - 1) / std, rtol=1e-6)
    assert front.design(front.knee)["d1"] == approx((6 + 3 * std) / 9, abs=0.02)
    assert not front.branch.any()
    assert "40 designs" in repr(front)


@pytest.mark.parametrize("method", METHODS)
def test_the_key_decides_the_front(method):
    options = {"generations": 20} if method == "mopso" else {}
    first, again, other = (
        rb.pareto(example_1(2.0), key=key, method=method, **options) for key in (5, jax.random.key(5), 6)
    )
    np.testing.assert_array_equal(first.objectives, again.objectives)
    assert first.n_calls == again.n_calls
    assert not np.array_equal(first.objectives, other.objectives)


@pytest.mark.parametrize("method", METHODS)
def test_example_1_as_printed_is_infeasible(method):
    with pytest.raises(rb.ConvergenceError, match=r"infeasible.*does not meet mode 'g") as failure:
        rb.pareto(example_1(3.0, std=0.3), key=0, method=method)
    front = failure.value.result
    assert front.status == "infeasible"
    assert np.isnan(front.objectives).all()
    assert np.isnan(front.hypervolume((1.1, 10)))
    # At (1, 2.5) both modes have the index 5.5 / (0.3 √82), and no design does better in both.
    assert 1.8 < min(beta[0] for beta in front.beta.values()) < 2.0247


@slow
def test_the_optimum_of_example_3_jumps_where_its_two_corners_are_equally_good():
    front = rb.pareto(EXAMPLE_3, key=0)
    beta, (jump,) = front.designs["beta"], np.flatnonzero(np.diff(front.branch))
    exact = brentq(lambda beta: np.subtract(*example_3_best_d2(beta)), 1, 2)
    assert exact == approx(1.584, abs=5e-4)
    assert exact - 0.005 < beta[jump] <= exact <= beta[jump + 1] < exact + 0.005
    np.testing.assert_allclose(front.designs["d2"], [max(example_3_best_d2(b)) for b in beta], atol=1e-6)
    assert front.objective_names == ("cost", "risk")
    assert "jumps between" in repr(front)


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_mode_on_which_slsv_oscillates_still_gives_reliable_designs(method):
    easy = example_2(2, 3.0)
    problem = rb.DesignProblem(OPTIMA["Youn-Choi, hard"].problem.model, easy.objective, easy.bounds, beta=3)
    assert least_on_circles(problem, rb.pareto(problem, key=0, method=method)).min() > -1e-6


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_mode_that_fails_on_two_sides(method):
    model = rb.Model({"x": normal(0, 1)}, lambda x, d: d["gap"] ** 2 - (x["x"] - d["shift"]) ** 2)
    bounds = {"gap": (0, 10), "shift": (-2, 2)}
    problem = rb.DesignProblem(model, lambda d: (d["gap"], (d["shift"] - 1.5) ** 2), bounds, beta=3)
    front = rb.pareto(problem, key=0, method=method)
    assert (front.designs["gap"] >= 3 + abs(front.designs["shift"]) - 1e-6).all()
    assert 0.985 < front.hypervolume((5, 2.5)) / (2 * 2.5 - 1.5**3 / 3) < 1


@slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("key", [0, 25])  # from 25, the search for one end overshoots to a zero slope
def test_a_design_that_only_seems_safe_does_not_hide_the_safe_ones(method, key):
    model = rb.Model(
        {"a": normal(0, 0.24), "b": normal(0, 0.32)},
        lambda x, d: jnp.cosh(d["gap"]) - jnp.cosh(x["a"] + x["b"] + d["shift"]),
    )
    bounds = {"gap": (0, 4), "shift": (-1, 1)}
    problem = rb.DesignProblem(model, lambda d: (d["gap"], jnp.exp(-d["shift"])), bounds, beta=2.5)
    front = rb.pareto(problem, key=key, method=method)
    assert (front.designs["gap"] >= 1 + abs(front.designs["shift"]) - 1e-6).all()
    assert 0.985 < front.hypervolume((2.5, 1.2)) / (0.8 + 0.5 / np.e) < 1


@slow
@pytest.mark.parametrize("method", METHODS)
def test_correlated_lognormal_inputs_a_constraint_and_objectives_in_wild_units(method):
    model = rb.Model(
        {"R": lognormal(10, 2), "S": lognormal(4, 1.2)},
        lambda x, d: d["a"] * d["b"] * x["R"] - x["S"],
        correlation={("R", "S"): 0.4},
    )
    problem = rb.DesignProblem(
        model,
        lambda d: {"mass": 1e9 * d["a"], "gain": 1e-6 * d["b"] - 5},
        {"a": (1e-3, 10), "b": (0.1, 10)},
        beta=3,
        constraints=lambda d: 4 - d["a"],
    )
    variances = np.log1p([0.2**2, 0.3**2])
    spread = np.sqrt(variances.sum() - 2 * np.log1p(0.4 * 0.2 * 0.3))
    front = rb.pareto(problem, key=0, method=method)
    a, b = front.designs["a"], front.designs["b"]
    beta = (np.log(a * b * 10 / 4) - variances[0] / 2 + variances[1] / 2) / spread
    np.testing.assert_allclose(front.beta["g"], beta, atol=1e-5)
    assert 3 - 1e-6 < beta.min() <= np.median(beta) < 3.005
    assert 3.9 < a.max() <= 4 + 1e-6
    assert b.max() > 9.7
    assert rb.verify(problem, front.design(front.knee)).meets_target["g"]


@slow
@pytest.mark.parametrize("method", METHODS)
def test_three_objectives_cover_a_concave_surface(method):
    front = rb.pareto(OCTANT, key=0, method=method)
    radii = np.linalg.norm(front.objectives, axis=1)
    assert 1.15 - 1e-7 < radii.min() <= np.median(radii) < 1.151
    rays = abs(stats.norm.rvs(size=(2000, 3), random_state=0))
    surface = 1.15 * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    # A perfect hexagonal cover of the octant by 160 points would leave 0.07.
    assert cKDTree(front.objectives).query(surface)[0].max() < 0.2
    assert_non_dominated(front)


@slow
@pytest.mark.parametrize("shape", ZDT_SHAPES)
def test_thirty_variables(shape):
    exact = rb.hypervolume(zdt_front(ZDT_SHAPES[shape]), (1.1, 3))
    assert 0.995 < rb.pareto(zdt(ZDT_SHAPES[shape]), key=0).hypervolume((1.1, 3)) / exact < 1.0001


@slow
def test_objectives_that_do_not_conflict_give_one_design():
    front = rb.pareto(with_scatter(lambda x: [x[0] - 1], lambda d: (d[0], d[0] ** 2), [0], [5], 0.1), key=0)
    np.testing.assert_allclose(front.objectives, [[1.3, 1.69]], rtol=1e-6)
    assert front.knee == 0


@slow
def test_a_limit_state_that_is_always_nan_is_not_read_as_safe():
    problem = with_scatter(lambda x: [jnp.sqrt(-1 - x[0] ** 2)], lambda d: (d[0], -d[0]), [0], [5], 0.1)
    assert rb.pareto(problem, key=0, throw=False).status == "nan_limit_state"


def test_sigma_values_follow_equations_8_and_9():
    np.testing.assert_allclose(sigma_values(jnp.array([[3.0, 4.0]]))[0, 0], -7 / 25)
    np.testing.assert_allclose(sigma_values(jnp.array([[1.0, 2.0, 3.0]]))[0], np.array([-3, -5, 8]) / 14)
    front = jnp.array([[-9.0, 4e6], [-8.0, 2e6], [-7.0, 0.0], [-8.1, 1.9e6]])
    chosen = guides(jnp.array([[2.0, 2.0], [0.1, 3.0]]), front, jnp.array([True, True, True, False]))
    assert chosen.tolist() == [1, 0]


def _changed(**changes):
    base = example_1(3.0)
    parts = {"model": base.model, "objective": base.objective, "bounds": base.bounds, "beta": 3}
    return rb.DesignProblem(**(parts | changes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.pareto(_changed(objective=lambda d: d["d1"])), "use rb.optimize"),
        (lambda: rb.pareto(_changed(objective=lambda d: [d["d1"]] * 7)), "2 to 6 values"),
        (lambda: rb.pareto(_changed(bounds={"d1": (0, 1), "d2": (0, None)})), "'d2' must be finite"),
        (lambda: rb.pareto(_changed(system_beta=3)), "no system_beta"),
        (lambda: rb.pareto(_changed(), method="nsga"), "must be one of"),
        (lambda: rb.pareto(_changed(), points=10**6), "points must be from 2 to 2,000"),
        (lambda: rb.pareto(_changed(), generations=5), "mopso"),
        (lambda: rb.pareto(_changed().model), "DesignProblem"),
        (lambda: jax.jit(lambda beta: rb.pareto(example_1(beta)))(3.0), "runs on the host"),
        (lambda: rb.optimize(_changed()), "use rb.pareto"),
        (lambda: rb.hypervolume([[1, 2]], [3, 3, 3]), "shapes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rb.ModelError, match=message):
        call()
