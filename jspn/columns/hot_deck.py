"""Fills a mostly empty column for a learner that splits rows, most of whose slices would have no cell of it.

Such a slice would fall back on the whole column, and give a label to groups that never have it. So a small decision
tree is grown on the few cells, and each missing one is drawn from the rows that share its leaf.
"""

import numpy as np

from jspn.columns.discretization import MAX_VALUES, discretize
from jspn.columns.training_data import TrainingData

MAX_DEPTH, MIN_DONORS, MAX_DONORS = 3, 5, 2000  # the last is of those that choose a split
CHANCE = 1e-3  # that a split is found for a column which depends on no other


def with_sparse_columns_filled(data: TrainingData, rng: np.random.Generator) -> TrainingData:
    """A column that depends on none of the fuller ones stays as it is."""
    is_sparse = (
        np.isnan(data.x).T @ data.weight > data.weight.sum() / 2 if np.isnan(data.x).any() else np.zeros(0, bool)
    )
    if is_sparse.all() or not is_sparse.any():
        return data
    x, predictors = data.x.copy(), discretize(data.x[:, ~is_sparse], data.is_nominal[~is_sparse], data.weight)
    for column in np.flatnonzero(is_sparse & ~np.isnan(data.x).all(0)):
        codes = discretize(data.x[:, [column]], data.is_nominal[[column]], data.weight)[:, 0]
        waiting = [(np.arange(len(x)), 0)]
        while waiting:  # a part overwrites what was drawn for the whole
            rows, depth = waiting.pop()
            donors, takers = rows[~np.isnan(codes[rows])], rows[np.isnan(codes[rows])]
            if depth:
                x[takers, column] = rng.choice(
                    x[donors, column], len(takers), p=data.weight[donors] / data.weight[donors].sum()
                )
            some = rng.permutation(donors)[:MAX_DONORS]
            if depth < MAX_DEPTH and (best := _best_predictor(codes[some], predictors[some])) is not None:
                values, counts = np.unique(predictors[donors, best], return_counts=True)
                large = values[(counts >= MIN_DONORS) & ~np.isnan(values)]
                waiting += [(rows[predictors[rows, best] == value], depth + 1) for value in large]
    return data._replace(x=x)


def _best_predictor(target: np.ndarray, predictors: np.ndarray) -> int | None:
    """By the G-test, if any passes it."""
    from scipy.special import chdtrc, xlogy

    rows, columns = np.nonzero(~np.isnan(predictors))
    cell = (columns * MAX_VALUES + predictors[rows, columns].astype(int)) * MAX_VALUES + target[rows].astype(int)
    joint = np.bincount(cell, minlength=predictors.shape[1] * MAX_VALUES**2).reshape(-1, MAX_VALUES, MAX_VALUES)
    first, second, total = joint.sum(2), joint.sum(1), joint.sum((1, 2))
    g = 2 * (
        xlogy(joint, joint).sum((1, 2))
        - xlogy(first, first).sum(1)
        - xlogy(second, second).sum(1)
        + xlogy(total, total)
    )
    freedom = np.maximum(((first > 0).sum(1) - 1) * ((second > 0).sum(1) - 1), 1)
    is_dependent = chdtrc(freedom, np.maximum(g, 0)) < CHANCE / len(g)
    return int(np.where(is_dependent, g - 2 * freedom, -np.inf).argmax()) if is_dependent.any() else None
