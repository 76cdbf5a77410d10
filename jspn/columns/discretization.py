"""Cells as a few codes."""

import numpy as np

from jspn.graph.ragged import offsets_of

MAX_BINS, MAX_VALUES = 6, 16
CELLS_AT_ONCE = 2**18


def varies(x: np.ndarray) -> np.ndarray:
    """Whether each column has two different values among its observed cells."""
    return np.fmax.reduce(x, axis=0) > np.fmin.reduce(x, axis=0)


def discretize(x: np.ndarray, is_nominal: np.ndarray, weight: np.ndarray, bins: int | None = None) -> np.ndarray:
    """Replaces numbers by bins of equal weight: a copula, so no scale or outlier matters.

    The rarer values of a large domain become one, which keeps the pairwise tables small.
    """
    is_large = is_nominal & (np.fmax.reduce(x, axis=0) >= MAX_VALUES)
    if is_nominal.all() and not is_large.any():
        return x
    codes, bins = x.copy(), bins or min(max(int(np.sqrt(weight.sum() / 20)), 2), MAX_BINS)
    for index in np.flatnonzero(is_large):
        observed = ~np.isnan(x[:, index])
        values = x[observed, index].astype(int)
        rank = np.argsort(np.argsort(-np.bincount(values, weight[observed]), kind="stable"))
        codes[observed, index] = np.minimum(rank, MAX_VALUES - 1)[values]
    numbers, step = np.flatnonzero(~is_nominal), max(CELLS_AT_ONCE // len(x), 1)
    for columns in (numbers[start : start + step] for start in range(0, len(numbers), step)):
        codes.T[columns] = equal_bins(x.T[columns], weight, bins)
    return codes


def equal_bins(cells: np.ndarray, weight: np.ndarray, bins: int) -> np.ndarray:
    """The bin of each cell of (columns, rows), among ranges of values with about equal weight. NaN stays."""
    order, column = cells.argsort(axis=1), np.arange(len(cells))[:, None]
    ordered = cells[column, order]
    is_missing = np.isnan(ordered)
    below = np.zeros((len(cells), cells.shape[1] + 1))  # the weight before each place in the order
    np.where(is_missing, 0, weight[order]).cumsum(axis=1, out=below[:, 1:])
    is_cut = np.ones(below.shape, bool)  # equal values stay together
    is_cut[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    start = np.maximum.accumulate(below * is_cut, axis=1)[:, :-1]
    end = np.minimum.accumulate(np.where(is_cut, below, np.inf)[:, ::-1], axis=1)[:, -2::-1]
    codes = np.empty_like(cells)
    codes[column, order] = np.floor(bins * (start + end) / np.where(is_missing, np.nan, 2 * below[:, -1:]))
    return codes


def one_hot(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An indicator for each value up to a column's largest, and how many each column has."""
    sizes = np.fmax.reduce(codes, axis=0, initial=0).astype(int) + 1
    offsets = offsets_of(sizes)
    values = (np.arange(offsets[-1]) - offsets[:-1].repeat(sizes)).astype(codes.dtype)
    return (codes.repeat(sizes, axis=1) == values).astype(np.float32), sizes
