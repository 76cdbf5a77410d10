"""Parametric leaves of any family, evaluated one by one."""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import in_any, times
from jspn.engine.distributions import Leaves, each_cell, family_statistics
from jspn.engine.indexing import add_at, sum_rows, take
from jspn.engine.statistics import LeafStatistics, Needs
from jspn.engine.xla.log_values import LogValues, group_sums
from jspn.engine.xla.tiles import Tile, with_unobserved
from jspn.planner.program import FamilyLayer

Counts: TypeAlias = Any  # sums over rows, in the form that suits a kind of layer
WILD = 512  # a log-density below minus this would take the digits of the others in its product


@dataclass(frozen=True)
class Parametric:
    """An input layer for the leaves of one family. Values and flows are (groups, rows)."""

    layer: FamilyLayer
    leaves: Leaves
    unobserved: Array  # the log-value of each of the layer's leaves at a missing cell

    @classmethod
    def of(cls, layer: FamilyLayer, leaves: Leaves, unobserved: Array) -> Self:
        return cls(layer, leaves, take(unobserved, layer.leaf))

    def log_densities(self, tile: Tile) -> Array:
        """(leaves, rows), with any number where a cell is not observed."""
        return each_cell(self.layer.family.log_density, self.leaves.numbers(self.layer), self._cells(tile))

    def forward(self, tile: Tile) -> tuple[LogValues, Array]:
        """The values of the groups, and a log-factor of each row that was taken out of them.

        At a wild cell, the largest leaf of each variable is taken out. Every induced tree has one leaf of each
        variable, so that changes no posterior.
        """
        program, variable = self.leaves.program, self.layer.variable
        codes = take(tile.codes, variable)
        values = with_unobserved(self.log_densities(tile).astype(tile.x.dtype), codes, self.unobserved)

        def in_groups(of_leaves: Array) -> Array:
            return jax.ops.segment_sum(of_leaves, self.layer.group, self.layer.num_groups)

        def without_largest() -> tuple[LogValues, Array]:
            largest = jax.ops.segment_max(lax.stop_gradient(values), variable, len(tile.x))
            largest = jnp.where(self.layer.is_alone[:, None] & jnp.isfinite(largest), largest, 0)
            return LogValues.split(values - take(largest, variable), 2 * WILD).map(in_groups), largest.sum(0)

        is_wild = in_any(((values < -WILD) & (values > -jnp.inf)).any())
        return lax.cond(
            is_wild, without_largest, lambda: (group_sums(program, in_groups, values), jnp.zeros_like(values[0]))
        )

    def no_counts(self, needs: Needs) -> Counts:
        cells = self.unobserved[:, None]
        like = jax.eval_shape(lambda: family_statistics(self.leaves, self.layer, cells, cells, needs))
        return jax.tree.map(lambda array: jnp.zeros(array.shape, array.dtype), like)

    def backward(self, tile: Tile, flows: Array, counts: Counts, needs: Needs) -> Counts:
        """Adds the statistics of the observed cells."""
        own = family_statistics(self.leaves, self.layer, self._cells(tile), self._observed_flows(tile, flows), needs)
        return jax.tree.map(jnp.add, counts, own)

    def statistics(self, counts: Counts, needs: Needs) -> LeafStatistics:
        """The statistics of each leaf, from what `backward` added up."""
        return counts

    def flow_where(self, is_chosen: Array, flows: Array) -> Array:
        return sum_rows(jnp.where(take(is_chosen, self.layer.variable), take(flows, self.layer.group), 0))

    def add_cell_gradients(self, total: Array, tile: Tile, flows: Array) -> Array:
        """Adds these leaves' part of the gradient in the cells to (variables, rows)."""
        gradient = jax.grad(self.layer.family.log_density, 1)
        of_leaves = each_cell(gradient, self.leaves.numbers(self.layer), self._cells(tile))
        return add_at(total, self.layer.variable, times(self._observed_flows(tile, flows), of_leaves))

    def _cells(self, tile: Tile) -> Array:
        """With 1 for those that are not observed, whose results are dropped. A NaN would reach the derivatives."""
        return take(jnp.where(jnp.isnan(tile.x), 1, tile.x), self.layer.variable)

    def _observed_flows(self, tile: Tile, flows: Array) -> Array:
        return jnp.where(take(jnp.isnan(tile.x), self.layer.variable), 0, take(flows, self.layer.group))
