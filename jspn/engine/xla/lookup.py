"""Tables and indicators of many values, of which a row reads one entry each."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.distributions import Leaves
from jspn.engine.indexing import add_at, add_or_drop, contract, only_if, sum_rows, take, take_or_zero
from jspn.engine.xla.log_values import LogValues, group_sums
from jspn.engine.xla.tiles import Tile, with_unobserved
from jspn.planner.program import ByVariable, LookupLayer

ENTRIES_AT_A_TIME = 2**20  # while leaves are written out at all their values


class Lookup(NamedTuple):
    """An input layer that gathers table entries. It has the methods of `OneHot`."""

    layer: LookupLayer
    leaves: Leaves
    variable: Array  # of each of the layer's leaves
    unobserved: Array

    @classmethod
    def of(cls, layer: LookupLayer, leaves: Leaves, unobserved: Array) -> "Lookup":
        return cls(layer, leaves, take(leaves.program.leaves.variable, layer.leaf), take(unobserved, layer.leaf))

    def forward(self, tile: Tile) -> LogValues:
        def at_any_cells(observed: Array) -> Array:
            return with_unobserved(observed, self._codes(tile), self.unobserved)

        observed = self.leaves.log_entries(self.layer.leaf, self._codes(tile))
        return group_sums(
            self.leaves.program, self.layer.groups.sum, only_if(tile.has_unobserved, at_any_cells, observed)
        )

    def no_counts(self) -> Array:
        return jnp.zeros_like(self.leaves.params.log_weights)

    def backward(self, tile: Tile, flows: Array, counts: Array) -> Array:
        position, is_entry = self.leaves.entry_at(self.layer.leaf, self._codes(tile))
        return add_or_drop(counts, jnp.where(is_entry, position, len(counts)), self.layer.groups.spread(flows))

    def add_to_weights(self, of_weights: Array, counts: Array) -> Array:
        return of_weights + counts

    def flow_where(self, is_chosen: Array, flows: Array) -> Array:
        return sum_rows(jnp.where(take(is_chosen, self.variable), self.layer.groups.spread(flows), 0))

    def add_average(self, total: Array, flows: Array, of_leaves: Array) -> Array:
        return add_at(total, self.variable, take(of_leaves, self.layer.leaf)[:, None] * self.layer.groups.spread(flows))

    def add_distributions(self, total: Array, flows: Array) -> Array:
        probabilities = self.leaves.probabilities()

        def of_leaves(batch: ByVariable) -> Array:
            codes = jnp.arange(total.shape[1], dtype=jnp.int32)[None]
            position, is_entry = self.leaves.entry_at(batch.leaf, codes)
            is_indicated = codes == take(self.leaves.program.leaves.indicated, batch.leaf)[:, None]
            return jnp.where(is_entry, take_or_zero(probabilities, position), is_indicated.astype(total.dtype))

        return add_mixtures(total, flows, self.layer.by_variable, of_leaves)

    def _codes(self, tile: Tile) -> Array:
        codes = take(tile.codes.astype(jnp.int32), self.layer.variable)
        return jnp.repeat(codes, len(self.layer.leaf) // len(codes), axis=0)


def add_mixtures(total: Array, flows: Array, batches: ByVariable, of_leaves: Callable[[ByVariable], Array]) -> Array:
    """Adds Σ flow · distribution to (variables, values, rows). ``of_leaves`` gives those of a batch's leaves."""

    def mixture(batch: ByVariable) -> Array:
        return contract("lk,lt->kt", of_leaves(batch), take_or_zero(flows, batch.group))

    size = max(ENTRIES_AT_A_TIME // (batches.leaf.shape[1] * total.shape[1]), 1)
    return add_at(total, batches.variable, lax.map(mixture, batches, batch_size=min(size, len(batches.leaf))))
