"""From the leaf that an induced tree has for each variable to a value of that variable."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.distributions import Leaves, OfCode
from jspn.engine.indexing import count_up_to, take
from jspn.engine.posterior import Posterior
from jspn.engine.randomness import gumbel, keys_of, uniforms
from jspn.engine.xla.tiles import Tile
from jspn.leaves.base import Arrays, Family
from jspn.model.segments import Stretch
from jspn.planner.program import FamilyLayer

DIGIT = 2**22  # float32 adds whole numbers below this exactly
DrawFromLeaf = Callable[[type[Family], Array, Array, Arrays], Array]  # of a family, a variable, a key and parameters


class InducedTrees(NamedTuple):
    """One for each row of a tile. Arrays are (variables, rows), and values are codes."""

    leaves: Leaves
    tile: Tile
    leaf: Array  # −1 where a tree has no leaf of a variable

    @classmethod
    def of(cls, marked: Posterior) -> "InducedTrees":
        """From flows of 0 and 1, by which the mean of the leaves' numbers is the number of the marked leaf."""

        def marked_one(numbers: Array) -> Array:
            floats = numbers.astype(marked.leaves.dtype)
            found = marked.over_tables(floats) + marked.over_families(lambda layer: floats[layer.leaf, None])
            return found.astype(jnp.int32)

        numbers = 1 + jnp.arange(len(marked.leaves.program.leaves.rank))
        leaf = marked_one(numbers % DIGIT) + (DIGIT * marked_one(numbers // DIGIT) if len(numbers) >= DIGIT else 0)
        return cls(marked.leaves, marked.tile, jnp.minimum(leaf, len(numbers)) - 1)  # an impossible row marks no tree

    def modes(self, best_entries: Array) -> Array:
        """The most probable value of each leaf. ``best_entries`` are from the function of that name."""
        codes = self._with_indicators(take(best_entries, self._leaf))
        codes = self._with_families(codes, lambda layer, p: jax.vmap(jax.vmap(layer.family.mode))(p))
        return self._or_soft(codes, lambda scores: scores)

    def samples(self, cumulative: Array, seeds: Array, draw_from_leaf: DrawFromLeaf) -> Array:
        """A value from each leaf, by three seeds. ``cumulative`` is from `cumulative_distributions`."""
        index, number, dtype = self.leaves.program.leaves, self.tile.number, self.leaves.dtype
        assert number is not None
        entry = jnp.zeros_like(self.leaf)
        if len(cumulative):
            first, last = take(index.first, self._leaf), jnp.maximum(take(index.length, self._leaf) - 1, 0)
            variates = uniforms(seeds[0], len(self.leaf), number, dtype)
            entry = count_up_to(cumulative, first, last, variates, self.leaves.program.longest_table - 1)

        def of_family(layer: FamilyLayer, p: Arrays) -> Array:
            draw = jax.vmap(jax.vmap(partial(draw_from_leaf, layer.family), (None, 0, 0)))
            return draw(jnp.asarray(layer.columns), keys_of(seeds[1], layer.columns, number), p)

        def with_noise(scores: Array) -> Array:
            return scores + gumbel(seeds[2], scores.size // len(number), number, dtype).reshape(scores.shape)

        return self._or_soft(self._with_families(self._with_indicators(entry), of_family), with_noise)

    @property
    def _leaf(self) -> Array:
        return jnp.maximum(self.leaf, 0)

    def _with_indicators(self, entry: Array) -> Array:
        indicated = take(self.leaves.program.leaves.indicated, self._leaf)
        return jnp.where(indicated >= 0, indicated, entry).astype(self.leaves.dtype)

    def _with_families(self, codes: Array, of_family: Callable[[FamilyLayer, Arrays], Array]) -> Array:
        for layer in self.leaves.program.families:
            p, is_own = self.leaves.numbers_at(layer, take(self._leaf, layer.columns))
            own = of_family(layer, lax.stop_gradient(p) if layer.family.kind == "count" else p).astype(codes.dtype)
            codes = codes.at[layer.columns].set(jnp.where(is_own, own, take(codes, layer.columns)))
        return codes

    def _or_soft(self, codes: Array, noise: Callable[[Array], Array]) -> Array:
        """At a soft cell, the value with the highest product of its leaf and its potential."""
        if self.tile.log_potentials is None or self.tile.is_soft is None:
            return codes
        log_values = self.leaves.log_values(self._leaf, jnp.arange(len(codes))).swapaxes(1, 2)
        value = noise(lax.stop_gradient(log_values + self.tile.log_potentials)).argmax(1).astype(jnp.int32)
        return jnp.where(
            self.tile.is_soft, (self.leaves.program.bins.num_bins[:, None] + value).astype(codes.dtype), codes
        )


def best_entries(leaves: Leaves) -> Array:
    """(leaves,): the first of each table's most probable codes."""
    tables, peaks, (_, code) = leaves.program.leaves.tables, lax.stop_gradient(leaves.peaks()), leaves.entries()
    is_best = peaks == tables.spread(tables.each(Stretch.max, peaks))
    return (-leaves.over_tables(Stretch.max, jnp.where(is_best, -code.astype(peaks.dtype), -jnp.inf))).astype(jnp.int32)


def cumulative_distributions(leaves: Leaves, kept: OfCode | None) -> Array:
    """Over the entries of each table, of which a share is ``kept``. It is flat at a 0, and ends at exactly 1."""
    tables, (variable, code) = leaves.program.leaves.tables, leaves.entries()
    probabilities = lax.stop_gradient(leaves.probabilities() * (1 if kept is None else kept(variable, code)))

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
