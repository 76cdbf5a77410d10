"""Fits the leaves of a structure to weighted rows."""

import numpy as np

from jspn.model.draft import Draft, log
from jspn.structure.training_data import TrainingData


class LeafFitter:
    def __init__(self, data: TrainingData, draft: Draft, smoothing: float) -> None:
        self.data, self.draft, self.smoothing = data, draft, smoothing
        self.size = np.array(
            [0 if family else variable.size for variable, family in zip(data.variables, data.families, strict=True)]
        )

    def fit(self, x: np.ndarray, weight: np.ndarray, columns: np.ndarray) -> list[int]:
        """A leaf for each of ``columns``, whose cells are the columns of ``x``."""
        nodes: list[int] = []
        sizes = self.size[columns]
        for size in set(sizes.tolist()) - {0}:
            cells = x[:, sizes == size]
            row, column = np.nonzero(~np.isnan(cells))
            counts = (
                np.bincount(column * size + cells[row, column].astype(int), weight[row], cells.shape[1] * size)
                if size > 2
                else np.stack([weight @ (cells == value) for value in range(size)], axis=1)
            )
            counts = counts.reshape(-1, size) + self.smoothing
            counts[~counts.any(1)] = 1
            nodes += self.draft.tables(columns[sizes == size], log(counts / counts.sum(1, keepdims=True))).tolist()
        return nodes + [
            self.parametric(x[:, index], weight, int(columns[index])) for index in np.flatnonzero(sizes == 0)
        ]

    def parametric(self, cells: np.ndarray, weight: np.ndarray, column: int) -> int:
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
        return self.draft.leaf(
            family.estimate(column, values[observed].astype(float), weights[observed], self.data.variables[column])
        )
