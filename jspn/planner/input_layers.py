"""Chooses the kind of input layer for each leaf, and writes those layers."""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import FAMILY, INDICATOR, table_sizes
from jspn.graph.ragged import common_run_length, offsets_of, owners, ranks
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.histogram import Histogram
from jspn.model.circuit import Circuit
from jspn.model.segments import Segments, Stretch
from jspn.planner.packing import ENTRY_COST, FEATURE_COST, one_hot_layer, pack, scopes_of
from jspn.planner.padding import in_rows
from jspn.planner.program import (
    ByVariable,
    FamilyLayer,
    GaussianLayer,
    HistogramLayer,
    LeafIndex,
    LookupLayer,
    OneHotLayer,
)
from jspn.planner.terms import LOOKUP, ONE_HOT, PARAMETRIC, Groups

LOOKUP_COST = 4.0  # of a leaf, in the unit of packing.py
MAX_ALWAYS_ONE_HOT = 16  # values; fewer would not repay the compilation of lookups
MAX_COPIED_ENTRIES = 2**22  # one-hot matrices hold a tied table once for each of its leaves
MIN_MATRIX_LEAVES, MIN_MATRIX_FILL = 256, 1 / 12  # fewer or sparser Gaussians are faster one by one


class InputLayers(NamedTuple):
    tables: tuple[OneHotLayer | LookupLayer, ...]
    families: tuple[FamilyLayer, ...]
    slot: np.ndarray  # of each group of leaves
    num_slots: int


def kinds_of_leaves(circuit: Circuit) -> np.ndarray:
    """A one-hot product costs in proportion to a variable's values, and a lookup the same for any number."""
    kind, variable = circuit.graph.kind[: circuit.num_leaves], circuit.graph.variable[: circuit.num_leaves]
    values = table_sizes(circuit.graph, circuit.argument, circuit.num_variables)
    num_tables = np.bincount(variable[kind < FAMILY], minlength=circuit.num_variables)
    is_cheaper = num_tables * LOOKUP_COST < values * (FEATURE_COST + num_tables * ENTRY_COST)
    is_looked_up = is_cheaper & (values > MAX_ALWAYS_ONE_HOT)
    if circuit.has_ties and (num_tables * values)[~is_looked_up].sum() > MAX_COPIED_ENTRIES:
        is_looked_up[:] = True
    of_tables = np.where(is_looked_up[variable], LOOKUP, ONE_HOT)
    return np.where(kind < FAMILY, of_tables, PARAMETRIC + kind.astype(np.int64) - FAMILY)


def plan_input_layers(circuit: Circuit, groups: Groups) -> InputLayers:
    slot, num_slots = np.zeros(len(groups.sizes), np.int32), 1

    def place(numbers: np.ndarray, positions: np.ndarray, count: int) -> None:
        nonlocal num_slots
        slot[numbers], num_slots = num_slots + positions, num_slots + count

    tables: list[OneHotLayer | LookupLayer] = []
    numbers, own = groups.of_kind(ONE_HOT)
    for packing in pack(scopes := scopes_of(circuit, own)):
        tables.append(layer := one_hot_layer(circuit, scopes, packing))
        place(numbers[packing.groups], packing.block * layer.entry.shape[1] + packing.row, layer.num_groups)
    numbers, own = groups.of_kind(LOOKUP)
    if len(numbers):
        tables.append(_lookup_layer(circuit, own))
        place(numbers, np.arange(len(numbers)), len(numbers))
    families = []
    for index in range(len(circuit.leaf_sets)):
        numbers, own = groups.of_kind(PARAMETRIC + index)
        families.append(_family_layer(circuit, index, own))
        place(numbers, np.arange(len(numbers)), len(numbers))
    return InputLayers(tuple(tables), tuple(families), slot, num_slots)


def by_variable(circuit: Circuit, leaf: np.ndarray, group: np.ndarray, num_groups: int) -> ByVariable:
    """A batch has room for as many leaves as a variable has on average."""
    variable = circuit.graph.variable[leaf]
    counts = np.bincount(variable)
    width = int(counts[counts > 0].mean())
    batch = offsets_of(-(-counts // width))[variable] + ranks(variable) // width
    leaves = in_rows(batch, leaf, -1)
    leaves = np.where(leaves < 0, leaves[:, :1], leaves)
    return ByVariable(circuit.graph.variable[leaves[:, 0]], leaves, in_rows(batch, group, num_groups))


def leaf_index(circuit: Circuit) -> LeafIndex:
    leaves = slice(circuit.num_leaves)
    kind, length, owner = circuit.graph.kind[leaves], circuit.weights_read[leaves], circuit.weight_counts[leaves]
    owner = np.flatnonzero(owner)
    return LeafIndex(
        variable=circuit.graph.variable[leaves],
        indicated=np.where(kind == INDICATOR, circuit.argument[leaves], -1),
        first=np.where(length > 0, circuit.first_weight[leaves], 0),
        length=length,
        table=np.where(length > 0, np.searchsorted(owner, circuit.owner[leaves]), len(owner)),
        owner=owner,
        rank=ranks(kind),
        tables=Segments.of(length[owner]),
    )


def _lookup_layer(circuit: Circuit, groups: Groups) -> LookupLayer:
    group, count = owners(groups.sizes), len(groups.sizes)
    is_even = (groups.sizes == groups.sizes[0]).all()
    variable = circuit.graph.variable[groups.leaf]
    return LookupLayer(
        leaf=groups.leaf,
        variable=variable[:: common_run_length(variable)],
        groups=Stretch.even(count, int(groups.sizes[0])) if is_even else Stretch.scattered(group, count),
        by_variable=by_variable(circuit, groups.leaf, group, count),
    )


def _family_layer(circuit: Circuit, index: int, groups: Groups) -> FamilyLayer:
    (family, fixed, _), leaf, row = circuit.leaf_sets[index], circuit.nodes_of(index), circuit.rows_of(index)
    group, count = owners(groups.sizes)[np.argsort(groups.leaf)], len(groups.sizes)
    variable, fixed = circuit.graph.variable[leaf], {key: array[row] for key, array in fixed.items()}
    columns, own_row = np.unique(variable), row if len(circuit.owners_of(index)) < len(leaf) else None
    is_other = circuit.graph.is_leaf & (circuit.graph.kind != FAMILY + index)
    is_alone = ~np.isin(np.arange(circuit.num_variables), circuit.graph.variable[is_other])
    batches = by_variable(circuit, leaf, group, count)
    common = fixed, family, leaf, variable, group, own_row, batches, columns, is_alone, count, int(row.max()) + 1

    if family is Histogram:
        grids = np.column_stack([variable, fixed["breaks"]])
        _, grid_leaf, grid = np.unique(grids, axis=0, return_index=True, return_inverse=True)
        return HistogramLayer(*common, grid.ravel(), grid_leaf)
    if family is Gaussian and len(leaf) >= max(MIN_MATRIX_LEAVES, MIN_MATRIX_FILL * count * len(columns), 2 * count):
        column, leaf_at = np.searchsorted(columns, variable), np.full((count, len(columns)), len(leaf))
        leaf_at[group, column] = np.arange(len(leaf))
        return GaussianLayer(*common, column, leaf_at)
    return FamilyLayer(*common)
