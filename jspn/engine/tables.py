"""Bernoulli, categorical and indicator leaves, as products of matrices with one-hot features."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import IMPOSSIBLE, Index, add_at, contract, max_at, take
from jspn.model.weights import segment_logsumexp

MISSING = -1


class Features(NamedTuple):
    """Feature k of block b is 1 where ``variable[b, k]`` has ``value[b, k]``.

    Every value has its own feature. One fewer and a bias would be faster, but the subtraction
    would lose small counts, which decide the likelihood of rare rows.
    """

    variable: Index  # (blocks, features)
    value: Index  # (blocks, features)
    entry: Index  # (blocks, groups, features): what the matrix holds

    def of(self, codes: Array) -> Array:
        return (take(codes, self.variable) == self.value[..., None]).astype(codes.dtype)


class TableBlocks(NamedTuple):
    observed: Features  # entries are positions in log_weights, followed by log 1 and log 0
    missing: Features  # entries are leaves, followed by padding


class TableWeights(NamedTuple):
    observed: tuple[Array, ...]
    missing: tuple[Array, ...]


class Tables(NamedTuple):
    """All discrete leaves of a circuit. Their groups are the first leaf values, block by block."""

    blocks: tuple[TableBlocks, ...]
    beyond: Index  # (variables,): the code of the values past every table
    leaf: Index  # the leaf of each table entry; these come first in log_weights
    has_no_table: Index  # (leaves,)

    def weights(self, log_weights: Array, maximize: bool) -> TableWeights:
        """A missing cell gives a table's sum, or with ``maximize`` its largest entry."""
        entries, count = log_weights[: len(self.leaf)], len(self.has_no_table)
        if maximize:
            mass = max_at(jnp.full_like(entries, -jnp.inf, shape=count), self.leaf, entries)
        else:
            mass = segment_logsumexp(entries, self.leaf, count)
        mass = jnp.pad(jnp.where(self.has_no_table, 0, jnp.maximum(mass, IMPOSSIBLE)), (0, 1))
        finite = jnp.maximum(log_weights, IMPOSSIBLE)
        return TableWeights(
            tuple(take(finite, block.observed.entry) for block in self.blocks),
            tuple(take(mass, block.missing.entry) for block in self.blocks),
        )

    def codes(self, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), MISSING, jnp.minimum(x, self.beyond[:, None].astype(x.dtype)))

    def up(self, weights: TableWeights, x: Array, has_missing: Array) -> list[Array]:
        """The values of all groups, (groups, rows) for each shape of block."""
        codes = self.codes(x)

        def add_missing(values: list[Array]) -> list[Array]:
            parts = zip(values, weights.missing, self.blocks, strict=True)
            return [value + contract("bgk,bkt->bgt", w, block.missing.of(codes)) for value, w, block in parts]

        parts = zip(weights.observed, self.blocks, strict=True)
        values = [contract("bgk,bkt->bgt", w, block.observed.of(codes)) for w, block in parts]
        values = lax.cond(has_missing, add_missing, lambda values: values, values)
        return [jnp.where(value < IMPOSSIBLE / 2, -jnp.inf, value).reshape(-1, x.shape[1]) for value in values]

    def split(self, flows: Array) -> list[Array]:
        """The groups' part of ``flows``, as (blocks, groups, rows) for each shape."""
        parts, start = [], 0
        for block in self.blocks:
            count, height, _ = block.observed.entry.shape
            parts.append(flows[start : start + count * height].reshape(count, height, -1))
            start += count * height
        return parts

    def down(self, x: Array, has_missing: Array, flows: Array) -> TableWeights:
        """The flow through each entry of the matrices, summed over rows."""
        codes, parts = self.codes(x), list(zip(self.split(flows), self.blocks, strict=True))
        return TableWeights(
            tuple(contract("bgt,bkt->bgk", flow, block.observed.of(codes)) for flow, block in parts),
            lax.cond(
                has_missing,
                lambda: tuple(contract("bgt,bkt->bgk", flow, block.missing.of(codes)) for flow, block in parts),
                lambda: tuple(jnp.zeros_like(flow, shape=block.missing.entry.shape) for flow, block in parts),
            ),
        )

    def average(self, of_leaf: Array, flows: Array) -> Array:
        """Σ flow · ``of_leaf`` over the tables of each variable: (variables, rows)."""
        total = jnp.zeros_like(flows, shape=(len(self.beyond), flows.shape[1]))
        for flow, (_, features) in zip(self.split(flows), self.blocks, strict=True):
            matrix = take(jnp.pad(of_leaf, (0, 1)), features.entry)
            total = add_at(total, features.variable, contract("bgk,bgt->bkt", matrix, flow))
        return total
