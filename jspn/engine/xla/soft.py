"""Leaves at soft cells. Those of one variable are a dense block, whose children are the potentials of its values."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import in_any
from jspn.engine.distributions import Leaves, family_statistics
from jspn.engine.indexing import add_at, add_or_drop, take, take_or_zero
from jspn.engine.statistics import LeafStatistics, Needs
from jspn.engine.xla.dense import Dense, InLogSpace, Saved
from jspn.engine.xla.log_values import LogValues
from jspn.engine.xla.tiles import Tile
from jspn.planner.program import ByVariable, FamilyLayer

T = TypeVar("T")


class SoftLeaves(NamedTuple):
    """The other input layers give log 1 at a soft cell, so this one adds to the slots that they filled."""

    batches: ByVariable  # whose groups are slots
    leaves: Leaves
    dense: Dense

    @classmethod
    def of(cls, batches: ByVariable, leaves: Leaves) -> "SoftLeaves":
        return cls(batches, leaves, Dense.of(leaves.log_values(batches.leaf, batches.variable)))

    def forward(self, tile: Tile, slots: LogValues, is_maximized: Array | None) -> LogValues:
        values = self._exactly(tile, lambda sums, values, saved: values)
        if is_maximized is not None:
            mask = jnp.repeat(take(is_maximized, self.batches.variable), self.batches.leaf.shape[1])[:, None]
            values = self.dense.maximum(self._potentials(tile)).where(mask, values)
        return slots.map(
            lambda whole, part: add_or_drop(whole, self.batches.group.ravel(), self._only_soft(tile, part)), values
        )

    def backward(self, tile: Tile, flows: Array) -> tuple[Array, Array]:
        """The flow to each value, as (variables, values, rows); and the count of each leaf at each value."""
        flows = self._only_soft(tile, take_or_zero(flows, self.batches.group.ravel()))
        of_values, counts = self._exactly(tile, lambda sums, values, saved: sums.backward(saved, flows))
        of_values = of_values.reshape(len(counts), -1, flows.shape[-1])
        return add_at(
            jnp.zeros_like(of_values, shape=(len(tile.x), *of_values.shape[1:])), self.batches.variable, of_values
        ), counts

    def add_to_weights(self, of_weights: Array, counts: Array) -> Array:
        code, _ = self.leaves.codes_of_values(self.batches.variable)
        position, is_entry = self.leaves.entry_at(self.batches.leaf, code[:, None])
        return add_or_drop(of_weights, position, jnp.where(is_entry, counts, 0))

    def statistics(self, layer: FamilyLayer, counts: Array, needs: Needs) -> LeafStatistics:
        """As if each value had been observed as often as it was counted."""
        rank = take(self.leaves.program.leaves.rank, self.batches.leaf)
        is_own = self.leaves.numbers_at(layer, self.batches.leaf)[1]
        own = jnp.zeros_like(counts, shape=(len(layer.leaf), counts.shape[-1]))
        own = add_or_drop(own, jnp.where(is_own, rank, len(own)), counts)
        return family_statistics(self.leaves, layer, lax.broadcasted_iota(own.dtype, own.shape, 1), own, needs)

    def _exactly(self, tile: Tile, function: Callable[[Dense | InLogSpace, LogValues, Saved], T]) -> T:
        potentials, in_log_space = self._potentials(tile), InLogSpace(self.dense)
        values, saved = self.dense.forward(potentials)
        return lax.cond(
            in_any(self.dense.underflowed(potentials, values.rest)),
            lambda: function(in_log_space, *in_log_space.forward(potentials)),
            lambda: function(self.dense, values, saved),
        )

    def _potentials(self, tile: Tile) -> LogValues:
        assert tile.log_potentials is not None
        return LogValues.split(take(tile.log_potentials, self.batches.variable).reshape(-1, len(tile.weight)))

    def _only_soft(self, tile: Tile, of_leaves: Array) -> Array:
        assert tile.is_soft is not None
        return jnp.where(
            jnp.repeat(take(tile.is_soft, self.batches.variable), self.batches.leaf.shape[1], 0), of_leaves, 0
        )
