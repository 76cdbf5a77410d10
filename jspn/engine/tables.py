"""Bernoulli, categorical and indicator leaves, as products of matrices with one-hot features."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import IMPOSSIBLE, Index, add_at, contract, max_at, take
from jspn.model.weights import segment_logsumexp

MISSING = -1
SLICE_FEATURES, MAX_FEATURES = 1024, 6144  # more features than the latter would leave the cache


def blocks_in_a_slice(blocks: int, features: int) -> int:
    """How many matrices are multiplied at a time. The planner pads their number to a multiple."""
    return blocks if blocks * features <= MAX_FEATURES else max(SLICE_FEATURES // features, 1)


class Features(NamedTuple):
    """Feature k of block b is 1 where ``variable[b, k]`` has ``value[b, k]``.

    Every value has its own feature. One fewer and a bias would be faster, but the subtraction
    would lose small counts, which decide the likelihood of rare rows.
    """

    variable: Index  # (blocks, features)
    value: Index  # (blocks, features)
    entry: Index  # (blocks, groups, features): what the matrix holds


class TableBlocks(NamedTuple):
    observed: Features  # entries are positions in log_weights, followed by log 1, log 0 and "absent"
    missing: Features  # entries are leaves, followed by padding

    def times(self, subscripts: str, left: Array, features: Features, codes: Array) -> Array:
        """``left`` times the features of ``codes``, which are made a slice of blocks at a time."""

        def multiply(inputs: tuple[Array, Array, Array]) -> Array:
            left, variable, value = inputs
            return contract(subscripts, left, (take(codes, variable) == value[..., None]).astype(codes.dtype))

        inputs, size = (left, features.variable, features.value), blocks_in_a_slice(*self.observed.value.shape)
        if size == len(left):
            return multiply(inputs)
        slices = lax.map(multiply, tuple(array.reshape(-1, size, *array.shape[1:]) for array in inputs))
        return slices.reshape(len(left), *slices.shape[2:])


class TableWeights(NamedTuple):
    observed: tuple[Array, ...]
    missing: tuple[Array, ...]


class Tables(NamedTuple):
    """All discrete leaves of a circuit. Their groups are the first leaf values, block by block."""

    blocks: tuple[TableBlocks, ...]
    beyond: Index  # (variables,): the code of the values past every table
    leaf: Index  # the leaf of each table entry; these come first in log_weights
    value: Index  # the value of each table entry
    variable: Index  # (leaves,)
    indicated: Index  # (leaves,): an indicator's value, otherwise -1
    has_no_table: Index  # (leaves,)

    def weights(self, log_weights: Array, maximize: bool) -> TableWeights:
        """A missing cell gives a table's sum, or with ``maximize`` its largest entry."""
        entries, count = log_weights[: len(self.leaf)], len(self.has_no_table)
        if not len(entries):
            mass = jnp.zeros_like(log_weights, shape=count)
        elif maximize:
            mass = max_at(jnp.full_like(entries, -jnp.inf, shape=count), self.leaf, entries)
        else:
            mass = segment_logsumexp(entries, self.leaf, count)
        mass = jnp.pad(jnp.where(self.has_no_table, 0, jnp.maximum(mass, IMPOSSIBLE)), (0, 1))
        finite = jnp.maximum(log_weights, IMPOSSIBLE)
        return TableWeights(
            tuple(take(finite, block.observed.entry) for block in self.blocks),
            tuple(take(mass, block.missing.entry) for block in self.blocks),
        )

    def probabilities(self, log_weights: Array) -> Array:
        """The table entries, normalised."""
        entries = log_weights[: len(self.leaf)]
        if not len(entries):
            return entries
        mass = segment_logsumexp(entries, self.leaf, len(self.variable))
        return jnp.exp(entries - take(jnp.maximum(mass, IMPOSSIBLE), self.leaf))

    def expect(self, log_weights: Array, function: Callable[[Array, Array], Array]) -> Array:
        """The mean of ``function(variable, value)`` under each leaf; 0 for parametric ones."""
        variable, indicated = jnp.asarray(self.variable), jnp.asarray(self.indicated)
        means = jnp.where(
            indicated >= 0, function(variable, indicated), jnp.zeros_like(log_weights, shape=len(variable))
        )
        if not len(self.leaf):
            return means
        return add_at(
            means,
            self.leaf,
            self.probabilities(log_weights) * function(take(variable, self.leaf), jnp.asarray(self.value)),
        )

    def tilted(self, weights: TableWeights, tilt: Array) -> TableWeights:
        """Adds ``tilt[leaf]`` to the log-value that each leaf has at a missing cell."""
        tilt = jnp.pad(jnp.maximum(tilt, IMPOSSIBLE), (0, 1))
        parts = zip(weights.missing, self.blocks, strict=True)
        return weights._replace(missing=tuple(w + take(tilt, block.missing.entry) for w, block in parts))

    def codes(self, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), MISSING, jnp.minimum(x, self.beyond[:, None].astype(x.dtype)))

    def up(self, weights: TableWeights, x: Array, has_missing: Array) -> list[Array]:
        """The values of all groups, (groups, rows) for each shape of block."""
        codes = self.codes(x)

        def add_missing(values: list[Array]) -> list[Array]:
            parts = zip(values, weights.missing, self.blocks, strict=True)
            return [value + block.times("bgk,bkt->bgt", w, block.missing, codes) for value, w, block in parts]

        parts = zip(weights.observed, self.blocks, strict=True)
        values = [block.times("bgk,bkt->bgt", w, block.observed, codes) for w, block in parts]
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
            tuple(block.times("bgt,bkt->bgk", flow, block.observed, codes) for flow, block in parts),
            lax.cond(
                has_missing,
                lambda: tuple(block.times("bgt,bkt->bgk", flow, block.missing, codes) for flow, block in parts),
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

    def distributions(self, log_weights: Array, flows: Array, size: int) -> Array:
        """Σ flow · the normalised table, for each variable: (variables, ``size`` values, rows)."""
        probs = jnp.pad(self.probabilities(log_weights), (0, len(log_weights) - len(self.leaf)))
        probs = jnp.concatenate([probs, jnp.array([1, 0, 0], probs.dtype)])
        total = jnp.zeros_like(flows, shape=(len(self.beyond) * (size + 1), flows.shape[1]))
        for flow, (features, _) in zip(self.split(flows), self.blocks, strict=True):
            shares = contract("bgk,bgt->bkt", take(probs, features.entry), flow)
            total = add_at(total, features.variable * (size + 1) + features.value, shares)
        return total.reshape(len(self.beyond), size + 1, -1)[:, :size]
