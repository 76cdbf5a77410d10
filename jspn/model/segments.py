"""Reductions over the consecutive segments of a vector, such as the weights of each node."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.derivatives import safe_log
from jspn.graph.ragged import offsets_of, owners

MIN_STRETCH, MAX_STRETCHES = 2**12, 4  # shorter stretches, or more of them, do not repay their compilation
MAX_UNROLLED = 4  # XLA reduces so short an axis slowly


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stretch:
    """Segments that are reduced in one way.

    Those of one length are the rows of a matrix. Those of similar lengths are gathered into one.
    Any others are scattered, which takes ten times as long.
    """

    owner: Any  # (entries,): the segment of each; None if they have one length
    offsets: Any  # (segments + 1,), if they are gathered
    count: int = field(metadata={"static": True})
    entries: int = field(metadata={"static": True})
    longest: int = field(metadata={"static": True})

    def max(self, values: Array) -> Array:
        if self.owner is not None and self.offsets is None:
            return jax.ops.segment_max(values, self.owner, self.count, indices_are_sorted=True)
        matrix = self._matrix(values, -np.inf)
        return reduce(jnp.maximum, jnp.unstack(matrix, axis=1)) if self.longest <= MAX_UNROLLED else matrix.max(1)

    def sum(self, values: Array) -> Array:
        if self.owner is not None and self.offsets is None:
            return jax.ops.segment_sum(values, self.owner, self.count, indices_are_sorted=True)
        matrix = self._matrix(values, 0)
        return reduce(jnp.add, jnp.unstack(matrix, axis=1)) if self.longest <= MAX_UNROLLED else matrix.sum(1)

    def spread(self, of_segment: Array) -> Array:
        """Each segment's number at all of its entries."""
        if self.owner is None:
            return jnp.broadcast_to(of_segment[:, None], (self.count, self.longest)).ravel()
        return of_segment.at[self.owner].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def logsumexp(self, values: Array) -> Array:
        top = self.max(jax.lax.stop_gradient(values))
        top = jnp.where(top == -jnp.inf, 0, top)
        return top + safe_log(self.sum(jnp.exp(values - self.spread(top))))

    def _matrix(self, values: Array, padding: float) -> Array:
        if self.owner is None:
            return values.reshape(self.count, self.longest)
        position = self.offsets[:-1, None] + jnp.arange(self.longest, dtype=self.offsets.dtype)[None]
        return jnp.where(position < self.offsets[1:, None], values.at[position].get(mode="clip"), padding)


class Segments(NamedTuple):
    stretches: tuple[Stretch, ...]

    @staticmethod
    def of(lengths: np.ndarray) -> "Segments":
        """For segments of these positive lengths."""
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


def scattered(owner: Any, count: int) -> Stretch:
    """Segments of any lengths, whose shapes depend on nothing but their number."""
    return Stretch(owner, None, count, len(owner), 0)


def _stretch(lengths: np.ndarray) -> Stretch:
    count, entries, longest = len(lengths), int(lengths.sum()), int(lengths.max())
    if count * longest == entries:
        return Stretch(None, None, count, entries, longest)
    if entries >= MIN_STRETCH and count * longest <= 3 * entries:
        return Stretch(owners(lengths), offsets_of(lengths).astype(np.int32), count, entries, longest)
    return scattered(owners(lengths), count)
