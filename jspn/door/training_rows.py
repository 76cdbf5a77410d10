"""Training rows for a model with differences. Unlike a query, training passes over a cell that it cannot use."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from jspn.data.batch import Batch, Rows, RowSource, Soft, as_batch
from jspn.door.rows import as_array_or_table, as_numbers, batches_of, is_source
from jspn.tables.table import Table
from jspn.variables.differences import Differences
from jspn.variables.variable import Variable


def without_stranded_cells(data: RowSource, variables: Sequence[Variable]) -> RowSource:
    """The rows, in which a cell whose difference lacks an operand is missing too, with a warning."""
    if not Differences.of(variables).at:
        return data
    return _Batches(data, variables) if is_source(data, variables) else _of_batch(data, variables)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Batches:
    """A source that can be read again, as the one behind it can."""

    source: Iterable[Rows]
    variables: Sequence[Variable]

    def __iter__(self) -> Iterator[Rows]:
        return (_of_batch(batch, self.variables) for batch in batches_of(self.source, self.variables))


def _of_batch(rows: Rows, variables: Sequence[Variable]) -> Rows:
    """An array holds the variables already."""
    x, weight = as_batch(rows)
    if isinstance(x, Soft | dict) or not isinstance(table := as_array_or_table(x), Table):
        return rows
    differences = Differences.of(variables)
    return Batch(differences.evidence(as_numbers(table, differences.columns), may_leave_out=True), weight)
