"""Tables and indicators of few values, as products of matrices with one-hot features."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.distributions import Leaves
from jspn.engine.indexing import add_at, add_or_drop, contract, only_if, take, take_or_zero
from jspn.engine.xla.dense import LOG_ZERO
from jspn.engine.xla.log_values import LogValues, group_sums
from jspn.engine.xla.tiles import Tile
from jspn.planner.program import ZERO, OneHotLayer
from jspn.planner.sizes import limits


class OneHot(NamedTuple):
    """An input layer of matrices over one-hot features. Values and flows are (groups, rows)."""

    layer: OneHotLayer
    leaves: Leaves
    entries: Array  # (blocks, groups, features)
    unobserved: Array  # (blocks, groups, variables in a block)

    @classmethod
    def of(cls, layer: OneHotLayer, leaves: Leaves, unobserved: Array) -> "OneHot":
        log_weights = leaves.params.log_weights
        entries = jnp.where(layer.entry == len(log_weights) + ZERO, LOG_ZERO, take_or_zero(log_weights, layer.entry))
        unobserved = take_or_zero(unobserved, layer.leaf)
        return cls(layer, leaves, jnp.maximum(entries, LOG_ZERO), jnp.maximum(unobserved, LOG_ZERO))

    def forward(self, tile: Tile) -> LogValues:
        def add_missing(values: Array) -> Array:
            is_missing = take(tile.is_missing, self.layer.scope).astype(values.dtype)
            return values + contract("bgv,bvt->bgt", self.unobserved, is_missing)

        scale, rest = group_sums(self.leaves.program, partial(self._with_features, "gk,kt->gt", tile), self.entries)
        rest = only_if(tile.has_unobserved, add_missing, rest)
        is_zero = scale + rest < LOG_ZERO / 2
        values = LogValues(jnp.where(is_zero, 0, scale), jnp.where(is_zero, -jnp.inf, rest))
        return values.map(lambda part: part.reshape(self.layer.num_groups, -1))

    def no_counts(self) -> Array:
        return jnp.zeros_like(self.entries)

    def backward(self, tile: Tile, flows: Array, counts: Array) -> Array:
        """Adds the flow through each entry at observed cells."""
        return counts + self._with_features("gt,kt->gk", tile, self._by_block(flows))

    def add_to_weights(self, of_weights: Array, counts: Array) -> Array:
        return add_or_drop(of_weights, self.layer.entry, counts)

    def flow_where(self, is_chosen: Array, flows: Array) -> Array:
        """The flow through each of the layer's leaves at the cells that a mask chooses, summed over rows."""
        return contract("bgt,bvt->bgv", self._by_block(flows), take(is_chosen, self.layer.scope).astype(flows.dtype))

    def add_average(self, total: Array, flows: Array, of_leaves: Array) -> Array:
        """Adds Σ flow · ``of_leaves`` over the leaves of each variable to (variables, rows)."""
        parts = contract("bgv,bgt->bvt", take_or_zero(of_leaves, self.layer.leaf), self._by_block(flows))
        return add_at(total, self.layer.scope, parts)

    def add_distributions(self, total: Array, flows: Array) -> Array:
        """Adds Σ flow · the normalised table to (variables, codes, rows)."""
        probabilities = self.leaves.probabilities()
        padding = len(self.leaves.params.log_weights) - len(probabilities)
        entries = take_or_zero(jnp.append(jnp.pad(probabilities, (0, padding)), 1), self.layer.entry)
        parts = contract("bgk,bgt->bkt", entries, self._by_block(flows))
        return total.at[self.layer.variable, self.layer.value].add(parts, mode="drop")

    def _with_features(self, subscripts: str, tile: Tile, matrices: Array) -> Array:
        """The product of each block's matrix with its features. Only those of a few blocks exist at a time."""
        codes, (blocks, width) = tile.codes, self.layer.value.shape

        def of_block(block: tuple[Array, Array, Array]) -> Array:
            matrix, variable, value = block
            features = take(codes, variable) == value[:, None].astype(codes.dtype)
            return contract(subscripts, matrix, features.astype(matrix.dtype))

        fitting = int(min(limits().cache_bytes / (4 * width * self.leaves.program.tile) + 1, blocks))
        of_blocks = matrices, jnp.asarray(self.layer.variable), jnp.asarray(self.layer.value)
        if blocks <= 4 * fitting:
            return jax.vmap(of_block)(of_blocks)
        at_a_time = min(range(2 * fitting, fitting // 2, -1), key=lambda size: blocks % size)
        return lax.map(of_block, of_blocks, batch_size=at_a_time)

    def _by_block(self, flows: Array) -> Array:
        return flows.reshape(*self.entries.shape[:2], -1)
