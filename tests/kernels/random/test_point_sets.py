import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from rbdo_kernels.arrays.order_statistics import order_statistic
from rbdo_kernels.random import point_sets
from rbdo_kernels.random.philox import normal_pair, normal_rows, substream

KEY = np.array([1, 2], np.uint32)
_NAMES = "sobol", "latin_hypercube", "stratified"
_SETS = {name: jax.jit(getattr(point_sets, name), static_argnums=3) for name in _NAMES}


def _points(name, size, key=KEY):
    return np.asarray(_SETS[name](key, jnp.arange(1024), np.int64(size), 3))[:, :size]


def _one_in_each(points, *slices):
    cells = np.floor(points * np.array(slices)[:, None])
    return np.unique(cells, axis=1).shape[1] == np.prod(slices)


def test_scrambled_sobol_points_are_still_a_net():
    points = _points("sobol", 1024)
    assert all(_one_in_each(points[:2], 2**k, 2 ** (10 - k)) for k in range(11))
    reference = stats.qmc.Sobol(3, seed=0).random(1024)
    assert stats.qmc.discrepancy(points.T) < 2 * stats.qmc.discrepancy(reference)


@given(size=st.integers(1, 1024))
def test_a_latin_hypercube_of_any_size_has_one_point_in_each_slice(size):
    assert all(_one_in_each(row[None], size) for row in _points("latin_hypercube", size))


def test_strata_fill_the_finest_grid_that_fits():
    assert _one_in_each(_points("stratified", 1000), 10, 10, 10)
    assert _one_in_each(_points("stratified", 13)[:, :12], 2, 2, 3)


@pytest.mark.parametrize("name", _SETS)
def test_the_points_are_uniform_over_keys(name):
    points = np.concatenate([_points(name, 7, substream(KEY, k)) for k in range(600)], axis=1)
    counts, _ = np.histogramdd(points.T, bins=4, range=[(0, 1)] * 3)
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3


def test_rows_hold_the_same_normals_as_pairs():
    samples = jnp.arange(1000)
    pairs = [normal for pair in range(3) for normal in normal_pair(KEY, samples, pair)]
    np.testing.assert_allclose(normal_rows(KEY, samples, 5), pairs[:5], rtol=1e-14)


_statistic = jax.jit(order_statistic)
_TIED = st.sampled_from([-np.inf, -1, 0, 1e-300, 1, 1 + 1e-15, 7, np.inf])


@given(values=st.lists(_TIED, min_size=9, max_size=9), rank=st.integers(0, 8))
def test_order_statistics_with_ties(values, rank):
    assert _statistic(np.array(values, float), rank) == max(sorted(values)[rank], 0)
