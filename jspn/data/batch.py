"""Rows with weights."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike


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


# All that counts as rows: (rows, variables), or one row. A DataFrame and a `Table` are array-like too.
Rows: TypeAlias = ArrayLike | Batch
# Rows, or something that yields them a batch at a time, afresh for every pass.
RowSource: TypeAlias = Rows | Iterable[Rows]


def as_batch(rows: RowSource) -> Batch:
    return rows if isinstance(rows, Batch) else Batch(rows)
