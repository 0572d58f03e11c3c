import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from helpers import approx, finite_difference
from rbdo_kernels.backend.dispatch import throughput_jit
from rbdo_kernels.mvn.bivariate import ditlevsen_bounds, joint_tail
from rbdo_kernels.mvn.union import union_of_half_spaces, union_of_polyhedra

series = throughput_jit(lambda a, b: union_of_half_spaces(a, b, ditlevsen_bounds(a, b)))
polyhedra = throughput_jit(union_of_polyhedra)


def one_factor(loadings, levels, parallel):
    """Unit normals with correlations l_i l_j, and the exact probability by quadrature over the factor."""
    rest, z = np.sqrt(1 - loadings**2), np.linspace(-14, 14, 56001)[:, None]
    u = (loadings * z - levels) / rest
    given = np.exp(special.log_ndtr(u).sum(1)) if parallel else -np.expm1(special.log_ndtr(-u).sum(1))
    exact = integrate.trapezoid(given * stats.norm.pdf(z[:, 0]), z[:, 0])
    return np.column_stack([loadings, np.diag(rest)]), exact


def in_the_plane(angles, levels):
    """A union of convex polygons, which may overlap, integrated exactly along rays."""
    rays = (np.arange(200_000) + 0.5) * 2 * np.pi / 200_000
    cosines = np.cos(rays[:, None, None] - angles)
    reach = np.where(np.isinf(levels), np.where(cosines > 0, -np.inf, np.inf), levels / cosines)
    near = np.where(cosines > 0, reach, 0).max(2).clip(0)
    far = np.where(cosines < 0, reach, np.inf).min(2)
    order = np.argsort(near, 1)
    near, far = np.take_along_axis(near, order, 1), np.take_along_axis(far, order, 1)
    total, covered = 0, np.zeros(len(rays))
    for start, end in zip(near.T, far.T, strict=True):
        start = np.maximum(start, covered)
        total += np.where(end > start, np.exp(-(start**2) / 2) - np.exp(-(end**2) / 2), 0).mean()
        covered = np.where(end > start, end, covered)
    return total


def directions(angles):
    return np.stack([np.cos(angles), np.sin(angles)], -1)


@pytest.mark.parametrize("rho", [-0.999, -0.3, 0.2, 0.9, 0.9999])
def test_bivariate_tails(rho):
    for a, b in [(-1, 0.5), (3, 3), (3, 3.01), (7, 6.5), (-3, 4)]:
        loadings = np.sqrt(abs(rho)) * np.array([1, np.sign(rho)])
        exact = one_factor(loadings, np.array([a, b]), parallel=True)[1]
        found = jax.jit(joint_tail)(float(a), float(b), rho)
        assert found == approx(exact, abs=1e-7 * stats.norm.sf(max(a, b)))


@pytest.mark.parametrize(("rho", "level"), [(0.3, 3.5), (0.8, 7.4), (0.99, 7.2), (0.9999, 3)])
def test_series_of_fifty(rho, level):
    levels = level + np.linspace(0, 0.05, 50)
    normals, exact = one_factor(np.full(50, np.sqrt(rho)), levels, parallel=False)
    pf, error = series(normals, levels)
    assert pf == approx(exact, rel=1e-3, abs=0) and error < 3.3e-4


@pytest.mark.parametrize(("low", "high", "level"), [(0.2, 0.95, 1.5), (0.99, 0.999, 6.5), (0, 0, -0.2)])
def test_parallel_of_fifty(low, high, level):
    levels = level + np.linspace(0, 0.05, 50)
    normals, exact = one_factor(np.linspace(low, high, 50), levels, parallel=True)
    result = polyhedra(normals[None], levels[None])
    assert result.union == approx(exact, rel=1e-3, abs=0) and result.error < 3.3e-4


@pytest.mark.parametrize("seed", range(4))
def test_singular_systems_in_the_plane(seed):
    rng = np.random.default_rng(seed)
    angles, levels = rng.uniform(0, 0.6 * (seed + 1), 50), rng.uniform(0, 0.4, 50) + 6.8 - 2 * seed
    angles[1], levels[1], angles[3] = angles[0], levels[0], angles[2]  # perfectly correlated pairs
    union = in_the_plane(angles[:, None], levels[:, None])
    assert series(directions(angles), levels)[0] == approx(union, rel=1e-3, abs=0)
    cut_set = in_the_plane(angles[None], levels[None])
    assert polyhedra(directions(angles)[None], levels[None]).union == approx(cut_set, rel=1e-3, abs=0)


# The angles and the levels.
_CUT_SETS = np.array([[0.0, 0.9, 0.5], [0.4, 1.3, 0.4]]), np.array([[3.0, 2.8, 2.5], [3.1, 3.0, -np.inf]])
_SERIES = np.array([[0.0], [0.3], [0.5], [2.0]]), np.array([[3.0], [2.9], [3.0], [3.2]])


@pytest.mark.slow
@pytest.mark.parametrize("cut_sets", [False, True])
def test_derivatives_in_levels_and_directions(cut_sets):
    angles, levels = _CUT_SETS if cut_sets else _SERIES

    def ours(p):
        normals, moved = jnp.stack([jnp.cos(angles + p[0]), jnp.sin(angles + p[0])], -1), levels + p[1]
        return polyhedra(normals, moved).union if cut_sets else series(normals[:, 0], moved[:, 0])[0]

    point = np.zeros((2, *angles.shape))
    pf, gradient = throughput_jit(jax.value_and_grad(ours))(point)
    expected = finite_difference(lambda p: in_the_plane(angles + p[0], levels + p[1]), point, 2e-3)
    assert pf == approx(in_the_plane(angles, levels), rel=1e-3)
    np.testing.assert_allclose(gradient, expected, atol=2e-3 * np.abs(expected).max())
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(ours), point)


def test_no_jump_where_levels_are_equal():
    derivative = stats.norm.pdf(1) * np.array([stats.norm.cdf(1), stats.norm.sf(1)]) ** 2
    both = lambda levels: [series(np.eye(3), levels)[0], polyhedra(np.eye(3)[None], levels[None]).union]
    expected = -derivative[:, None] * np.ones(3)
    np.testing.assert_allclose(finite_difference(both, np.ones(3), 1e-4), expected, rtol=0.02)
