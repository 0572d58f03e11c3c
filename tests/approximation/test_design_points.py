import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbdo_jax as rb
from helpers import approx, quick_jit
from problems import PLATE, ROOT_2, normal, one_of

CASES = {
    "parabola": (lambda a, b: 5 - b - (a - 0.1) ** 2 / 2, [2.9057, 3.0943]),
    "plane": (lambda a, b: 3 - a, [3]),
    "four symmetric points": (lambda a, b: 12.5 - jnp.abs(a * b), [5] * 4),
    "four-branch": (
        lambda a, b: jnp.minimum(
            3 + 0.1 * (a - b) ** 2 - jnp.abs(a + b) / ROOT_2, 7 / ROOT_2 - jnp.abs(a - b)
        ),
        [3, 3, 3.5, 3.5],
    ),
    "a far point that does not matter": (lambda a, b: jnp.minimum(2 - a, 9 + a), [2]),
    "a steep branch behind a gentle one": (
        lambda a, b: jnp.minimum(0.1 * (4 - a), 3.8 - 0.8 * a - 0.6 * b),
        [3.8, 4],
    ),
    "an island": (lambda a, b: jnp.minimum(5 - a, (a + 1.8) ** 2 + (b - 2.4) ** 2 - 0.25), [2.5, 5]),
    "origin fails": (lambda a, b: (a - 0.5) ** 2 - 4, [-1.5, -2.5]),
}
FAILING = [lambda a, b: 1 + a**2, lambda a, b: jnp.minimum(5 - a, jnp.maximum(2 + a, 2 + b))]
MODEL = one_of([g for g, _ in CASES.values()] + FAILING + [lambda a, b: 9 - a**2 - b**2])


@pytest.mark.parametrize("name", CASES)
def test_all_points_once_and_nearest_first(name):
    index, (g, expected) = list(CASES).index(name), CASES[name]
    points = rb.design_points(MODEL, index)
    np.testing.assert_allclose(points.beta, expected, atol=1e-4)
    assert len(points) == points.n_points and not points.truncated
    assert len({tuple(np.round(np.array(point.u), 3)) for point in points}) == len(expected)
    np.testing.assert_allclose(g(*np.array(points.u).T), 0, atol=1e-7)
    assert rb.form(MODEL, index, search="tunneling").beta == approx(expected[0], abs=1e-4)


@pytest.mark.slow
def test_tunneling_leaves_a_farther_point_that_holds_a_local_search():
    assert rb.form(MODEL, 0, u0=[3, 1]).beta == approx(3.0943, abs=1e-4)
    assert rb.form(MODEL, 0, u0=[3, 1], search="tunneling").beta == approx(2.9057, abs=1e-4)


def test_no_point_is_reported_and_a_nearer_corner_is_found():
    assert rb.design_points(MODEL, len(CASES), throw=False).status == "no_design_point"
    points = rb.design_points(MODEL, len(CASES) + 1)
    np.testing.assert_allclose(points.u, [[-2, -2], [5, 0]], atol=1e-6)
    assert points.on_kink.tolist() == [True, False]


def test_a_ring_has_more_points_than_fit():
    points = rb.design_points(MODEL, len(CASES) + 2)
    assert points.truncated and len(points) == 16


def test_both_ends_of_every_axis_in_ten_dimensions():
    model = rb.Model({"u": normal(np.zeros(10), 1)}, lambda x: 3 - jnp.abs(x["u"]).max())
    u = np.array(rb.design_points(model, max_points=30).u)
    assert sorted(map(tuple, np.round(u) + 0)) == sorted(
        map(tuple, np.vstack([3 * np.eye(10), -3 * np.eye(10)]))
    )


@pytest.mark.slow
def test_both_branches_of_a_ply():
    np.testing.assert_allclose(rb.design_points(PLATE.mode(1)).beta[:2], [5.6572, 5.6631], atol=1e-4)


def test_under_jit_vmap_and_grad_the_rows_are_padded():
    model = rb.Model({"x": normal(1, 1)}, lambda x, d: d**2 - x["x"] ** 2)
    betas = lambda d: (rb.design_points(model, d, max_points=3).beta,) * 2
    slopes, values = quick_jit(jax.vmap(jax.jacrev(betas, has_aux=True)))(np.array([3.0, 4.0]))
    np.testing.assert_allclose(values, [[2, 4, np.nan], [3, 5, np.nan]])
    np.testing.assert_allclose(slopes[:, :2], 1)
