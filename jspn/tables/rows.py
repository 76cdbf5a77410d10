"""The way in: from anything that counts as rows to numbers in the order of a circuit's variables."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np

from jspn.data.batch import Batch, Rows, RowSource, as_batch
from jspn.data.checks import check_domains, check_shape, row_weights
from jspn.data.schema import Schema
from jspn.data.variables import Variable
from jspn.errors import DataError
from jspn.tables.matching import Unknown, as_numbers


def as_matrix(rows: Rows, variables: Sequence[Variable], unknown: Unknown = "error") -> tuple[Any, bool]:
    """The cells as (rows, variables), and whether they were a single row. Reads no cell of an array."""
    x = as_numbers(as_batch(rows).x, variables, unknown)
    check_shape(x.shape, len(variables))
    return (x[None], True) if x.ndim == 1 else (x, False)


def checked_rows(rows: Rows, schema: Schema, unknown: Unknown = "error") -> tuple[np.ndarray, np.ndarray]:
    """All cells as (rows, variables), and their weights, for work on the host."""
    x = np.asarray(as_matrix(rows, schema.variables, unknown)[0])
    weight = row_weights(as_batch(rows).weight, len(x))
    check_domains(schema, x, weight)
    return x, weight


def is_source(data: Any) -> TypeGuard[Iterable[Rows]]:
    """Whether ``data`` yields batches, rather than being one."""
    if isinstance(data, Batch | str | dict) or hasattr(data, "__array__") or not isinstance(data, Iterable):
        return False
    if isinstance(data, list | tuple):
        return bool(data) and (isinstance(data[0], Batch) or np.ndim(data[0]) == 2)
    return True


def batches_of(data: RowSource, variables: Sequence[Variable]) -> Iterator[Batch]:
    """Each batch that has rows, as a matrix with its weights. Their values are not checked yet."""
    if not is_source(data):
        yield Batch(as_matrix(as_batch(data), variables)[0], as_batch(data).weight)
        return
    if isinstance(data, Iterator):
        raise DataError(
            "every pass reads the batches again, but an iterator or generator can be read only once: "
            "pass a list, or an object whose __iter__ starts afresh"
        )
    for batch in map(as_batch, data):
        if np.shape(batch.x)[:1] != (0,):
            yield Batch(as_matrix(batch, variables)[0], batch.weight)
