"""The standard shapes of a plan, and the padding of arrays to a shape."""

from typing import NamedTuple

import numpy as np

from jspn.graph.ragged import ranks

NO_VALUE = -1  # padding among nodes and groups, which nothing reads


class Room(NamedTuple):
    """The least size of each part of a plan. By default, nothing is padded."""

    variables: int = 0
    leaves: int = 0
    weights: int = 0
    groups: int = 0  # for each way to evaluate leaves
    features: int = 0
    steps: int = 0
    sums: int = 0  # in a step, as are the terms, and the readers of the sums
    terms: int = 0


STANDARD = Room(variables=8, leaves=32, weights=128, groups=16, features=32, steps=8, sums=8, terms=16)


def padded(array: np.ndarray, shape: int | tuple[int, ...], fill: float) -> np.ndarray:
    """``array``, filled up at its ends to at least ``shape``."""
    missing = np.maximum(np.subtract(shape, array.shape), 0)
    return np.pad(array, [(0, count) for count in missing], constant_values=fill) if missing.any() else array


def in_rows(row: np.ndarray, values: np.ndarray, shape: tuple[int, int], fill: int) -> np.ndarray:
    """Each of ``values`` in its ``row``, as an array of at least ``shape``. Further axes are kept."""
    column = ranks(row)
    height, width = max(shape[0], row.max(initial=-1) + 1), max(shape[1], column.max(initial=-1) + 1)
    table = np.full((height, width, *values.shape[1:]), fill, np.int32)
    table[row, column] = values
    return table
