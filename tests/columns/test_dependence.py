"""Dependence between columns."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jspn.columns.dependence import g_statistics, maximum_spanning_tree
from tests.oracles import assert_close


@pytest.mark.parametrize(("size", "missing"), [(2, 0), (3, 0.2)])
def test_the_g_statistic_is_scipys(size, missing):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((300, 4)) < missing, np.nan, (rng.random((300, 4)) + rng.random((300, 1))) * size // 2)
    g, _ = g_statistics(x, np.ones(300))
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        assert_close(g[i, j], stats.chi2_contingency(pd.crosstab(x[:, i], x[:, j]), False, "log-likelihood").statistic)


def test_the_spanning_tree_is_maximal():
    from scipy.sparse.csgraph import minimum_spanning_tree

    score = np.random.default_rng(0).random((12, 12))
    order, parent = maximum_spanning_tree(score + score.T)
    assert_close((score + score.T)[order[1:], parent[order[1:]]].sum(), -minimum_spanning_tree(-score - score.T).sum())
