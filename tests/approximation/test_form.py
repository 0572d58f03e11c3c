import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import rbdo_jax as rb
from helpers import approx
from problems import DESIGN_POINTS, FRAME, PARABOLA, SASAKI, lognormal, normal, positional, standard


@pytest.mark.parametrize("name", DESIGN_POINTS)
def test_reference_design_points(name):
    model, beta, tolerance = DESIGN_POINTS[name]
    result = rb.form(model)
    assert result.beta == approx(beta, abs=tolerance)
    assert result.pf == approx(stats.norm.sf(result.beta), rel=1e-12)
    np.testing.assert_allclose(result.u, result.beta * result.alpha, atol=1e-7)
    assert sum(result.importance.values()) == approx(1)
    assert name not in SASAKI or result.n_calls <= 25


def test_the_units_of_g_do_not_matter():
    cubic = DESIGN_POINTS["cubic"].model
    model = rb.Model(cubic.inputs, lambda x, unit: unit * cubic.limit_state(x))
    results = rb.sweep(rb.form, model, np.array([1e-200, 1e-12, 1, 1e12, 1e200, -1]))
    np.testing.assert_allclose(results.beta, 2.22599 * np.array([1, 1, 1, 1, 1, -1]), atol=1e-5)


def _swapped(inputs):
    return dict(reversed(inputs.items()))


# Each is a limit state of two standard normal scores with the closed form of its nearest point.
AWKWARD = {
    "ridge of a min": (lambda a, b: jnp.minimum(3 - a, 3 - b), 3),
    "product": (lambda a, b: 3 - a * b, np.sqrt(6)),
    "absolute product": (lambda a, b: 12.5 - jnp.abs(a * b), 5),
    "ring": (lambda a, b: 9 - a**2 - b**2, 3),
    "cone, NaN gradient at the origin": (lambda a, b: 3 - jnp.sqrt(a**2 + 4 * b**2), 1.5),
    "plateau": (lambda a, b: jnp.minimum(1.0, 4 - a) + 0 * b, 4),
    "clipped": (lambda a, b: jnp.maximum(3 - a - b, 0.0), 3 / np.sqrt(2)),
    "power of a negative number": (lambda a, b: (2.5 - a) ** 0.3 - 0.5, 2.5 - 0.5 ** (1 / 0.3)),
    "logarithm": (lambda a, b: jnp.log(2 + a) + 3, 2 - np.exp(-3)),
    "steep exponential": (lambda a, b: 1e6 - jnp.exp(5 * (a + b)), np.log(1e6) / 5 / np.sqrt(2)),
    "slow exponential": (lambda a, b: jnp.exp(-10 * a) - np.exp(-40), 4),
    "saturating": (lambda a, b: jnp.tanh(3 * (2 - a)), 2),
    "sharp valley": (lambda a, b: 2 - b + 256 * a**4, 2),
    "far side of a band": (lambda a, b: jnp.cos(1.2 * a + 0.1), (np.pi / 2 - 0.1) / 1.2),
    "slope away from the nearer side": (lambda a, b: jnp.minimum(8 - a**2 - b, 6 - a / 5 - b), np.sqrt(7.75)),
    "origin on the surface": (lambda a, b: a - b + a**2, 0),
    "origin fails": (lambda a, b: 0.1 * b**2 - 4.5 - a, -4.5),
    "origin fails at a saddle": (lambda a, b: a - 3 + b**2, -np.sqrt(2.75)),
    "very far": (lambda a, b: a - 5000, -5000),
    "large offset": (lambda a, b: (1e9 + 3) - (1e9 + a + 0.05 * (b - 1) ** 2), None),
}
NO_ANSWER = {
    "constant": (lambda a, b: 1 + 0 * a, "flat"),
    "step": (lambda a, b: jnp.where(a > 2, -1.0, 1.0), "flat"),
    "always safe": (lambda a, b: 1 + (a - 1) ** 2 + b**2, "no_design_point"),
    "asymptote": (lambda a, b: jnp.exp(a), "no_design_point"),
    "touches zero": (lambda a, b: (3 - a) ** 2, "no_design_point"),
    "corner": (lambda a, b: jnp.maximum(3 - a, 3 - b), "stalled"),
    "narrow corner": (lambda a, b: jnp.maximum(a**2 - 8 * b + 16, -16 * a + b + 32), "stalled"),
    "NaN everywhere": (lambda a, b: jnp.sqrt(-1 - a**2), "nan_limit_state"),
    "NaN before the surface": (lambda a, b: jnp.sqrt(2 - a) + 1, "nan_limit_state"),
}
_ALL = {**AWKWARD, **NO_ANSWER}
# One model for all of them, so that they compile once.
_CHOSEN = rb.Model(
    {"a": normal(0, 1), "b": normal(0, 1)},
    lambda x, d: jax.lax.switch(d.astype(int), [g for g, _ in _ALL.values()], x["a"], x["b"]),
)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_limit_states(name):
    beta = AWKWARD[name][1]
    if beta is None:
        beta = optimize.minimize_scalar(lambda b: np.hypot(3 - 0.05 * (b - 1) ** 2, b), (-1, 0)).fun
    assert rb.form(_CHOSEN, list(_ALL).index(name)).beta == approx(beta, abs=1e-6)


@pytest.mark.parametrize("name", NO_ANSWER)
def test_no_number_without_a_design_point(name):
    result = rb.form(_CHOSEN, list(_ALL).index(name), throw=False)
    assert result.status.name == NO_ANSWER[name][1]
    assert not result.converged and np.isnan(result.beta) and np.isnan(result.pf)


@pytest.mark.parametrize("dimension", [2, 7])
def test_random_quadrics_give_true_local_minima(dimension):
    """Checked by the optimality conditions of first and second order, in NumPy."""
    rng, count = np.random.default_rng(dimension), 400
    hessians = rng.normal(size=(count, dimension, dimension)) * rng.lognormal(-1, 1.5, (count, 1, 1))
    hessians += hessians.transpose(0, 2, 1)
    hessians -= np.maximum(np.linalg.eigvalsh(hessians)[:, :1, None] + 0.05, 0) * np.eye(dimension)
    slopes = rng.normal(size=(count, dimension))
    hessians[:100] *= np.eye(dimension)  # the first step from the origin then lands on a stationary point
    hessians[:100, 0, 0], slopes[:100] = 0, np.eye(dimension)[0]
    model = rb.Model(
        {"u": normal(np.zeros(dimension), 1)}, lambda x, d: 3 - d["a"] @ x["u"] + x["u"] @ d["H"] @ x["u"] / 2
    )
    results = rb.sweep(rb.form, model, {"a": slopes, "H": hessians})
    assert results.converged.all()
    for u, a, hessian in zip(np.asarray(results.u), slopes, hessians, strict=True):
        gradient = hessian @ u - a
        multiplier = np.linalg.norm(u) / np.linalg.norm(gradient)
        assert abs(3 - a @ u + u @ hessian @ u / 2) * multiplier < 1e-7
        np.testing.assert_allclose(u, -multiplier * gradient, atol=1e-6)
        across = np.eye(dimension) - np.outer(u, u) / (u @ u)
        assert np.linalg.eigvalsh(across @ (np.eye(dimension) + multiplier * hessian) @ across)[0] > -1e-5


@pytest.mark.slow
def test_many_inputs_with_one_hidden_direction_of_descent():
    model = rb.Model(
        {"u": normal(np.zeros(2000), 1)},
        lambda x: 3 - x["u"][0] - x["u"][1] ** 2 / 2 + 0.01 * jnp.sum(x["u"][2:] ** 2),
    )
    assert rb.form(model).beta == approx(np.sqrt(5), abs=1e-8)


def test_a_start_selects_its_own_local_minimum():
    np.testing.assert_allclose(rb.form(PARABOLA, u0=[3, 1]).u, [2.9158, 1.0355], atol=1e-4)


def test_bounded_inputs_that_cannot_fail_raise():
    model = positional(lambda r, s: r - s, rb.Uniform(lower=2, upper=3), rb.Uniform(lower=0, upper=1))
    with pytest.raises(rb.ConvergenceError, match="no design point") as caught:
        rb.form(model)
    assert np.isnan(pickle.loads(pickle.dumps(caught.value)).result.beta)


def test_the_step_limit_is_not_convergence():
    assert rb.form(FRAME, max_iter=2, throw=False).status == "max_iter"


def test_unused_inputs_and_constants():
    inputs = {"unused": lognormal(1, 1), "t": normal(0.156, 0.003666), "k": 2, "d": normal(0.063, 0.0276486)}
    result = rb.form(rb.Model(inputs, lambda x: x["t"] - x["d"]))
    assert result.beta == approx(0.093 / np.hypot(0.003666, 0.0276486))
    assert list(result.x) == list(inputs) and result.x["k"] == 2
    assert result.importance["unused"] == result.importance["k"] == result.u[0] == 0


def test_a_failing_median_gives_a_negative_index():
    result = rb.form(positional(lambda x: x - 0.8, rb.Uniform(lower=0, upper=1)))
    assert (result.pf, result.beta) == approx((0.8, stats.norm.ppf(0.2)))


def test_cov_of_a_negative_mean():
    model = positional(lambda r, s: r - 2 - s, normal(1.47, 0.147), rb.Gumbel(mean=-1, cov=0.1))
    assert rb.form(model).beta == approx(2.50098, abs=1e-5)


def test_importance_under_correlation_ignores_the_order_of_inputs():
    inputs = {"a": normal(9, 1), "b": normal(2, 2), "c": normal(0, 1)}
    for ordered in (inputs, _swapped(inputs)):
        model = rb.Model(ordered, lambda x: x["a"] - x["b"], correlation={("a", "b"): 0.5, ("b", "c"): 0.4})
        assert rb.form(model).importance == approx({"a": 0.2, "b": 0.8, "c": 0})


@pytest.mark.slow
def test_inputs_that_need_iteration_or_scipy():
    gamma, rice = stats.gamma(16, scale=0.5), stats.rice(1.5)
    model = positional(lambda r, s: r - s, rb.Gamma(mean=8, std=2), rb.from_scipy(rice))
    distance = lambda x: np.hypot(stats.norm.ppf(gamma.cdf(x)), stats.norm.ppf(rice.cdf(x)))
    assert rb.form(model).beta == approx(optimize.minimize_scalar(distance, bounds=(2, 7)).fun, abs=1e-8)


def test_limit_states_with_only_one_mode_of_differentiation():
    def cube_root(y):
        return jax.lax.while_loop(
            lambda r: jnp.abs(r**3 - y) > 1e-13, lambda r: r - (r**3 - y) / (3 * r**2), 1.3
        )

    @jax.custom_vjp
    def square(y):
        return y * y

    square.defvjp(lambda y: (square(y), y), lambda y, cotangent: (2 * y * cotangent,))
    assert rb.form(standard(lambda a, b: cube_root(4 - a - b) - 1)).beta == approx(3 / np.sqrt(2))
    assert rb.form(standard(lambda a, b: 3 - a - square(b))).beta == approx(np.sqrt(2.75))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "newton"}, "'auto'"),
        ({"u0": [1]}, r"shape \(6,\)"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 0.5}, "whole"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rb.ModelError, match=message):
        rb.form(FRAME, **options)
