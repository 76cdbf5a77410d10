"""Rows with weights."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike


class Batch(NamedTuple):
    """Rows with a weight each. A weight of 3 counts a row three times; 0 makes it padding.

    Attributes:
        x: The rows, of shape (rows, variables), or with more leading axes. NaN is a missing cell.
        weight: Of the shape of those axes. ``None`` gives every row the weight 1.

    >>> weighted = jspn.objective(circuit, params, jspn.Batch([[0, 1], [1, 1]], [2, 1]))
    >>> bool(np.isclose(weighted, jspn.objective(circuit, params, [[0, 1], [0, 1], [1, 1]])))
    True
    """

    x: Any
    weight: Any = None


class Soft(NamedTuple):
    """Uncertain evidence, which stands wherever rows or evidence do. Its value is Σₓ f(x) Πᵥ exp L[v, xᵥ].

    Attributes:
        log_likelihoods: L, laid out as `marginals` is: (…, variables, largest domain). −∞ rules
            a value out, and 0 at all values says nothing. NaN or +∞ at a value is an error, and where it is
            traced makes the row's answer NaN. Entries past a variable's domain are not read. A variable
            without a finite domain takes no soft evidence, so its entries must be 0 or NaN.
        cells: Ordinary evidence beside it, as rows with NaN where they say nothing.

    >>> noisy = jspn.Soft(np.log([[0.1, 0.9], [1, 1]]))
    >>> print(f"{jspn.marginals(circuit, params, noisy)[1, 1]:.3f}")
    0.756
    """

    log_likelihoods: Any
    cells: Any = None


# All that counts as rows: (rows, variables), or one row. A DataFrame and a `Table` are array-like too.
Rows: TypeAlias = ArrayLike | Batch | Soft
# Rows, or something that yields them a batch at a time, afresh for every pass.
RowSource: TypeAlias = Rows | Iterable[Rows]


def as_batch(rows: object) -> Batch:
    return rows if isinstance(rows, Batch) else Batch(rows)
