"""Packs groups of tables into matrices.

A group's value is its entries times the row's *features*, the indicators of all values. Groups
that cover much of the row form one matrix over all features. The others are sorted by scope and
packed into small matrices, each of which gathers only the features that it needs.
"""

from typing import NamedTuple

import numpy as np

from jspn.columns.from_leaves import table_sizes
from jspn.engine.tables import MISSING, Features, TableBlocks, blocks_in_a_slice
from jspn.errors import LimitError
from jspn.graph.dag import INDICATOR
from jspn.graph.ragged import offsets_of, owners, ranges, ranks
from jspn.model.circuit import Circuit

# Nanoseconds for a row, up and down, on one CPU core. Only their ratios matter.
ENTRY_COST, FEATURE_COST, GROUP_COST, BLOCK_COST, SHAPE_COST = 0.055, 0.6, 0.4, 10.0, 300.0
FREE_ENTRIES = 2**26  # beyond these, matrices must be in proportion to the circuit
HEIGHTS = (4, 8, 16, 32, 64, 128, 256)


class Packing(NamedTuple):
    """``groups[i]`` is row ``row[i]`` of matrix ``block[i]``. The matrices have one shape."""

    groups: np.ndarray
    block: np.ndarray
    row: np.ndarray
    cost: float


class Groups:
    """The leaves of each group, and the features that they read."""

    def __init__(self, circuit: Circuit, leaf: np.ndarray, sizes: np.ndarray) -> None:
        self.leaf, self.sizes, self.offsets = leaf, sizes, offsets_of(sizes)
        self.variable = circuit.graph.variable[leaf]
        # Values past every table of a variable share one more feature.
        self.beyond = table_sizes(circuit.graph, circuit.argument, circuit.num_variables)
        self.features = self.beyond + ((self.beyond > 0) & (circuit.schema.size > self.beyond))
        self.width = np.diff(offsets_of(self.features[self.variable])[self.offsets])
        if self.width.sum() > max(FREE_ENTRIES, 32 * (circuit.num_weights + circuit.num_edges)):
            raise LimitError(
                f"variable {self.features.argmax()} has {self.features.max():,} values and many indicators, "
                "each of which would be evaluated over all of them; use Categorical leaves instead"
            )

    def members(self, groups: np.ndarray) -> np.ndarray:
        return ranges(self.offsets[groups], self.sizes[groups])


def pack(groups: Groups) -> list[Packing]:
    """Divides the groups into classes by width, and merges classes where that is cheaper."""
    if not len(groups.sizes):
        return []
    starts = groups.offsets[:-1]
    keys = [reduce.reduceat(groups.variable, starts) for reduce in (np.add, np.maximum, np.minimum)]
    by_scope = np.lexsort(keys)
    width, full_width = groups.width[by_scope], int(groups.features.sum())

    def between(low: int, high: int) -> Packing:
        chosen = by_scope[(low < width) & (width <= high)]
        return min((_pack_class(groups, chosen, limit) for limit in (high, 2 * high)), key=lambda p: p.cost)

    limits = np.unique(2 ** np.ceil(np.log2(np.maximum(width, 8))).astype(int)).tolist()
    classes: list[tuple[int, Packing]] = []  # the bound below each class, and its packing
    previous = 0
    for limit in (limit for limit in limits if limit < full_width):
        classes.append((previous, between(previous, limit)))
        if len(classes) > 1:
            merged = between(classes[-2][0], limit)
            if merged.cost < classes[-2][1].cost + classes[-1][1].cost:
                classes[-2:] = [(classes[-2][0], merged)]
        previous = limit

    row_cost = full_width * ENTRY_COST + GROUP_COST
    gathered = [packing for _, packing in classes if packing.cost < len(packing.groups) * row_cost]
    rest = np.setdiff1d(by_scope, np.concatenate([by_scope[:0], *(packing.groups for packing in gathered)]))
    full = Packing(rest, np.zeros_like(rest), np.arange(len(rest)), len(rest) * row_cost)
    return [*gathered, full] if len(rest) else gathered


def _pack_class(groups: Groups, chosen: np.ndarray, limit: int) -> Packing:
    """Cuts ``chosen`` into runs that read at most ``limit`` features, and the runs into matrices."""
    variables, offsets, features = groups.variable.data, groups.offsets.data, groups.features.data
    lengths, scope, width, widest = [0], set[int](), 0, 0
    for group in chosen.tolist():
        own = variables[offsets[group] : offsets[group + 1]]
        if not scope.issuperset(own):
            width += sum(map(features.__getitem__, set(own) - scope))
            if width > limit:
                lengths.append(0)
                scope, width = set(), int(groups.width[group])
            scope.update(own)
            widest = max(widest, width)
        lengths[-1] += 1
    runs = np.array(lengths)

    def cost(height: int) -> float:
        each = widest * (FEATURE_COST + height * ENTRY_COST) + height * GROUP_COST + BLOCK_COST
        return float(SHAPE_COST + np.ceil(runs / height).sum() * each)

    height = min((*HEIGHTS, int(runs.max())), key=cost)
    position = ranges(np.zeros_like(runs), runs)
    block = np.repeat(offsets_of(-(-runs // height))[:-1], runs) + position // height
    return Packing(chosen, block, position % height, cost(height))


def table_blocks(circuit: Circuit, groups: Groups, packing: Packing) -> TableBlocks:
    """The index arrays that fill a packing's matrices."""
    members = groups.members(packing.groups)
    leaf, variable = groups.leaf[members], groups.variable[members]
    block, row = (np.repeat(index, groups.sizes[packing.groups]) for index in (packing.block, packing.row))
    pairs, pair = np.unique(block * circuit.num_variables + variable, return_inverse=True)
    pair_block, pair_variable = np.divmod(pairs, circuit.num_variables)

    counts, blocks = groups.features[pair_variable], int(packing.block.max()) + 1
    shape = (
        blocks + -blocks % blocks_in_a_slice(blocks, int(np.bincount(pair_block, counts).max())),
        int(packing.row.max()) + 1,
    )

    def features(counts: np.ndarray, values: np.ndarray, entries: np.ndarray, padding: int) -> Features:
        """Each pair of a block and a variable has ``counts`` features with these ``values``."""
        feature_block = np.repeat(pair_block, counts)
        column = ranks(feature_block)
        read = np.zeros((2, shape[0], column.max() + 1), np.int32)
        read[:, feature_block, column] = np.repeat(pair_variable, counts), values
        entry = np.full((*shape, read.shape[-1]), padding, np.int32)
        owner = owners(counts[pair])
        entry[block[owner], row[owner], ranges(column[offsets_of(counts)[:-1]][pair], counts[pair])] = entries
        return Features(read[0], read[1], entry)

    cell_leaf, value = np.repeat(leaf, counts[pair]), ranges(np.zeros_like(leaf), counts[pair])
    argument, one, zero = circuit.argument[cell_leaf], circuit.num_weights, circuit.num_weights + 1
    entries = np.where(
        circuit.graph.kind[cell_leaf] == INDICATOR,
        np.where(value == argument, one, zero),
        np.where(value < argument, circuit.weight_offsets[cell_leaf] + value, zero),
    )
    return TableBlocks(
        observed=features(counts, ranges(np.zeros_like(counts), counts), entries, circuit.num_weights + 2),
        missing=features(np.ones_like(counts), np.full_like(counts, MISSING), leaf, circuit.num_leaves),
    )
