"""Fits the leaves of a structure to weighted rows."""

from collections.abc import Iterator

import numpy as np

from jspn.columns.training_data import TrainingData
from jspn.leaves.base import Family
from jspn.settings import require_not_negative


class LeafFitter:
    def __init__(self, data: TrainingData, smoothing: float) -> None:
        require_not_negative(smoothing=smoothing)
        self.data, self.smoothing, self.size = data, smoothing, data.table_sizes

    def independent_tables(
        self, x: np.ndarray, weight: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each size of table among ``columns``, whose cells are ``x``: those columns, and their log-tables."""
        sizes = self.size[columns]
        for size in set(sizes.tolist()) - {0}:
            yield columns[sizes == size], self._normalized(_counts(x[:, sizes == size], weight, size))

    def log_tables(self, cells: np.ndarray, cases: np.ndarray, column: int) -> np.ndarray:
        """A normalised table for each of ``cases``, which weight the rows: (cases, values)."""
        observed = ~np.isnan(cells)
        values, size = cells[observed].astype(int), self.size[column]
        return self._normalized(np.stack([np.bincount(values, case[observed], size) for case in np.atleast_2d(cases)]))

    def _normalized(self, counts: np.ndarray) -> np.ndarray:
        counts = counts.astype(float) + self.smoothing
        counts[~counts.any(1)] = 1
        with np.errstate(divide="ignore"):
            return np.log(counts / counts.sum(1, keepdims=True))

    def estimate(self, cells: np.ndarray, weight: np.ndarray, column: int) -> Family:
        family = self.data.families[column]
        assert family is not None
        # Where a slice saw nothing of the column, the whole column stands in; failing that, a guess.
        for values, weights in [
            (cells, weight),
            (self.data.x[:, column], self.data.weight),
            (np.array([0.5, 1.0]), np.ones(2)),
        ]:
            if (observed := ~np.isnan(values) & (weights > 0)).any():
                break
        return family.estimate(column, values[observed].astype(float), weights[observed], self.data.variables[column])


def _counts(cells: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """The weight of each value in each column: (columns, values)."""
    if size == 2:
        return np.stack([weight @ (cells == 0), weight @ (cells == 1)], axis=1)
    row, column = np.nonzero(~np.isnan(cells))
    flat = column * size + cells[row, column].astype(int)
    return np.bincount(flat, weight[row], cells.shape[1] * size).reshape(-1, size).astype(float)
