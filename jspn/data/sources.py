"""Reads arrays, memory maps and sources of batches a piece at a time."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jspn.data.batch import Batch, as_batch
from jspn.data.schema import Schema, check_weight_shape, check_weights
from jspn.errors import DataError


class Piece(NamedTuple):
    x: np.ndarray  # from Schema.encode
    weight: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.x.nbytes + self.weight.nbytes


def is_source(data: Any) -> bool:
    """Whether ``data`` yields batches, rather than being one."""
    if isinstance(data, Batch | str | dict) or hasattr(data, "__array__") or not isinstance(data, Iterable):
        return False
    if isinstance(data, list | tuple):
        return bool(data) and (isinstance(data[0], Batch) or np.ndim(data[0]) == 2)
    return True


def batches(data: Any) -> Iterator[Batch]:
    if not is_source(data):
        return iter([as_batch(data)])
    if isinstance(data, Iterator):
        raise DataError(
            "every pass reads the batches again, but an iterator or generator can be read only once: "
            "pass a list, or an object whose __iter__ starts afresh"
        )
    return map(as_batch, data)


def pieces(schema: Schema, data: Any, max_rows: int, real: Any) -> Iterator[Piece]:
    """Checked rows in order. An error counts rows from the start of ``data``."""
    first_row, total_weight = 0, 0.0
    for batch in batches(data):
        if is_source(data) and np.shape(batch.x)[:1] == (0,):
            continue
        x, _ = schema.matrix(batch.x)
        weights = None if batch.weight is None else np.atleast_1d(batch.weight)
        if weights is not None:
            check_weight_shape(weights, len(x))
        for start in range(0, len(x), max_rows):
            cells = x[start : start + max_rows]
            weight = np.ones(len(cells)) if weights is None else weights[start : start + max_rows].astype(float)
            check_weights(weight, first_row)
            yield Piece(schema.encode(cells, real, weight, first_row), weight)
            first_row, total_weight = first_row + len(cells), total_weight + weight.sum()
    if not total_weight:
        raise DataError("the table is empty: " + ("every row has weight 0" if first_row else "it has no rows"))


def regroup(source: Iterable[Piece], size: int) -> Iterator[Piece]:
    """The same rows in pieces of ``size``; the last may be shorter."""
    held: list[Piece] = []
    count = 0
    for piece in source:
        start = 0
        while start < len(piece.x):
            held.append(Piece(*(array[start : start + size - count] for array in piece)))
            start, count = start + len(held[-1].x), count + len(held[-1].x)
            if count == size:
                yield join(held)
                held, count = [], 0
    if held:
        yield join(held)


def join(parts: list[Piece]) -> Piece:
    return parts[0] if len(parts) == 1 else Piece(*map(np.concatenate, zip(*parts, strict=True)))


def merge_repeats(piece: Piece) -> Piece:
    """Each distinct row once, with the sum of its weights."""
    x = np.ascontiguousarray(piece.x)
    as_bytes = x.view(np.dtype((np.void, x.shape[1] * x.itemsize))).ravel()
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    return Piece(x[first], np.bincount(inverse, piece.weight))
