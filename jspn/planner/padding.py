"""Pads arrays to a common shape."""

import numpy as np

from jspn.graph.ragged import ranks


def padded(array: np.ndarray, shape: int | tuple[int, ...], fill: float) -> np.ndarray:
    """``array``, filled up at its ends to at least ``shape``."""
    missing = np.maximum(np.subtract(shape, array.shape), 0)
    return np.pad(array, [(0, count) for count in missing], constant_values=fill) if missing.any() else array


def in_rows(row: np.ndarray, values: np.ndarray, fill: int, shape: tuple[int, int] = (0, 0)) -> np.ndarray:
    """Each of ``values`` in its ``row``, as an array of at least ``shape``. Further axes are kept."""
    column = ranks(row)
    height, width = max(shape[0], row.max(initial=-1) + 1), max(shape[1], column.max(initial=-1) + 1)
    table = np.full((height, width, *values.shape[1:]), fill, np.int32)
    table[row, column] = values
    return table
