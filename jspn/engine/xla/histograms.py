"""Histograms as lookups: a cell's interval is found once for all leaves with the same breaks."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jspn.engine.distributions import Leaves
from jspn.engine.indexing import add_at, count_up_to, take
from jspn.engine.statistics import LeafStatistics, Needs
from jspn.engine.xla.family import Counts, Parametric
from jspn.engine.xla.tiles import Tile
from jspn.leaves.histogram import log_heights
from jspn.planner.program import FamilyLayer, HistogramLayer


@dataclass(frozen=True)
class Histograms(Parametric):
    layer: HistogramLayer
    tables: Array  # flat: each leaf's log-heights, with −∞ before and after them for the cells outside its breaks
    breaks: Array  # (grids, breaks)

    @classmethod
    def of(cls, layer: FamilyLayer, leaves: Leaves, unobserved: Array) -> Self:
        assert isinstance(layer, HistogramLayer)
        p = leaves.numbers(layer)
        tables = jnp.pad(jax.vmap(log_heights)(p), ((0, 0), (1, 1)), constant_values=-jnp.inf)
        return cls(layer, leaves, take(unobserved, layer.leaf), tables.ravel(), take(p["breaks"], layer.grid_leaf))

    def log_densities(self, tile: Tile) -> Array:
        return take(self.tables, self._positions(tile))

    def no_counts(self, needs: Needs) -> Counts:
        return jnp.zeros_like(self.tables)

    def backward(self, tile: Tile, flows: Array, counts: Counts, needs: Needs) -> Counts:
        return add_at(counts, self._positions(tile), self._observed_flows(tile, flows))

    def statistics(self, counts: Counts, needs: Needs) -> LeafStatistics:
        """The counts of the intervals are both the gradient and the sufficient statistics."""
        counts = counts.reshape(len(self.layer.leaf), -1)[:, 1:-1]
        gradient = {} if needs == "sums" else {"log_mass": counts}
        sums = {} if needs == "gradient" else {"share": counts}
        return LeafStatistics(gradient, sums, counts.sum(1))

    def add_cell_gradients(self, total: Array, tile: Tile, flows: Array) -> Array:
        return total  # the density is flat

    def _positions(self, tile: Tile) -> Array:
        """(leaves, rows): where each cell's interval is in the tables."""
        cells, (grids, width) = take(tile.x, take(self.layer.variable, self.layer.grid_leaf)), self.breaks.shape
        intervals = count_up_to(
            self.breaks.ravel(), width * jnp.arange(grids, dtype=jnp.int32)[:, None], width, cells, width
        )
        return (width + 1) * jnp.arange(len(self.layer.leaf), dtype=jnp.int32)[:, None] + take(
            intervals, self.layer.grid
        )
