"""Tables and indicators of variables with many values. A row reads one entry of each, however many there are."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jspn.data.variables import MAX_DOMAIN
from jspn.engine.indexing import Index, add_at, contract, take
from jspn.engine.leaves.slices import Slices


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lookups:
    variable: Index  # (leaves,), for all leaves of the circuit, as are the next three
    first: Index  # the position of a table's first entry
    length: Index  # of a table; 0 for other leaves
    indicated: Index  # an indicator's value, otherwise −1
    slices: Slices
    by_variable: Slices  # the same leaves, with one variable in each slice
    num_groups: int = field(metadata={"static": True})

    def up(self, entries: Array, unobserved: Array, x: Array) -> Array:
        """(groups, rows), from the table entries and each leaf's value at a missing cell."""

        def add(groups: Array, leaf: Array, group: Array) -> Array:
            cells = take(x, take(self.variable, leaf))
            observed = self._read(entries, leaf, _codes(cells), 0, -jnp.inf)
            return add_at(groups, group, jnp.where(jnp.isnan(cells), take(unobserved, leaf)[:, None], observed))

        return self.slices.fold(add, jnp.zeros_like(x, shape=(self.num_groups, x.shape[1])))

    def add_counts(self, counts: Array, x: Array, flows: Array) -> Array:
        """Adds each flow to the entry that its row read."""

        def add(counts: Array, leaf: Array, group: Array) -> Array:
            position, is_entry = self._position(leaf, _codes(take(x, take(self.variable, leaf))))
            return add_at(counts, position, jnp.where(is_entry, take(flows, group), 0))

        return self.slices.fold(add, counts)

    def add_unobserved(self, totals: Array, x: Array, flows: Array) -> Array:
        """Adds to each leaf the flow of its missing cells."""

        def add(totals: Array, leaf: Array, group: Array) -> Array:
            is_missing = jnp.isnan(take(x, take(self.variable, leaf)))
            return add_at(totals, leaf, jnp.where(is_missing, take(flows, group), 0).sum(1))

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
        """Where each value's entry is, and whether it has one."""
        is_entry = (code >= 0) & (code < take(self.length, leaf)[:, None])
        return jnp.where(is_entry, take(self.first, leaf)[:, None] + code, 0), is_entry

    def _read(self, entries: Array, leaf: Array, code: Array, one: float, zero: float) -> Array:
        """A table's entry, or ``one`` at an indicator's value, and otherwise ``zero``."""
        position, is_entry = self._position(leaf, code)
        otherwise = jnp.where(code == take(self.indicated, leaf)[:, None], one, zero).astype(entries.dtype)
        return jnp.where(is_entry, take(entries, position), otherwise) if len(entries) else otherwise


def _codes(cells: Array) -> Array:
    """A count may be too large for an integer, and is then past every table."""
    return jnp.where(jnp.isnan(cells), -1, jnp.minimum(cells, MAX_DOMAIN)).astype(jnp.int32)
