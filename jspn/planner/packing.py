"""Packs groups of one-hot tables into matrices.

A group's value is its entries times the row's features, the indicators of all values. Groups that
cover much of the row form one matrix over all features. The others are sorted by scope and packed
into small matrices, each of which gathers only the features that it needs.
"""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import INDICATOR, table_sizes
from jspn.graph.ragged import offsets_of, owners, ranges, ranks
from jspn.model.circuit import Circuit
from jspn.planner.padding import in_rows
from jspn.planner.program import ABSENT, ONE, ZERO, OneHotLayer
from jspn.planner.terms import Groups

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
    left = np.flatnonzero(is_left)
    return [*small, Packing(left, np.zeros_like(left), np.arange(len(left)))] if len(left) else small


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


def one_hot_layer(circuit: Circuit, scopes: Scopes, packing: Packing) -> OneHotLayer:
    """Every value has a feature. One fewer and a bias would be faster, but would lose small counts."""
    sizes = np.diff(scopes.offsets)[packing.groups]
    members = ranges(scopes.offsets[packing.groups], sizes)
    leaf, block, row = scopes.leaf[members], np.repeat(packing.block, sizes), np.repeat(packing.row, sizes)
    # The leaves of one block and one variable share their features.
    pairs, pair = np.unique(block * circuit.num_variables + scopes.variable[members], return_inverse=True)
    pair_block, pair_variable = np.divmod(pairs, circuit.num_variables)
    scope, counts = in_rows(pair_block, pair_variable, 0), scopes.features[pair_variable]
    leaves = np.full((len(scope), row.max() + 1, scope.shape[1]), circuit.num_leaves, np.int32)
    leaves[block, row, ranks(pair_block)[pair]] = leaf

    feature_block = np.repeat(pair_block, counts)
    variable = in_rows(feature_block, np.repeat(pair_variable, counts), 0)
    member, value = owners(counts[pair]), ranges(np.zeros_like(leaf), counts[pair])
    feature = ranks(feature_block)[offsets_of(counts)[pair]][member] + value

    one, zero, absent = (circuit.num_weights + place for place in (ONE, ZERO, ABSENT))
    argument = circuit.argument[leaf[member]]
    of_indicator = np.where(value == argument, one, zero)
    of_table = np.where(value < argument, circuit.first_weight[leaf[member]] + value, zero)
    entry = np.full((*leaves.shape[:2], variable.shape[1]), absent, np.int32)
    entry[block[member], row[member], feature] = np.where(
        circuit.graph.kind[leaf[member]] == INDICATOR, of_indicator, of_table
    )
    return OneHotLayer(variable, in_rows(feature_block, ranges(np.zeros_like(counts), counts), 0), entry, scope, leaves)
