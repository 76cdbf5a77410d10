"""Histograms as lookups: a cell's bin is found once for all leaves with the same breaks."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jspn.engine.indexing import Index, add_at, count_up_to, take
from jspn.engine.leaves.families import FamilyLeaves, LeafStatistics, Needs, Prepared, Totals
from jspn.engine.tiles import Tile
from jspn.leaves.base import Arrays
from jspn.leaves.histogram import log_heights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HistogramLeaves(FamilyLeaves):
    """A leaf's table has −∞ before its first bin and after its last, for the cells outside them."""

    grid: Index  # (leaves,): leaves of one variable with the same breaks share a grid
    grid_leaf: Index  # (grids,): a leaf with each

    def prepare(self, leaves: dict[str, Arrays], dtype: DTypeLike, maximize: bool = False) -> Prepared:
        prepared = super().prepare(leaves, dtype, maximize)
        tables = jnp.pad(jax.vmap(log_heights)(prepared.p), ((0, 0), (1, 1)), constant_values=-jnp.inf)
        return prepared._replace(own=(tables.ravel(), take(prepared.p["breaks"], self.grid_leaf)))

    def up(self, prepared: Prepared, tile: Tile) -> Array:
        tables, locate = prepared.own[0], self._locator(prepared, tile.x)

        def add(groups: Array, leaf: Array, group: Array) -> Array:
            position, is_missing = locate(leaf)
            values = jnp.where(is_missing, take(prepared.unobserved, leaf)[:, None], take(tables, position))
            return add_at(groups, group, values)

        return self.slices.fold(add, jnp.zeros_like(tile.x, shape=(self.num_groups, tile.x.shape[1])))

    def no_totals(self, prepared: Prepared, free: Arrays, needs: Needs) -> Totals:
        """Of the gradient and the sums only the names are carried, since both are the counts."""
        totals = super().no_totals(prepared, free, needs)
        names = jax.tree.map(lambda array: array[:0], totals.observed)
        return Totals(names, totals.unobserved, jnp.zeros_like(prepared.own[0]))

    def down(self, prepared: Prepared, totals: Totals, tile: Tile, flows: Array) -> Totals:
        locate = self._locator(prepared, tile.x)

        def add(totals: Totals, leaf: Array, group: Array) -> Totals:
            (position, is_missing), flow = locate(leaf), take(flows, self.start + group)
            return totals._replace(
                unobserved=add_at(totals.unobserved, leaf, jnp.where(is_missing, flow, 0).sum(1)),
                own=add_at(totals.own, position, jnp.where(is_missing, 0, flow)),
            )

        return self.slices.fold(add, totals)

    def finish(self, prepared: Prepared, totals: Totals) -> LeafStatistics:
        counts, names = totals.own.reshape(len(self.variable), -1)[:, 1:-1], totals.observed
        observed = LeafStatistics(
            dict.fromkeys(names.gradient, counts), dict.fromkeys(names.sums, counts), counts.sum(1)
        )
        return super().finish(prepared, totals._replace(observed=observed))

    def add_slopes(self, total: Array, prepared: Prepared, x: Array, flows: Array) -> Array:
        return total  # the density is flat

    def _locator(self, prepared: Prepared, x: Array) -> Callable[[Array], tuple[Array, Array]]:
        """For some leaves: the position of each cell's bin in the tables, and whether the cell is missing."""
        breaks, cells = prepared.own[1], take(x, take(self.variable, self.grid_leaf))
        width = breaks.shape[1]
        first = width * jnp.arange(len(breaks), dtype=jnp.int32)[:, None]
        bins = count_up_to(breaks.ravel(), first, width, cells, width.bit_length())

        def locate(leaf: Array) -> tuple[Array, Array]:
            grid = take(self.grid, leaf)
            return (width + 1) * leaf[:, None] + take(bins, grid), jnp.isnan(take(cells, grid))

        return locate
