"""Rows with weights."""

from typing import Any, NamedTuple


class Batch(NamedTuple):
    """Rows with a weight each. A weight of 3 counts a row three times; 0 makes it padding.

    Attributes:
        x: The rows, of shape (rows, variables). NaN is a missing cell.
        weight: Of shape (rows,). ``None`` gives every row the weight 1.

    >>> weighted = jspn.objective(circuit, params, jspn.Batch([[0, 1], [1, 1]], [2, 1]))
    >>> bool(np.isclose(weighted, jspn.objective(circuit, params, [[0, 1], [0, 1], [1, 1]])))
    True
    """

    x: Any
    weight: Any = None


def as_batch(rows: Any) -> Batch:
    return rows if isinstance(rows, Batch) else Batch(rows)


class Centred(NamedTuple):
    """Rows whose columns have had their offsets subtracted, which `fit` does in float64."""

    x: Any
