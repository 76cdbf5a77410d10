"""Bernoulli, categorical and indicator leaves: one-hot products for few values, and lookups for many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import IMPOSSIBLE, Index, add_at, add_counts, contract, only_if, take, take_weights
from jspn.engine.leaves.lookups import Lookups
from jspn.engine.leaves.one_hot import MISSING, ZERO, TableBlocks
from jspn.engine.tiles import Tile
from jspn.model.segments import Segments, Stretch


class TableWeights(NamedTuple):
    observed: tuple[Array, ...]  # the matrices of each shape of block
    missing: tuple[Array, ...]
    entries: Array | None  # for lookups: log_weights
    unobserved: Array | None  # for lookups: each leaf's value at a missing cell


class Reading(NamedTuple):
    """A tile's cells as the tables take them, on the way up and on the way down."""

    codes: Array  # (variables, rows)
    features: list[Array | None]  # for each shape of block, unless they would leave the cache


class Tables(NamedTuple):
    """All discrete leaves of a circuit. Their groups are the first values: block by block, and then the lookups."""

    blocks: tuple[TableBlocks, ...]
    lookups: Lookups | None
    beyond: Index  # (variables,): the code of the values past every table
    segments: Segments  # the entries of each table, which come first in log_weights
    table_leaf: Index | None  # (tables,); None if every leaf is a table with entries of its own
    leaf: Index  # (entries,): the leaf of each
    value: Index  # (entries,): the value of each
    variable: Index  # (leaves,), for all leaves of the circuit
    indicated: Index  # (leaves,): an indicator's value, otherwise −1
    owner: Index | None  # (leaves,): the leaf whose entries each reads, if any are tied

    def of_owners(self, of_leaf: Array) -> Array:
        """Gives tied tables the number of the one that owns their entries."""
        return of_leaf if self.owner is None else take(of_leaf, self.owner)

    def log_masses(self, log_weights: Array, maximize: bool = False) -> Array:
        """Each table's sum, or with ``maximize`` its largest entry; 0 for other leaves."""
        masses = self.segments.each(Stretch.max if maximize else Stretch.logsumexp, log_weights)
        if self.table_leaf is None:
            return masses
        return self.of_owners(add_at(jnp.zeros_like(log_weights, shape=len(self.variable)), self.table_leaf, masses))

    def weights(self, log_weights: Array, masses: Array) -> TableWeights:
        def matrix(entry: Index) -> Array:
            is_zero = entry == len(log_weights) + ZERO
            return jnp.where(is_zero, IMPOSSIBLE, jnp.maximum(take_weights(log_weights, entry), IMPOSSIBLE))

        finite_masses = jnp.pad(jnp.maximum(masses, IMPOSSIBLE), (0, 1))
        return TableWeights(
            observed=tuple(matrix(block.observed.entry) for block in self.blocks),
            missing=tuple(take(finite_masses, block.missing.entry) for block in self.blocks),
            entries=None if self.lookups is None else log_weights,
            unobserved=None if self.lookups is None else masses,
        )

    def probabilities(self, log_weights: Array) -> Array:
        """The table entries, normalised."""

        def normalized(tables: Stretch, entries: Array) -> Array:
            return jnp.exp(entries - tables.spread(jnp.maximum(tables.logsumexp(entries), IMPOSSIBLE)))

        return self.segments.each(normalized, log_weights)

    def counts(self, flows: TableWeights, log_weights: Array) -> Array:
        """The flow through each weight where its cell was observed; 0 for those of sums."""
        counts = jnp.zeros_like(log_weights) if flows.entries is None else flows.entries
        for block, matrix in zip(self.blocks, flows.observed, strict=True):
            counts = add_counts(counts, block.observed.entry, matrix)
        return counts

    def unobserved(self, flows: TableWeights, like: Array) -> Array:
        """The flow through each leaf where its cell was missing."""
        total = jnp.zeros_like(like, shape=len(self.variable)) if flows.unobserved is None else flows.unobserved
        for block, matrix in zip(self.blocks, flows.missing, strict=True):
            total = add_counts(total, block.missing.entry, matrix)
        return total

    def add_unobserved(self, counts: Array, log_weights: Array, flows: Array) -> Array:
        """Shares each table's `unobserved` flow among its entries."""
        flows = flows if self.owner is None else add_at(jnp.zeros_like(flows), self.owner, flows)
        flows = flows if self.table_leaf is None else take(flows, self.table_leaf)
        shares = self.segments.spread(flows) * self.probabilities(log_weights)
        return jnp.concatenate([counts[: len(shares)] + shares, counts[len(shares) :]])

    def expect(self, log_weights: Array, function: Callable[[Array, Array], Array]) -> Array:
        """The mean of ``function(variable, value)`` under each leaf; 0 for parametric ones.

        The function must be the same for the variables of tied tables.
        """
        variable, indicated = jnp.asarray(self.variable), jnp.asarray(self.indicated)
        means = jnp.where(indicated >= 0, function(variable, indicated), 0).astype(log_weights.dtype)
        if not len(self.leaf):
            return means
        terms = self.probabilities(log_weights) * function(take(variable, self.leaf), jnp.asarray(self.value))
        return means + self.of_owners(add_at(jnp.zeros_like(means), self.leaf, terms))

    def tilted(self, weights: TableWeights, tilt: Array) -> TableWeights:
        """Adds ``tilt[leaf]`` to the log-value that each leaf has at a missing cell."""
        finite = jnp.pad(jnp.maximum(tilt, IMPOSSIBLE), (0, 1))
        parts = zip(weights.missing, self.blocks, strict=True)
        return weights._replace(
            missing=tuple(matrix + take(finite, block.missing.entry) for matrix, block in parts),
            unobserved=None if weights.unobserved is None else weights.unobserved + tilt,
        )

    def read(self, tile: Tile) -> Reading:
        """A branch keeps XLA from repeating the transposition of the rows inside every product."""

        def capped() -> Array:
            return jnp.minimum(tile.x, self.beyond[:, None].astype(tile.x.dtype))

        def with_missing() -> Array:
            return jnp.where(jnp.isnan(tile.x), MISSING, capped())

        codes = with_missing() if tile.has_missing is None else lax.cond(tile.has_missing, with_missing, capped)
        return Reading(codes, [None if block.is_sliced else block.observed.of(codes) for block in self.blocks])

    def up(self, weights: TableWeights, tile: Tile, reading: Reading) -> list[Array]:
        """The values of all groups, as (groups, rows) for each shape of block and for the lookups."""
        codes = reading.codes

        def add_missing(values: list[Array]) -> list[Array]:
            parts = zip(values, weights.missing, self.blocks, strict=True)
            return [value + block.times("bgk,bkt->bgt", w, block.missing, codes) for value, w, block in parts]

        shapes = zip(weights.observed, self.blocks, reading.features, strict=True)
        values = [block.times("bgk,bkt->bgt", w, block.observed, codes, made) for w, block, made in shapes]
        values = only_if(tile.has_missing, add_missing, values) if values else []
        values = [jnp.where(value < IMPOSSIBLE / 2, -jnp.inf, value).reshape(-1, codes.shape[1]) for value in values]
        if self.lookups is not None:
            assert weights.entries is not None and weights.unobserved is not None
            values.append(self.lookups.up(weights.entries, weights.unobserved, tile, codes))
        return values

    def split(self, flows: Array) -> tuple[list[tuple[TableBlocks, Array]], Array]:
        """Each shape of block with its flows, as (blocks, groups, rows); and the flows from the lookups on."""
        parts, start = [], 0
        for block in self.blocks:
            count, height, _ = block.observed.entry.shape
            parts.append((block, flows[start : start + count * height].reshape(count, height, -1)))
            start += count * height
        return parts, flows[start:]

    def down(self, totals: TableWeights, tile: Tile, reading: Reading, flows: Array) -> TableWeights:
        """Adds the flow through each of the weights, summed over the tile's rows."""
        codes, (parts, looked_up) = reading.codes, self.split(flows)

        def add_missing(sums: tuple[Any, Any]) -> tuple[Any, Any]:
            matrices, unobserved = sums
            if self.lookups is not None and unobserved is not None:
                unobserved = self.lookups.add_unobserved(unobserved, codes, looked_up)
            products = (block.times("bgt,bkt->bgk", flow, block.missing, codes) for block, flow in parts)
            return tuple(map(jnp.add, matrices, products)), unobserved

        products = (
            block.times("bgt,bkt->bgk", flow, block.observed, codes, made)
            for (block, flow), made in zip(parts, reading.features, strict=True)
        )
        observed, entries = tuple(map(jnp.add, totals.observed, products)), totals.entries
        if self.lookups is not None and entries is not None:
            entries = self.lookups.add_counts(entries, codes, looked_up)
        missing, unobserved = only_if(tile.has_missing, add_missing, (totals.missing, totals.unobserved))
        return TableWeights(observed, missing, entries, unobserved)

    def average(self, of_leaf: Array, flows: Array) -> Array:
        """Σ flow · ``of_leaf`` over the tables of each variable: (variables, rows)."""
        total, (parts, looked_up) = jnp.zeros_like(flows, shape=(len(self.beyond), flows.shape[1])), self.split(flows)
        for (_, features), flow in parts:
            matrix = take(jnp.pad(of_leaf, (0, 1)), features.entry)
            total = add_at(total, features.variable, contract("bgk,bgt->bkt", matrix, flow))
        return total if self.lookups is None else self.lookups.add_average(total, of_leaf, looked_up)

    def distributions(self, log_weights: Array, flows: Array, size: int) -> Array:
        """Σ flow · the normalised table, for each variable: (variables, ``size`` values, rows)."""
        probs, (parts, looked_up) = self.probabilities(log_weights), self.split(flows)
        padded = jnp.pad(probs, (0, len(log_weights) - len(probs)))
        padded = jnp.concatenate([padded, jnp.array([1, 0, 0], probs.dtype)])
        total = jnp.zeros_like(flows, shape=(len(self.beyond) * (size + 1), flows.shape[1]))
        for (features, _), flow in parts:
            shares = contract("bgk,bgt->bkt", take(padded, features.entry), flow)
            total = add_at(total, features.variable * (size + 1) + features.value, shares)
        total = total.reshape(len(self.beyond), size + 1, -1)[:, :size]
        return total if self.lookups is None else self.lookups.add_distributions(total, probs, looked_up)
