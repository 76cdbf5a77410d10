"""Packs groups of one-hot tables into matrices.

A group's value is its entries times the row's features, the indicators of all values. Groups that
cover much of the row form one matrix over all features. The others are sorted by scope and packed
into small matrices, each of which gathers only the features that it needs.
"""

from typing import NamedTuple

import numpy as np

from jspn.columns.from_leaves import table_sizes
from jspn.engine.leaves.one_hot import ABSENT, MISSING, ONE, ZERO, Features, TableBlocks, blocks_in_a_slice
from jspn.engine.planner.padding import Room, in_rows
from jspn.engine.planner.terms import Groups
from jspn.graph.dag import INDICATOR
from jspn.graph.ragged import offsets_of, owners, ranges, ranks
from jspn.model.circuit import Circuit

# Nanoseconds for a row, up and down, on one CPU core. Only their ratios matter.
ENTRY_COST, FEATURE_COST, GROUP_COST, BLOCK_COST, SHAPE_COST = 0.055, 0.6, 0.4, 10.0, 300.0
HEIGHTS = (4, 8, 16, 32, 64, 128, 256)


class Scopes(NamedTuple):
    """The leaves of each group, and the features that they read."""

    leaf: np.ndarray  # consecutively
    variable: np.ndarray  # of each leaf
    offsets: np.ndarray  # (groups + 1,)
    width: np.ndarray  # (groups,): the number of features
    features: np.ndarray  # (variables,): the number of features


class Packing(NamedTuple):
    """``groups[i]`` is row ``row[i]`` of matrix ``block[i]``. The matrices have one shape."""

    groups: np.ndarray
    block: np.ndarray
    row: np.ndarray
    cost: float = 0.0


def scopes_of(circuit: Circuit, groups: Groups) -> Scopes:
    variable, offsets = circuit.graph.variable[groups.leaf], offsets_of(groups.sizes)
    values = table_sizes(circuit.graph, circuit.argument, circuit.num_variables)
    has_more_values = circuit.schema.size > values  # which share one more feature
    is_read = np.bincount(variable, minlength=circuit.num_variables) > 0
    features = np.where(is_read, values + has_more_values, 0)
    return Scopes(groups.leaf, variable, offsets, np.diff(offsets_of(features[variable])[offsets]), features)


def one_matrix(groups: np.ndarray) -> Packing:
    return Packing(groups, np.zeros_like(groups), np.arange(len(groups)))


def pack(scopes: Scopes) -> list[Packing]:
    """Small matrices for the groups where those are cheaper, and one over all features for the rest."""
    if not len(scopes.width):
        return []
    sort_keys = [combine.reduceat(scopes.variable, scopes.offsets[:-1]) for combine in (np.add, np.maximum, np.minimum)]
    by_scope = np.lexsort(sort_keys)
    full_row_cost = scopes.features.sum() * ENTRY_COST + GROUP_COST
    small = [each for each in _pack_by_width(scopes, by_scope) if each.cost < len(each.groups) * full_row_cost]
    is_left = np.ones(len(by_scope), bool)
    for packing in small:
        is_left[packing.groups] = False
    return [*small, one_matrix(np.flatnonzero(is_left))] if is_left.any() else small


def _pack_by_width(scopes: Scopes, by_scope: np.ndarray) -> list[Packing]:
    """A shape of matrix for each power of two in width. Neighbours share one where that is cheaper."""
    width = scopes.width[by_scope]

    def between(low: int, high: int) -> Packing:
        chosen = by_scope[(low < width) & (width <= high)]
        return min((_pack_alike(scopes, chosen, limit) for limit in (high, 2 * high)), key=lambda each: each.cost)

    powers = np.unique(2 ** np.ceil(np.log2(np.maximum(width, 8))).astype(int))
    packings: list[Packing] = []
    last_low = low = 0  # the widths just below the last packing's, and below the next one's
    for high in powers[powers < scopes.features.sum()].tolist():
        alone = between(low, high)
        merged = between(last_low, high) if packings else None
        if merged is not None and merged.cost < packings[-1].cost + alone.cost:
            packings[-1] = merged
        else:
            packings.append(alone)
            last_low = low
        low = high
    return packings


def _pack_alike(scopes: Scopes, chosen: np.ndarray, limit: int) -> Packing:
    """Matrices of the cheapest height that each read at most ``limit`` features."""
    lengths, widest = _neighbours(scopes, chosen, limit)

    def cost(height: int) -> float:
        of_a_block = widest * (FEATURE_COST + height * ENTRY_COST) + height * GROUP_COST + BLOCK_COST
        return float(SHAPE_COST + np.ceil(lengths / height).sum() * of_a_block)

    height = min((*HEIGHTS, int(lengths.max())), key=cost)
    first_block = offsets_of(-(-lengths // height))[:-1]
    block, row = np.divmod(ranges(np.zeros_like(lengths), lengths), height)
    return Packing(chosen, np.repeat(first_block, lengths) + block, row, cost(height))


def _neighbours(scopes: Scopes, chosen: np.ndarray, limit: int) -> tuple[np.ndarray, int]:
    """Cuts ``chosen`` wherever it would read over ``limit`` features. Gives the parts' lengths, and the most read."""
    variables, offsets, features = scopes.variable.data, scopes.offsets.data, scopes.features.data
    lengths, scope, width, widest = [0], set[int](), 0, 0
    for group in chosen.tolist():
        own = variables[offsets[group] : offsets[group + 1]]
        if not scope.issuperset(own):
            width += sum(map(features.__getitem__, set(own) - scope))
            if width > limit:
                lengths.append(0)
                scope, width = set(), int(scopes.width[group])
            scope.update(own)
            widest = max(widest, width)
        lengths[-1] += 1
    return np.array(lengths), widest


class Places(NamedTuple):
    """Where the leaves of a packing go. Leaves of one block and one variable share their columns."""

    block: np.ndarray  # of each leaf
    row: np.ndarray
    pair: np.ndarray  # of each leaf: its block and variable
    pair_block: np.ndarray
    pair_variable: np.ndarray

    def features(
        self, counts: np.ndarray, values: np.ndarray, entries: np.ndarray, shape: tuple[int, ...], fill: int
    ) -> Features:
        """Each pair has ``counts`` columns with these ``values``, in which its leaves have these ``entries``."""
        column_block, columns = np.repeat(self.pair_block, counts), (shape[0], shape[2])
        variable = in_rows(column_block, np.repeat(self.pair_variable, counts), columns, 0)
        first_column = ranks(column_block)[offsets_of(counts)[:-1]]
        entry, leaf = np.full((*shape[:2], variable.shape[1]), fill, np.int32), owners(counts[self.pair])
        entry[self.block[leaf], self.row[leaf], ranges(first_column[self.pair], counts[self.pair])] = entries
        return Features(variable, in_rows(column_block, values, columns, 0), entry)


def table_blocks(circuit: Circuit, scopes: Scopes, packing: Packing, room: Room) -> TableBlocks:
    """The index arrays that fill a packing's matrices."""
    sizes = np.diff(scopes.offsets)[packing.groups]
    members = ranges(scopes.offsets[packing.groups], sizes)
    leaf, block, row = scopes.leaf[members], np.repeat(packing.block, sizes), np.repeat(packing.row, sizes)
    pairs, pair = np.unique(block * circuit.num_variables + scopes.variable[members], return_inverse=True)
    places = Places(block, row, pair, *np.divmod(pairs, circuit.num_variables))

    counts, num_blocks = scopes.features[places.pair_variable], int(block.max()) + 1
    widest = int(np.bincount(places.pair_block, counts).max())
    num_blocks += -num_blocks % blocks_in_a_slice(num_blocks, widest)
    shape = num_blocks, max(int(row.max()) + 1, room.groups)

    one, zero, absent = (max(circuit.num_weights, room.weights) + place for place in (ONE, ZERO, ABSENT))
    entry_leaf, value = np.repeat(leaf, counts[pair]), ranges(np.zeros_like(leaf), counts[pair])
    argument = circuit.argument[entry_leaf]
    of_indicator = np.where(value == argument, one, zero)
    of_table = np.where(value < argument, circuit.first_weight[entry_leaf] + value, zero)
    entries = np.where(circuit.graph.kind[entry_leaf] == INDICATOR, of_indicator, of_table)
    no_leaf, each_once = max(circuit.num_leaves, room.leaves), np.ones_like(counts)
    return TableBlocks(
        observed=places.features(
            counts, ranges(np.zeros_like(counts), counts), entries, (*shape, room.features), absent
        ),
        missing=places.features(each_once, MISSING * each_once, leaf, (*shape, room.variables), no_leaf),
    )
