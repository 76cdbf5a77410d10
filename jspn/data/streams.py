"""Regroups a stream of rows, so that only a chunk needs to be in memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import jax
import numpy as np

from jspn.data.evidence import Evidence, joined


def regroup(parts: Iterable[Evidence], size: Callable[[Evidence], int]) -> Iterator[Evidence]:
    """The same rows in chunks. Each has the ``size`` that its parts ask for, but the last may be shorter."""
    held: list[Evidence] = []
    for part in parts:
        wanted = size(part)
        if held and size(held[0]) != wanted:
            yield joined(held)
            held = []
        start, count = 0, sum(each.num_rows for each in held)
        while start < part.num_rows:
            held.append(part.rows(slice(start, start + wanted - count)))
            start, count = start + held[-1].num_rows, count + held[-1].num_rows
            if count == wanted:
                yield joined(held)
                held, count = [], 0
    if held:
        yield joined(held)


def merge_repeats(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct row once, with the sum of its weights."""
    first, weight = _distinct_rows([x], weight)
    return x[first], weight


def without_repeats(evidence: Evidence) -> Evidence:
    """As `merge_repeats`, for concrete evidence."""
    arrays = jax.tree.leaves(replace(evidence, weight=np.zeros((evidence.num_rows, 0))))
    first, weight = _distinct_rows(arrays, np.asarray(evidence.weight))
    return replace(evidence.rows(first), weight=weight)


def _distinct_rows(arrays: list[np.ndarray], weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the weight of all rows of that kind."""
    parts = [np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8) for array in arrays if array.size]
    rows = parts[0] if len(parts) == 1 else np.hstack(parts)
    _, first, inverse = np.unique(rows.view(np.dtype((np.void, rows.shape[1]))).ravel(), True, True)
    return first, np.bincount(inverse, weight)
