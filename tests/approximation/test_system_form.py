import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import rbdo_jax as rb
from helpers import approx, finite_difference, quick_jit
from problems import PLATE, ROOT_2, normal, one_of, standard

sf = stats.norm.sf


def both(a, b, rho):
    given = lambda z: stats.norm.pdf(z) * sf((b - rho * z) / np.sqrt(1 - rho**2))
    return integrate.quad(given, a, a + 12, epsabs=0, epsrel=1e-12)[0]


@pytest.mark.slow
def test_the_plate_of_the_paper():
    result = rb.system_form(PLATE, combine="ditlevsen", search="tunneling")
    np.testing.assert_allclose(
        [mode.beta for mode in result.modes.values()], [4.4045, 5.6572, 4.0702, 4.2979], atol=1e-4
    )
    assert result.beta == approx(3.965, abs=1e-3) and result.pf == result.pf_upper


def _three(a, b, c, shift=0):
    return {"a": 3 + shift - a, "b": 2.5 - (a + b) / ROOT_2, "c": 2.8 - c}


@pytest.mark.slow
def test_a_series_system_its_bounds_and_its_gradient_in_a_sweep():
    model = rb.Model({"u": normal(np.zeros(3), 1)}, lambda x, d: _three(*x["u"], d))
    exact = lambda d: 1 - (1 - sf(3 + d) - sf(2.5) + both(3 + d, 2.5, 1 / ROOT_2)) * (1 - sf(2.8))

    def analysis(model, design):
        result = rb.system_form(model, design)
        return result.pf, result

    slopes, results = rb.sweep(jax.grad(analysis, argnums=1, has_aux=True), model, np.array([0.0, np.nan]))
    result, pairs = results[0], (both(3, 2.5, 1 / ROOT_2), sf(3) * sf(2.8), sf(2.5) * sf(2.8))
    total = sf(3) + sf(2.5) + sf(2.8)
    assert result.pf == approx(exact(0), rel=1e-3) and list(result.modes) == ["a", "b", "c"]
    assert (result.pf_lower, result.pf_upper) == approx(
        (total - sum(pairs), total - pairs[0] - pairs[2]), rel=1e-7
    )
    assert slopes[0] == approx(finite_difference(exact, 0.0), rel=2e-3)
    assert results.status[1] == "invalid_model" and np.isnan(slopes[1])


def test_cut_sets_that_share_a_mode_or_cannot_happen():
    cuts = [["a", "c"], ["b", "c"], ["a", "b", "c"], ["a", "opposite"]]
    result = rb.system_form(standard(lambda a, b, c: _three(a, b, c) | {"opposite": 1 + a}, 3, system=cuts))
    assert result.pf == approx(sf(2.8) * (sf(3) + sf(2.5) - both(3, 2.5, 1 / ROOT_2)), rel=1e-3)
    assert (result.pf_lower, result.pf_upper) == approx(
        (sf(2.8) * sf(2.5), sf(2.8) * (sf(3) + sf(2.5))), rel=1e-3
    )


PARALLEL = {
    "one mode implies the other": (lambda a, b: (3 - a, 2 * (1 - a)), sf(3)),
    "equal modes": (lambda a, b: (3 - a, 3 - a), sf(3)),
    "a band": (lambda a, b: (3 - a, a - 3.5), sf(3) - sf(3.5)),
    "a narrow wedge": (
        lambda a, b: (2 - 0.3 * a - 0.91**0.5 * b, 2 - 0.3 * a + 0.91**0.5 * b),
        both(2, 2, -0.82),
    ),
    "origin fails": (
        lambda a, b: (stats.norm.cdf(-1) - jax.scipy.stats.norm.cdf(a), -0.5 - b),
        sf(-1) * sf(-0.5),
    ),
    "an inactive mode": (lambda a, b: (3 - a, -1 - b), sf(3) * sf(-1)),
    "never together": (lambda a, b: (3 - a, 1 + a), None),
}
_ANY_PARALLEL = one_of([g for g, _ in PARALLEL.values()], system="parallel")


@pytest.mark.parametrize("name", PARALLEL)
def test_parallel_closed_forms(name):
    result = rb.system_form(_ANY_PARALLEL, list(PARALLEL).index(name), throw=False)
    if PARALLEL[name][1] is None:
        assert result.status == "no_design_point" and np.isnan(result.pf)
    else:
        assert result.pf == approx(PARALLEL[name][1], rel=1e-3, abs=0)


@pytest.mark.slow
def test_a_parallel_system_is_linearised_at_its_joint_point():
    def modes(u, d):
        return jnp.array(
            [d[0] - u[0] + d[1] * u[1] ** 2 + 0.1 * (u[2] - 1) ** 2, 2.5 - u[1] - 0.05 * u[0] * u[2]]
        )

    def expected(d):
        jacobian = lambda u: np.array(
            [[-1, 2 * d[1] * u[1], 0.2 * (u[2] - 1)], [-0.05 * u[2], -1, -0.05 * u[0]]]
        )
        conditions = lambda z: [*(z[:3] + z[3:] @ jacobian(z)), *np.array(modes(z, d))]
        u = optimize.root(conditions, [3, 2, 0, 3, 3], tol=1e-13).x[:3]
        normals = -jacobian(u) / np.linalg.norm(jacobian(u), axis=1, keepdims=True)
        return both(*(normals @ u), normals[0] @ normals[1])

    model = rb.Model({"u": normal(np.zeros(3), 1)}, lambda x, d: modes(x["u"], d), system="parallel")
    point = np.array([2.0, 0.1])
    pf, slopes = quick_jit(jax.value_and_grad(lambda d: rb.system_form(model, d).pf))(point)
    np.testing.assert_allclose(
        [pf, *slopes], [expected(point), *finite_difference(expected, point)], rtol=1e-3
    )


def test_a_mode_that_fails_is_named():
    with pytest.raises(rb.ConvergenceError, match="mode 'never'"):
        rb.system_form(standard(lambda a, b: {"often": 1 - a, "never": 1 + b**2}))


def test_bad_arguments():
    with pytest.raises(rb.ModelError, match="system_form or monte_carlo"):
        rb.form(PLATE)
    with pytest.raises(rb.ModelError, match="for series systems"):
        rb.system_form(_ANY_PARALLEL, 0, combine="ditlevsen")
    with pytest.raises(rb.ModelError, match="at most 200"):
        rb.system_form(standard(lambda a, b: a + np.arange(201)))


@pytest.mark.slow
def test_fifty_named_modes_some_of_them_equal():
    def modes(a, b, c):
        return {f"m{i}": (1 + i) * (7 + i // 6 * 0.1 - (a, b, c)[i % 3]) for i in range(50)}

    assert rb.system_form(standard(modes, 3)).pf == approx(3 * sf(7), rel=1e-3, abs=0)
