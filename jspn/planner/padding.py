"""Pads arrays to a common shape."""

import numpy as np


def padded(array: np.ndarray, shape: int | tuple[int, ...], fill: float) -> np.ndarray:
    """``array``, filled up at its ends to at least ``shape``."""
    missing = np.maximum(np.subtract(shape, array.shape), 0)
    return np.pad(array, [(0, count) for count in missing], constant_values=fill) if missing.any() else array


def in_rows(row: np.ndarray, values: np.ndarray, fill: int, shape: tuple[int, int] = (0, 0)) -> np.ndarray:
    """Each of ``values`` in its ``row``, as an array of at least ``shape``. Further axes are kept."""
    counts = np.bincount(row, minlength=shape[0])
    width = max(shape[1], counts.max(initial=0))
    table = np.full((len(counts), width, *values.shape[1:]), fill, np.int32)
    is_sorted = (row[:-1] <= row[1:]).all()
    table[np.arange(width) < counts[:, None]] = values if is_sorted else values[np.argsort(row, kind="stable")]
    return table
