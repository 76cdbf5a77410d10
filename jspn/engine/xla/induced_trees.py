"""From flows that mark an induced tree to its leaf for each variable, and an entry of each of its tables."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.distributions import Leaves
from jspn.engine.indexing import count_up_to, take
from jspn.engine.posterior import Posterior
from jspn.engine.randomness import Purpose, at_variables
from jspn.model.segments import Stretch

DIGIT = 2**22  # float32 adds whole numbers below this exactly


def marked_leaves(marked: Posterior) -> Array:
    """From flows of 0 and 1, by which the mean of the leaves' numbers is the number of the marked leaf."""

    def marked_one(numbers: Array) -> Array:
        floats = numbers.astype(marked.leaves.dtype)
        found = marked.over_tables(floats) + marked.over_families(lambda layer: floats[layer.leaf, None])
        return found.astype(jnp.int32)

    numbers = 1 + jnp.arange(len(marked.leaves.program.leaves.rank))
    leaf = marked_one(numbers % DIGIT) + (DIGIT * marked_one(numbers // DIGIT) if len(numbers) >= DIGIT else 0)
    return jnp.minimum(leaf, len(numbers)) - 1  # an impossible row marks no tree


class Entries(NamedTuple):
    leaves: Leaves
    prepared: Array  # the best code of each leaf; or for drawing, the running totals of the tables' probabilities

    @classmethod
    def of(cls, leaves: Leaves, is_drawn: bool, log_kept: Array | None) -> "Entries":
        return cls(leaves, _cumulative_distributions(leaves, log_kept) if is_drawn else _best_entries(leaves))

    def chosen(self, leaf: Array, seeds: Array | None) -> Array:
        """The code of each of (variables, rows) of leaves: the best, or with seeds a drawn one."""
        index, dtype, leaf = self.leaves.program.leaves, self.leaves.dtype, jnp.maximum(leaf, 0)
        entry = take(self.prepared, leaf) if seeds is None else jnp.zeros_like(leaf)
        if seeds is not None and len(self.prepared):
            first, last = take(index.first, leaf), jnp.maximum(take(index.length, leaf) - 1, 0)
            variates = at_variables(seeds, len(leaf), Purpose.TABLE_ENTRY, dtype)
            entry = count_up_to(self.prepared, first, last, variates, self.leaves.program.longest_table - 1)
        indicated = take(index.indicated, leaf)
        return jnp.where(indicated >= 0, indicated, entry).astype(dtype)


def _best_entries(leaves: Leaves) -> Array:
    """(leaves,): the first of each table's most probable codes."""
    tables, peaks, (_, code) = leaves.program.leaves.tables, lax.stop_gradient(leaves.peaks()), leaves.entries()
    is_best = peaks == tables.spread(tables.each(Stretch.max, peaks))
    return (-leaves.over_tables(Stretch.max, jnp.where(is_best, -code.astype(peaks.dtype), -jnp.inf))).astype(jnp.int32)


def _cumulative_distributions(leaves: Leaves, log_kept: Array | None) -> Array:
    """Over the entries of each table, of which a share is kept. It is flat at a 0, and ends at exactly 1."""
    tables, (_, code) = leaves.program.leaves.tables, leaves.entries()
    probabilities = lax.stop_gradient(leaves.probabilities() * (1 if log_kept is None else jnp.exp(log_kept)))

    def running(combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """Each round doubles the reach, which keeps small entries from being lost in a long sum."""

        def add_earlier(bit: Array, values: Array) -> Array:
            reach = 1 << bit.astype(code.dtype)
            return combine(values, jnp.where(code >= reach, jnp.roll(values, reach), 0))

        return lax.fori_loop(0, (leaves.program.longest_table - 1).bit_length(), add_earlier, values)

    if not len(code):
        return probabilities
    totals = running(jnp.maximum, jnp.where(probabilities > 0, running(jnp.add, probabilities), 0))
    whole = tables.spread(tables.each(Stretch.max, totals))
    return jnp.where(totals == whole, 1, totals / whole)
