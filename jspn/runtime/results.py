"""Puts together a kernel's results for many chunks: the answers for all their rows, or the total over them."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jspn.compiling import compiled

T = TypeVar("T")


def joined_answers(parts: Iterable[T], num_rows: int) -> T:
    """The answers for the first ``num_rows`` rows of the chunks, in NumPy. Only the last chunk has padding."""
    answers: list[np.ndarray] = []
    done = 0
    for part in parts:
        arrays, structure = jax.tree.flatten(part)
        answers = answers or [np.empty((num_rows, *array.shape[1:]), array.dtype) for array in arrays]
        for whole, array in zip(answers, arrays, strict=True):
            whole[done : done + len(array)] = np.asarray(array)[: num_rows - done]
        done += len(arrays[0])
    return jax.tree.unflatten(structure, answers)


def added_on_host(parts: Iterator[T]) -> T:
    """Adds in double precision. NumPy reads a CPU's arrays where they lie, and has nothing to compile."""
    first, total = next(parts), None
    for part in parts:
        total = total or jax.tree.map(lambda leaf: np.array(leaf, float), [first])
        jax.tree.map(lambda whole, own: np.add(whole, np.asarray(own), out=whole), total, [part])
    if total is None:
        return first
    return jax.device_put(jax.tree.map(lambda like, whole: whole.astype(like.dtype), first, total[0]))


def added_in_pairs(parts: Iterator[T]) -> T:
    """Adds on the device: pairs, then pairs of pairs, and so on, so that the rounding error hardly grows."""
    sums: list[tuple[int, T]] = []  # how many parts each has, in falling order
    for part in parts:
        count = 1
        if sums:  # this part is under way, so reading the next overlaps with it; but chunks must not pile up
            jax.block_until_ready(sums[-1][1])
        while sums and sums[-1][0] == count:
            count, part = 2 * count, _add(sums.pop()[1], part, True)
        sums.append((count, part))
    total = sums.pop()[1]
    total = _add(total, total, False)  # adds nothing, so that a second chunk will find this compiled
    for _, earlier in reversed(sums):
        total = _add(total, earlier, True)
    return total


@compiled()
def _add(total: T, part: T, counts: bool) -> T:
    return jax.tree.map(lambda left, right: left + jnp.where(counts, right, 0), total, part)
