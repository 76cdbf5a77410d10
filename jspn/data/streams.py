"""Reads batches a chunk at a time, so that only a chunk needs to be in memory."""

from collections.abc import Iterable, Iterator

import numpy as np
from jax.typing import DTypeLike

from jspn.data.batch import Batch
from jspn.data.checks import check_not_empty, encode_cells, row_weights
from jspn.data.chunk import Chunk
from jspn.data.schema import Schema


def checked_chunks(schema: Schema, batches: Iterable[Batch], max_rows: int, real: DTypeLike) -> Iterator[Chunk]:
    """The rows of these matrices in order. An error counts rows from the start of the first."""
    first_row, total_weight = 0, 0.0
    for x, given in batches:
        weights = None if given is None else np.asarray(given)
        for start in range(0, len(x), max_rows):
            part = slice(start, start + max_rows)
            weight = row_weights(weights, len(x), part, first_row)
            yield Chunk(encode_cells(schema, x[part], real, weight, first_row), weight)
            first_row, total_weight = first_row + len(weight), total_weight + weight.sum()
    check_not_empty(first_row, total_weight)


def regroup(chunks: Iterable[Chunk], size: int) -> Iterator[Chunk]:
    """The same rows in chunks of ``size``; the last may be shorter."""
    held: list[Chunk] = []
    count = 0
    for chunk in chunks:
        start = 0
        while start < len(chunk.x):
            held.append(chunk.rows(slice(start, start + size - count)))
            start, count = start + len(held[-1].x), count + len(held[-1].x)
            if count == size:
                yield join(held)
                held, count = [], 0
    if held:
        yield join(held)


def join(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    return Chunk(np.concatenate([each.x for each in chunks]), np.concatenate([each.weight for each in chunks]))


def merge_repeats(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct row once, with the sum of its weights."""
    x = np.ascontiguousarray(x)
    as_bytes = x.view(np.dtype((np.void, x.shape[1] * x.itemsize))).ravel()
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    return x[first], np.bincount(inverse, weight)
