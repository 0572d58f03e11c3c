import itertools

import numpy as np
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

from rbdo_kernels.arrays.dominance import dominated_volume, non_dominated, open_zones

# Small whole numbers make ties and equal rows common.
lattice_points = arrays(float, st.tuples(st.integers(1, 12), st.integers(2, 5)), elements=st.integers(0, 3))


def _cells(size):
    return np.array(list(itertools.product(range(4), repeat=size)))


@given(lattice_points)
def test_the_volume_is_the_number_of_dominated_cells(points):
    covered = (points[:, None] <= _cells(points.shape[1])).all(axis=2).any(axis=0)
    assert dominated_volume(points, np.full(points.shape[1], 4.0)) == covered.sum()


@given(lattice_points)
def test_the_zones_are_exactly_what_no_point_dominates(points):
    centres = _cells(points.shape[1]) + 0.5
    corners = open_zones(points, np.full(points.shape[1], 4.0)).corners
    in_a_zone = (centres < corners[:, None]).all(axis=2).any(axis=0)
    np.testing.assert_array_equal(in_a_zone, ~(points[:, None] <= centres).all(axis=2).any(axis=0))


@given(lattice_points)
def test_the_non_dominated_rows_are_distinct_and_cover_the_rest(points):
    front = points[non_dominated(points, np.ones(len(points), bool))]
    assert (front[:, None] <= points).all(axis=2).any(axis=0).all()
    assert (front[:, None] <= front).all(axis=2).sum() == len(front)
