"""Cells as a few codes."""

import numpy as np

from jspn.graph.ragged import offsets_of

MAX_BINS, MAX_VALUES = 6, 16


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
    codes, bins = x.copy(), bins or int(np.clip(np.sqrt(weight.sum() / 20), 2, MAX_BINS))
    for index in np.flatnonzero(is_large):
        observed = ~np.isnan(x[:, index])
        values = x[observed, index].astype(int)
        rank = np.argsort(np.argsort(-np.bincount(values, weight[observed]), kind="stable"))
        codes[observed, index] = np.minimum(rank, MAX_VALUES - 1)[values]
    for index in np.flatnonzero(~is_nominal):
        codes[:, index] = equal_bins(x[:, index], weight, bins)
    return codes


def equal_bins(cells: np.ndarray, weight: np.ndarray, bins: int) -> np.ndarray:
    """The bin of each cell, among bins of neighbouring values with about equal weight. NaN stays."""
    observed, codes = ~np.isnan(cells), cells.copy()
    _, inverse = np.unique(cells[observed], return_inverse=True)
    mass = np.bincount(inverse, weight[observed])
    codes[observed] = np.floor(bins * (np.cumsum(mass) - mass / 2) / mass.sum())[inverse]
    return codes


def one_hot(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An indicator for each value up to a column's largest, and how many each column has."""
    sizes = np.nan_to_num(np.fmax.reduce(codes, axis=0)).astype(int) + 1
    column, offsets = np.repeat(np.arange(len(sizes)), sizes), offsets_of(sizes)
    return (np.repeat(codes, sizes, axis=1) == (np.arange(offsets[-1]) - offsets[column]).astype(codes.dtype)).astype(
        np.float32
    ), sizes
