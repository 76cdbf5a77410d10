"""Fits the leaves of a structure to weighted rows."""

from collections.abc import Iterator

import numpy as np

from jspn.columns.kernel_smoothing import KernelSmoother, marginal_of
from jspn.columns.training_data import TrainingData
from jspn.leaves.base import Family
from jspn.model.builder import Builder
from jspn.settings import require_not_negative

BANDWIDTH = 0.6


class LeafFitter:
    """``smoothing`` is added to each count. In a table with adaptive columns, it is what a leaf gets in all, shared
    as its column is: so few rows reach a leaf there, and values are so many, that even shares would drown them."""

    def __init__(self, data: TrainingData, smoothing: float, bandwidth: float = BANDWIDTH) -> None:
        require_not_negative(smoothing=smoothing)
        self.data, self.smoothing, self.bandwidth, self.size = data, smoothing, bandwidth, data.table_sizes
        self.marginals = marginals_of(data) if data.is_mixed else {}
        self.smoothers = {
            column: KernelSmoother.of(self.marginals[column]) for column in np.flatnonzero(data.has_codebook).tolist()
        }

    def add_leaves(self, builder: Builder, x: np.ndarray, weight: np.ndarray, columns: np.ndarray) -> list[int]:
        """Adds a leaf for each of ``columns``, whose cells are the columns of ``x``."""
        nodes: list[int] = []
        if self.marginals:
            for index in np.flatnonzero(self.size[columns]):
                column = int(columns[index])
                nodes.append(builder.counted_table(column, self.counts(x[:, index], weight, column), self.smoothed))
        else:
            for variables, log_tables in self.independent_tables(x, weight, columns):
                if len(variables) == 1:  # which is several times faster to add on its own
                    nodes.append(builder.table(variables[0], log_tables[0]))
                else:
                    nodes += builder.tables(variables, log_tables).tolist()
        for index in np.flatnonzero(self.size[columns] == 0):
            nodes.append(builder.leaf(self.estimate(x[:, index], weight, int(columns[index]))))
        return nodes

    def independent_tables(
        self, x: np.ndarray, weight: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In groups of one size, the tables among ``columns``, whose cells are ``x``: their columns, and their logs.

        This is for data without adaptive columns, in which all tables are smoothed alike.
        """
        sizes = self.size[columns]
        for size in set(sizes.tolist()) - {0}:
            yield columns[sizes == size], _normalized(_counts(x[:, sizes == size], weight, size) + self.smoothing)

    def log_tables(self, cells: np.ndarray, cases: np.ndarray, column: int) -> np.ndarray:
        """A normalised table for each of ``cases``, which weight the rows: (cases, values)."""
        return self.smoothed(
            np.array([self.counts(cells, case, column) for case in np.atleast_2d(cases)], float), column
        )

    def counts(self, cells: np.ndarray, weight: np.ndarray, column: int) -> np.ndarray:
        observed = ~np.isnan(cells)
        return np.bincount(cells[observed].astype(int), weight[observed], self.size[column])

    def smoothed(self, counts: np.ndarray, column: int) -> np.ndarray:
        """Normalised log-tables, from counts of the shape (tables, values)."""
        if column in self.smoothers:
            counts = self.smoothers[column].smoothed(counts, self.bandwidth)
        return _normalized(counts + self.smoothing * (self.marginals[column] if self.marginals else 1))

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


def marginals_of(data: TrainingData) -> dict[int, np.ndarray]:
    """Of each column whose leaves are tables."""
    sizes = data.table_sizes
    return {
        column: marginal_of(data.x[:, column], data.weight, sizes[column]) for column in np.flatnonzero(sizes).tolist()
    }


def _normalized(counts: np.ndarray) -> np.ndarray:
    counts[~counts.any(1)] = 1
    with np.errstate(divide="ignore"):
        return np.log(counts / counts.sum(1, keepdims=True))


def _counts(cells: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """The weight of each value in each column: (columns, values)."""
    if size == 2:
        return np.stack([weight @ (cells == 0), weight @ (cells == 1)], axis=1).astype(float)
    row, column = np.nonzero(~np.isnan(cells))
    flat = column * size + cells[row, column].astype(int)
    return np.bincount(flat, weight[row], cells.shape[1] * size).reshape(-1, size).astype(float)
