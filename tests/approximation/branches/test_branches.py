"""The searches see every branch of a limit state, and solve its corners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize, stats

import rbdo_jax as rb
from branched_problems import LEAST, PLANE, member_betas, members, members_pf, oscillator, peak_pf, strengths
from helpers import approx, counting_compilations, finite_difference, slow_except
from rbdo_jax.evaluation.branches import table_of
from rbdo_jax.evaluation.standard_space import bind
from real_models import SOLVERS, decay

UNIT = {"area": 1.0}


def weakest(area):
    return member_betas(8, area).min()


@pytest.mark.parametrize("how", slow_except(LEAST, "min", "sort", "scan with where"))
def test_the_weakest_member_however_it_is_written(how):
    assert rb.form(members(8, LEAST[how]), UNIT).beta == approx(weakest(1.0), rel=1e-7)


def test_gradients_tunnelling_inverse_form_and_sorm():
    model = members(8)
    slope = jax.grad(lambda area: rb.form(model, {"area": area}).beta)(1.0)
    assert slope == approx(finite_difference(weakest, 1.0), rel=1e-5)
    assert rb.form(model, UNIT, search="tunneling").beta == approx(weakest(1.0))
    assert rb.sorm(model, UNIT).beta == approx(weakest(1.0))
    assert rb.inverse_form(model, UNIT, beta=3).value == approx(220 - 3 * np.hypot(70, 15))
    assert rb.design_points(model, UNIT).beta == approx(np.sort(member_betas(8))[:6])
    with counting_compilations() as compilations:
        assert rb.form(members(8), {"area": 0.9}).beta == approx(weakest(0.9))
    assert not compilations


@pytest.mark.parametrize("rows", slow_except([7, 300], 7))
def test_a_sweep_in_which_the_governing_member_changes(rows):
    areas = np.linspace(0.7, 1.3, rows)
    assert rb.sweep(rb.form, members(8), {"area": areas}).beta == approx([*map(weakest, areas)])


@pytest.mark.slow
def test_under_jit_and_vmap_with_a_corner_in_some_rows():
    model = rb.Model(PLANE, lambda x, c: jnp.maximum(3 - x["a"], c - x["b"]))
    run = jax.jit(jax.vmap(jax.value_and_grad(lambda c: rb.form(model, c).beta)))
    beta, slope = run(jnp.array([-1.0, 2.0]))
    assert beta == approx([3, 13**0.5]) and slope == approx([0, 2 / 13**0.5], abs=1e-7)


@pytest.mark.parametrize("count", slow_except([60, 1000, 3000], 60))
def test_a_branch_that_looks_the_safest_at_the_median(count):
    cov, ratio = np.append(np.full(count - 1, 0.1), 0.3), np.append(np.linspace(0.66, 0.68, count - 1), 0.35)
    if count > 1024:  # only so many are moved from the median, so it must look a little less safe
        ratio[: count - 500] = 0.5
    sigma = np.sqrt(np.log1p(cov**2))
    inputs = {"strength": rb.LogNormal(mean=np.exp(sigma**2 / 2), cov=cov)}
    model = rb.Model(inputs, lambda x: 1 - jnp.max(ratio / x["strength"]))
    assert rb.form(model).beta == approx(-np.log(0.35) / sigma[-1])


def test_branches_in_very_different_units():
    model = rb.Model(PLANE, lambda x: jnp.minimum(1e9 * (jnp.exp(-x["a"]) - 0.05), 1e-3 * (4 - x["b"])))
    assert rb.form(model).beta == approx(np.log(20))


def test_many_branches_of_few_inputs():
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    distance, scale = 4 + np.cos(angles), 1.5 - np.cos(angles)
    g = lambda x: jnp.min(scale * (distance - np.cos(angles) * x["a"] - np.sin(angles) * x["b"]))
    assert rb.form(rb.Model(PLANE, g)).beta == approx(3)


def _second_weakest(x):
    return jnp.sort(jnp.array([2.0, 3.0, 9.0, 2.5]) - jnp.array([0.5, 1, 4, 1]) * x["v"])[1]


FOUR = {"v": rb.Normal(mean=np.zeros(4), std=1)}
CORNERS = {
    "max": (PLANE, lambda x, c: jnp.maximum(3 - x["a"], 1e3 * (c - x["b"])), lambda c: np.hypot(3, c)),
    "abs": (PLANE, lambda x, c: 3 - x["a"] + 5 * jnp.abs(x["b"] - c), lambda c: np.hypot(3, c)),
    "the origin fails": (PLANE, lambda x, c: jnp.minimum(x["a"] - 1, x["b"] - c), lambda c: -np.hypot(1, c)),
    "a jump": (PLANE, lambda x, c: jnp.where(x["b"] > c, 1.0, 5.0) - x["a"], lambda c: np.hypot(1, c)),
    "cond": (
        PLANE,
        lambda x, c: lax.cond(x["b"] > c, lambda: 1.0, lambda: 5.0) - x["a"],
        lambda c: np.hypot(1, c),
    ),
    "pass or fail": (PLANE, lambda x, c: jnp.where((x["b"] > c) & (x["a"] > -1), -1.0, 1.0), lambda c: c),
    "all of four": (FOUR, lambda x, c: jnp.max(c * np.array([1, 0.5, -1, 1]) - x["v"]), lambda c: 1.5 * c),
    "two of four": (
        FOUR,
        lambda x, c: _second_weakest({"v": x["v"] + 2 - c}),
        lambda c: np.hypot(c + 0.25, c + 0.5),
    ),
    "pairs": (
        FOUR,
        lambda x, c: (
            (np.array([[1, 1], [9, 9]]) * (c + np.array([[1, 1], [0, 0.5]]) - x["v"].reshape(2, 2)))
            .max(1)
            .min()
        ),
        lambda c: np.hypot(c, c + 0.5),
    ),
}


@pytest.mark.parametrize("name", slow_except(CORNERS, "max", "a jump"))
def test_a_corner_and_its_gradient(name):
    inputs, g, exact = CORNERS[name]
    beta, slope = jax.value_and_grad(lambda c: rb.form(rb.Model(inputs, g), c).beta)(2.0)
    assert (beta, slope) == approx((exact(2.0), finite_difference(exact, 2.0)), rel=1e-6)
    result = rb.form(rb.Model(inputs, g), 2.0)
    assert result.on_kink and "kink" in repr(result)


def _curved(x, c):
    return jnp.maximum(3 - x["a"] + 0.1 * x["b"] ** 2, jnp.exp(0.3 * (c - x["b"])) - 1)


def test_a_curved_corner_on_a_sphere():
    def exact(c, beta):
        g = lambda t: float(_curved({"a": beta * np.cos(t), "b": beta * np.sin(t)}, c))
        return optimize.minimize_scalar(g, bracket=(0.1, 0.5, 1.2), method="golden", tol=1e-13).fun

    least = lambda c, beta: rb.inverse_form(rb.Model(PLANE, _curved), c, beta=beta).value
    value, slopes = jax.value_and_grad(least, (0, 1))(2.0, 3.5)
    assert value == approx(exact(2.0, 3.5), rel=1e-6)
    by_each = finite_difference(lambda c: exact(c, 3.5), 2.0), finite_difference(lambda b: exact(2.0, b), 3.5)
    assert slopes == approx(by_each, rel=1e-5)


def test_design_points_include_corners():
    g = lambda x: jnp.minimum(jnp.maximum(3 - x["a"], 2 - x["b"]), 4 + x["a"])
    points = rb.design_points(rb.Model(PLANE, g))
    assert points.beta == approx([13**0.5, 4]) and points.on_kink.tolist() == [True, False]


class TestSeveralAboutAsNear:
    def test_the_factor(self):
        result = rb.form(members(40), {"area": 0.9})
        assert result.pf * result.branch_factor == approx(members_pf(40, 0.9), rel=0.1)
        assert f"too low by a factor of about {result.branch_factor:.3g}" in repr(result)
        alone = rb.form(members(8), {"area": 1.3})
        assert alone.branch_factor == approx(1, abs=0.01) and "too low" not in repr(alone)

    def test_system_form_and_its_gradient(self):
        result = rb.system_form(members(8), {"area": 0.9})
        assert result.pf == approx(members_pf(8, 0.9), rel=1e-3) and list(result.modes) == ["g"]

    @pytest.mark.slow
    def test_the_gradient_of_system_form(self):
        slope = jax.jit(jax.grad(lambda area: rb.system_form(members(8), {"area": area}).pf))(0.9)
        assert slope == approx(finite_difference(lambda area: members_pf(8, area), 0.9), rel=3e-3)

    @pytest.mark.slow
    def test_system_form_of_corners(self):
        sf, pairs = stats.norm.sf, rb.Model(FOUR, CORNERS["pairs"][1])
        first, second = sf(2) ** 2, sf(1) * sf(1.5)
        assert rb.system_form(pairs, 1.0).pf == approx(first + second - first * second, rel=1e-3)
        every = rb.system_form(rb.Model(FOUR, CORNERS["all of four"][1]), 1.0)
        assert every.pf == approx(sf([1, 0.5, -1, 1]).prod(), rel=1e-3)

    @pytest.mark.slow
    def test_a_cut_set_does_not_pass_over_them(self):
        model = rb.Model(PLANE, lambda x: {"a": 2 - jnp.abs(x["a"]), "b": 2 - x["b"]}, system="parallel")
        assert rb.system_form(model, throw=False).status.name == "too_many_points"

    @pytest.mark.parametrize("steps", slow_except([60, 400], 60))
    def test_the_peak_of_an_oscillator(self, steps):
        model, rows = oscillator(steps)
        limit = 4.5 * np.linalg.norm(rows, axis=1).max()
        result, pf = rb.form(model, {"limit": limit}), peak_pf(rows, limit)
        assert result.beta == approx(4.5) and result.pf * result.branch_factor == approx(pf, rel=0.2)
        sampled = rb.importance_sampling(model, {"limit": limit}, max_calls=50_000)
        assert sampled.pf == approx(pf, rel=4 * 0.05)
        if steps > 100:
            assert rb.system_form(model, {"limit": limit}).pf == approx(pf, rel=0.03)

    @pytest.mark.parametrize("sampler", slow_except(["importance_sampling", "line_sampling"]))
    def test_samplers_among_many_inputs(self, sampler):
        result = getattr(rb, sampler)(members(300), {"area": 1.05}, target_cov=0.02)
        assert result.pf == approx(members_pf(300, 1.05), rel=4 * 0.02)


def test_sorm_and_sensitivities_pass_on_the_remark():
    model = rb.Model(
        PLANE, lambda x: jnp.minimum(2.5 - x["a"] + 0.2 * x["b"] ** 2, 2.6 - 0.8 * x["a"] - 0.6 * x["b"])
    )
    second_order = rb.sorm(model)
    assert second_order.curvatures == approx([0.4])
    assert "too low" in str(second_order) and "too low" in str(rb.sensitivities(model))


@pytest.mark.parametrize(
    "sampler", slow_except(["importance_sampling", "line_sampling"], "importance_sampling")
)
def test_samplers_on_two_branches(sampler):
    result = getattr(rb, sampler)(rb.Model(PLANE, lambda x: 3 - jnp.abs(x["a"])))
    assert result.pf == approx(2 * stats.norm.sf(3), rel=4 * 0.05)


@pytest.mark.parametrize("system", slow_except([(2, 3), (2, 6), (3, 5)], (2, 3)))
def test_every_corner_of_k_out_of_n_counts(system):
    k, n = system
    model = rb.Model({"u": rb.Normal(mean=np.zeros(n), std=1)}, lambda x: jnp.sort(2 + x["u"])[k - 1])
    assert rb.system_form(model).pf == approx(stats.binom.sf(k - 1, n, stats.norm.sf(2)), rel=2e-3)


@pytest.mark.slow
def test_a_bridge_network_has_all_four_cut_sets():
    cuts = [0, 1], [3, 4], [0, 2, 4], [1, 2, 3]
    betas = np.array([2, 2, 0.3, 2, 2])

    def g(x):
        paths = [0, 3], [1, 4], [0, 2, 4], [1, 2, 3]
        return jnp.stack([(betas + x["u"])[np.array(path)].min() for path in paths]).max()

    states, each = np.indices([2] * 5).reshape(5, -1).T > 0, stats.norm.sf(betas)
    fails = np.any([states[:, cut].all(axis=1) for cut in cuts], axis=0)
    exact = np.where(states, each, 1 - each).prod(axis=1) @ fails
    model = rb.Model({"u": rb.Normal(mean=np.zeros(5), std=1)}, g)
    assert rb.system_form(model).pf == approx(exact, rel=2e-3)


def test_partial_factors_at_a_corner():
    inputs = {name: rb.Normal(mean=10, std=1) for name in ("first", "second")}
    model = rb.Model(inputs, lambda x: jnp.maximum(x["first"] - 8, 3 * (x["second"] - 7)))
    result = rb.partial_factors(model, quantiles={"first": 0.5, "second": 0.5})
    assert result.factors == approx({"first": 10 / 8, "second": 10 / 7})


def test_a_branch_that_is_undefined_where_the_limit_state_is_not():
    model = rb.Model(
        PLANE, lambda x: jnp.minimum(3 - x["a"], 9 - 5 * jnp.sqrt(jnp.maximum(x["b"] - 1, 1e-9)))
    )
    assert rb.form(model).beta == approx(3)


SMOOTH = {
    "special functions": lambda x: (
        jnp.hypot(x["a"], 1) + jnp.logaddexp(x["a"], x["b"]) + jax.nn.softplus(x["b"])
    ),
    "logsumexp": lambda x: (
        jax.nn.logsumexp(jnp.stack([x["a"], x["b"]])) + jnp.linalg.norm(jnp.ones(2) * x["a"])
    ),
    "a solve": lambda x: (
        jnp.linalg.solve(jnp.eye(2) + x["a"], jnp.ones(2))[0] + jnp.linalg.det(jnp.eye(3) + x["b"])
    ),
    "a choice among constants": lambda x: jnp.max(jnp.array(strengths(3))) - x["a"],
}


def test_smooth_functions_have_no_branches():
    models = {name: rb.Model(PLANE, g) for name, g in SMOOTH.items()}
    models |= {name: decay(name) for name in SOLVERS}
    assert not [name for name, model in models.items() if table_of(bind(model, {"c": 1.0}).skeleton)]
