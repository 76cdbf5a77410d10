"""Tables and indicators of variables with many values. A row reads one entry of each, however many there are."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import Index, add_at, contract, take
from jspn.engine.leaves.one_hot import MISSING
from jspn.engine.leaves.slices import Slices
from jspn.engine.tiles import Tile


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lookups:
    variable: Index  # (leaves,), for all leaves of the circuit, as are the next three
    first: Index  # the position of a table's first entry
    length: Index  # of a table; 0 for other leaves
    indicated: Index  # an indicator's value, otherwise −1
    slices: Slices
    by_variable: Slices  # the same leaves, with one variable in each slice
    alone: Index | None  # the leaf of each group, if none has more
    num_groups: int = field(metadata={"static": True})
    are_whole: bool = field(metadata={"static": True})  # whether all are tables of their variable's whole domain

    def up(self, entries: Array, unobserved: Array, tile: Tile, codes: Array) -> Array:
        """(groups, rows), from the table entries and each leaf's value at a missing cell."""

        def values(has_gaps: bool, leaf: Array) -> Array:
            code = self._codes(codes, leaf)
            if not has_gaps:
                return take(entries, take(self.first, leaf)[:, None] + code)
            observed = self._read(entries, leaf, code, 0, -jnp.inf)
            return jnp.where(code == MISSING, take(unobserved, leaf)[:, None], observed)

        def of_groups(has_gaps: bool) -> Array:
            if self.alone is not None:
                return values(has_gaps, jnp.pad(self.alone, (0, 1), "edge"))
            zeros = jnp.zeros_like(codes, shape=(self.num_groups, codes.shape[1]))
            return self.slices.fold(lambda groups, leaf, group: add_at(groups, group, values(has_gaps, leaf)), zeros)

        if not self.are_whole or tile.has_missing is None:
            return of_groups(True)
        # Without gaps every cell has an entry, which is faster to read.
        return lax.cond(tile.has_missing, partial(of_groups, True), partial(of_groups, False))

    def add_counts(self, counts: Array, codes: Array, flows: Array) -> Array:
        """Adds each flow to the entry that its row read."""

        def add(counts: Array, leaf: Array, group: Array) -> Array:
            position, is_entry = self._position(leaf, self._codes(codes, leaf))
            return add_at(counts, position, jnp.where(is_entry, take(flows, group), 0))

        return self.slices.fold(add, counts)

    def add_unobserved(self, totals: Array, codes: Array, flows: Array) -> Array:
        """Adds to each leaf the flow of its missing cells."""

        def add(totals: Array, leaf: Array, group: Array) -> Array:
            return add_at(totals, leaf, jnp.where(self._codes(codes, leaf) == MISSING, take(flows, group), 0).sum(1))

        return self.slices.fold(add, totals)

    def add_average(self, total: Array, of_leaf: Array, flows: Array) -> Array:
        def add(total: Array, leaf: Array, group: Array) -> Array:
            return add_at(total, take(self.variable, leaf), take(of_leaf, leaf)[:, None] * take(flows, group))

        return self.slices.fold(add, total)

    def add_distributions(self, total: Array, probs: Array, flows: Array) -> Array:
        """Adds Σ flow · table to ``total``, which is (variables, values, rows)."""

        def add(total: Array, leaf: Array, group: Array) -> Array:
            tables = self._read(probs, leaf, jnp.arange(total.shape[1], dtype=jnp.int32)[None], 1, 0)
            return add_at(total, take(self.variable, leaf[:1]), contract("lk,lt->kt", tables, take(flows, group))[None])

        return self.by_variable.fold(add, total)

    def _position(self, leaf: Array, code: Array) -> tuple[Array, Array]:
        """Where each value's entry is, or else some other; and whether it has one."""
        length = take(self.length, leaf)[:, None]
        nearest = jnp.maximum(jnp.minimum(code, length - 1), 0)
        return take(self.first, leaf)[:, None] + nearest, (code >= 0) & (code < length)

    def _read(self, entries: Array, leaf: Array, code: Array, one: float, zero: float) -> Array:
        """A table's entry, or ``one`` at an indicator's value, and otherwise ``zero``."""
        position, is_entry = self._position(leaf, code)
        otherwise = jnp.where(code == take(self.indicated, leaf)[:, None], one, zero).astype(entries.dtype)
        return jnp.where(is_entry, take(entries, position), otherwise) if len(entries) else otherwise

    def _codes(self, codes: Array, leaf: Array) -> Array:
        return take(codes, take(self.variable, leaf)).astype(jnp.int32)
