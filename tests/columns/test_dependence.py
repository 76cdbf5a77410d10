"""The codes that columns are tested by, and the groups that the tests give."""

import numpy as np
import pytest
from scipy.sparse import coo_array, csgraph

from jspn.columns.dependence import dependent_pairs, independent_groups
from jspn.columns.discretization import equal_bins


@pytest.mark.parametrize("seed", range(5))
def test_a_cell_is_binned_by_the_middle_of_its_rank(seed):
    rng = np.random.default_rng(seed)
    cells, weight = rng.integers(9, size=(4, 30)).astype(float), rng.exponential(size=30)
    cells[rng.random(cells.shape) < [[0], [0.2], [0.9], [1]]] = np.nan
    expected = np.full(cells.shape, np.nan)
    for column, row in np.argwhere(~np.isnan(cells)):
        own, cell = cells[column], cells[column, row]
        expected[column, row] = 5 * (weight @ (own < cell) + weight @ (own == cell) / 2) // (weight @ ~np.isnan(own))
    np.testing.assert_array_equal(equal_bins(cells, weight, 5), expected)


@pytest.mark.parametrize("seed", range(5))
def test_groups_are_connected_components(seed):
    codes, weight = np.random.default_rng(seed).integers(2, size=(200, 60)).astype(float), np.ones(200)
    i, j, _ = dependent_pairs(codes, weight, 2.4)  # so low that chance joins some
    count, expected = csgraph.connected_components(coo_array((np.ones(len(i)), (i, j)), (60, 60)), directed=False)
    found = independent_groups(codes, weight, 2.4)
    assert 1 < count < 40
    np.testing.assert_array_equal(found[:, None] == found, expected[:, None] == expected)
