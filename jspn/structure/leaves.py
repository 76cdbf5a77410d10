"""Fits the leaves of a structure to weighted rows."""

import numpy as np

from jspn.learning.settings import require_not_negative
from jspn.leaves.base import Family
from jspn.model.draft import Draft, log
from jspn.structure.training_data import TrainingData


class LeafFitter:
    def __init__(self, data: TrainingData, draft: Draft, smoothing: float) -> None:
        require_not_negative(smoothing=smoothing)
        self.data, self.draft, self.smoothing = data, draft, smoothing
        self.size = np.array(
            [0 if family else variable.size for variable, family in zip(data.variables, data.families, strict=True)]
        )

    def fit(self, x: np.ndarray, weight: np.ndarray, columns: np.ndarray) -> list[int]:
        """A leaf for each of ``columns``, whose cells are the columns of ``x``."""
        nodes: list[int] = []
        sizes = self.size[columns]
        for size in set(sizes.tolist()) - {0}:
            tables = self._normalized(_counts(x[:, sizes == size], weight, size))
            nodes += self.draft.tables(columns[sizes == size], tables).tolist()
        return nodes + [
            self.parametric(x[:, index], weight, int(columns[index])) for index in np.flatnonzero(sizes == 0)
        ]

    def log_tables(self, cells: np.ndarray, cases: np.ndarray, column: int) -> np.ndarray:
        """A normalised table for each of ``cases``, which weight the rows: (cases, values)."""
        observed = ~np.isnan(cells)
        values, size = cells[observed].astype(int), self.size[column]
        return self._normalized(np.stack([np.bincount(values, case[observed], size) for case in np.atleast_2d(cases)]))

    def _normalized(self, counts: np.ndarray) -> np.ndarray:
        counts = counts.astype(float) + self.smoothing
        counts[~counts.any(1)] = 1
        return log(counts / counts.sum(1, keepdims=True))

    def parametric(self, cells: np.ndarray, weight: np.ndarray, column: int) -> int:
        return self.draft.leaf(self.estimate(cells, weight, column))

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
