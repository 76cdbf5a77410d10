"""Reductions over consecutive segments of the first axis, such as the weights of each node."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.derivatives import safe_log
from jspn.graph.ragged import offsets_of, owners

MIN_STRETCH, MAX_STRETCHES = 2**12, 4  # shorter stretches, or more of them, do not repay their compilation
# A program's indices are valid, and checking them would cost more than using them.
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
MAX_UNROLLED = 4  # XLA reduces so short an axis slowly


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stretch:
    """Segments that are reduced in one way.

    Those of one length are the rows of a matrix. Those of similar lengths are gathered into one.
    Any others are scattered, which takes ten times as long. The indices of that scatter are sorted, but XLA is not
    told so: on a GPU it would then add up each tile of rows in a single warp, whose totals spill to memory.
    """

    owner: AnyArray | None  # (entries,): the segment of each; None if they have one length
    offsets: AnyArray | None  # (segments + 1,), if they are gathered
    count: int = field(metadata={"static": True})
    entries: int = field(metadata={"static": True})
    longest: int = field(metadata={"static": True})

    @staticmethod
    def even(count: int, length: int) -> "Stretch":
        return Stretch(None, None, count, count * length, length)

    @staticmethod
    def scattered(owner: np.ndarray, count: int) -> "Stretch":
        """Segments of any lengths. ``owner`` has the segment of each entry, and rises along its last axis."""
        return Stretch(owner, None, count, owner.shape[-1], 0)

    def max(self, values: Array) -> Array:
        if self.owner is not None and self.offsets is None:
            return jax.ops.segment_max(values, self.owner, self.count)
        matrix = self._matrix(values, -np.inf)
        return (
            reduce(jnp.maximum, jnp.unstack(matrix, axis=1))
            if self.longest <= MAX_UNROLLED and values.ndim == 1
            else matrix.max(1)
        )

    def sum(self, values: Array, start: Array | None = None) -> Array:
        if self.owner is not None and self.offsets is None:
            total = jnp.zeros_like(values, shape=(self.count, *values.shape[1:])) + (0 if start is None else start)
            return total.at[self.owner].add(values, **UNCHECKED)
        matrix = self._matrix(values, 0)
        total = reduce(jnp.add, jnp.unstack(matrix, axis=1)) if self.longest <= MAX_UNROLLED else matrix.sum(1)
        return total if start is None else total + start

    def spread(self, of_segment: Array) -> Array:
        """Each segment's number at all of its entries."""
        if self.owner is None:
            return jnp.repeat(of_segment, self.longest, axis=0)
        return jnp.asarray(of_segment).at[self.owner].get(**UNCHECKED)

    def running_sum(self, values: Array) -> Array:
        """Of (entries, rows), within each segment. Each round doubles the reach, until it spans the longest."""
        if (owner := self.owner) is None:
            return jnp.cumsum(self._matrix(values, 0), 1).reshape(values.shape)

        def is_within(reach: Array) -> Array:
            return (jnp.arange(self.entries, dtype=reach.dtype) >= reach) & (jnp.roll(owner, reach) == owner)

        def add_earlier(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            reach, totals = carry
            return 2 * reach, totals + jnp.where(is_within(reach)[:, None], jnp.roll(totals, reach, 0), 0)

        return jax.lax.while_loop(lambda carry: is_within(carry[0]).any(), add_earlier, (jnp.int32(1), values))[1]

    def logsumexp(self, values: Array) -> Array:
        top = self.max(jax.lax.stop_gradient(values))
        top = jnp.where(top == -jnp.inf, 0, top)
        return top + safe_log(self.sum(jnp.exp(values - self.spread(top))))

    def _matrix(self, values: Array, padding: float) -> Array:
        if self.offsets is None:
            return values.reshape(self.count, self.longest, *values.shape[1:])
        position = self.offsets[:-1, None] + jnp.arange(self.longest, dtype=self.offsets.dtype)[None]
        return jnp.where(position < self.offsets[1:, None], values.at[position].get(mode="clip"), padding)


class Segments(NamedTuple):
    stretches: tuple[Stretch, ...]

    @staticmethod
    def of(lengths: np.ndarray) -> "Segments":
        """Plans the reduction of segments with these positive lengths."""
        if not len(lengths):
            return Segments(())
        offsets, magnitude = offsets_of(lengths), np.ceil(np.log2(lengths))
        bounds = np.concatenate([[0], 1 + np.flatnonzero(np.diff(magnitude)), [len(lengths)]])
        entries = np.diff(offsets[bounds])
        largest = np.argsort(-entries, kind="stable")[:MAX_STRETCHES]
        largest = largest[entries[largest] >= MIN_STRETCH]
        cuts = np.unique([0, *bounds[largest], *bounds[largest + 1], len(lengths)])
        return Segments(tuple(_stretch(part) for part in np.split(lengths, cuts[1:-1])))

    def each(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """Joins ``function(stretch, its part of each vector)`` over the stretches."""
        results, start = [], 0
        for stretch in self.stretches:
            results.append(function(stretch, *(vector[start : start + stretch.entries] for vector in vectors)))
            start += stretch.entries
        return jnp.concatenate(results) if results else vectors[0][:0]

    def spread(self, of_segment: Array) -> Array:
        """Each segment's number at all of its entries."""
        parts = jnp.split(of_segment, np.cumsum([stretch.count for stretch in self.stretches], dtype=int))
        return jnp.concatenate([of_segment[:0], *map(Stretch.spread, self.stretches, parts)])


def _stretch(lengths: np.ndarray) -> Stretch:
    count, entries, longest = len(lengths), int(lengths.sum()), int(lengths.max())
    if count * longest == entries:
        return Stretch.even(count, longest)
    if entries >= MIN_STRETCH and count * longest <= 3 * entries:
        return Stretch(owners(lengths), offsets_of(lengths).astype(np.int32), count, entries, longest)
    return Stretch.scattered(owners(lengths), count)
