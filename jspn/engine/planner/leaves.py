"""Chooses how each leaf is evaluated, and writes the index arrays for that."""

from typing import NamedTuple

import numpy as np

from jspn.columns.from_leaves import table_sizes
from jspn.engine.leaves.families import FamilyLeaves
from jspn.engine.leaves.gaussians import GaussianLeaves
from jspn.engine.leaves.histograms import HistogramLeaves
from jspn.engine.leaves.lookups import Lookups
from jspn.engine.leaves.one_hot import TableBlocks
from jspn.engine.leaves.slices import Slices
from jspn.engine.leaves.tables import Tables
from jspn.engine.planner.packing import ENTRY_COST, FEATURE_COST, one_matrix, pack, scopes_of, table_blocks
from jspn.engine.planner.padding import NO_VALUE, Room, in_rows, padded
from jspn.engine.planner.terms import LOOKUP, ONE_HOT, PARAMETRIC, Groups
from jspn.engine.sizes import limits
from jspn.graph.dag import FAMILY, INDICATOR
from jspn.graph.ragged import offsets_of, owners, ranks
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.histogram import Histogram
from jspn.model.circuit import Circuit
from jspn.model.segments import Segments, scattered

LOOKUP_COST = 4.0  # of a leaf, in the unit of packing.py
MAX_ALWAYS_ONE_HOT = 16  # values; fewer would not repay the compilation of lookups
MAX_COPIED_ENTRIES = 2**22  # one-hot matrices hold a tied table once for each of its leaves
MIN_MATRIX_LEAVES, MIN_MATRIX_FILL = 256, 1 / 12  # fewer or sparser Gaussians are faster one by one


class Leaves(NamedTuple):
    tables: Tables
    families: tuple[FamilyLeaves, ...]
    groups: np.ndarray  # the group behind each value that they give, or NO_VALUE


def ways_of_leaves(circuit: Circuit, room: Room) -> np.ndarray:
    """A one-hot product costs in proportion to a variable's values, and a lookup the same for any number."""
    kind, variable = circuit.graph.kind[: circuit.num_leaves], circuit.graph.variable[: circuit.num_leaves]
    values = table_sizes(circuit.graph, circuit.argument, circuit.num_variables)
    num_tables = np.bincount(variable[kind < FAMILY], minlength=circuit.num_variables)
    is_cheaper = num_tables * LOOKUP_COST < values * (FEATURE_COST + num_tables * ENTRY_COST)
    is_looked_up = is_cheaper & (values > max(MAX_ALWAYS_ONE_HOT, room.features))
    if circuit.has_ties and (num_tables * values)[~is_looked_up].sum() > MAX_COPIED_ENTRIES:
        is_looked_up[:] = True
    way_of_table = np.where(is_looked_up[variable], LOOKUP, ONE_HOT)
    return np.where(kind < FAMILY, way_of_table, PARAMETRIC + kind.astype(np.int64) - FAMILY)


def plan_leaves(circuit: Circuit, groups: Groups, room: Room) -> Leaves:
    numbers, one_hot = groups.of_way(ONE_HOT)
    scopes, blocks, given = scopes_of(circuit, one_hot), [], []
    for packing in [one_matrix(np.arange(len(numbers)))] if room.groups and len(numbers) else pack(scopes):
        blocks.append(table_blocks(circuit, scopes, packing, room))
        given.append(np.full(blocks[-1].observed.entry.shape[:2], NO_VALUE))
        given[-1][packing.block, packing.row] = numbers[packing.groups]

    numbers, looked_up = groups.of_way(LOOKUP)
    lookups = _lookups(circuit, looked_up) if len(numbers) else None
    if lookups is not None:
        given.append(padded(numbers, lookups.num_groups, NO_VALUE))

    families = []
    for index in range(len(circuit.leaf_sets)):
        numbers, own = groups.of_way(PARAMETRIC + index)
        families.append(_family(circuit, index, own, sum(each.size for each in given), room))
        given.append(padded(numbers, families[-1].num_groups, NO_VALUE))
    return Leaves(_tables(circuit, tuple(blocks), lookups, room), tuple(families), np.concatenate(given, axis=None))


def _indicated(circuit: Circuit) -> np.ndarray:
    return np.where(circuit.graph.kind == INDICATOR, circuit.argument, -1)[: circuit.num_leaves]


def _tables(circuit: Circuit, blocks: tuple[TableBlocks, ...], lookups: Lookups | None, room: Room) -> Tables:
    """With room, all further weights count as the entries of a spare, last leaf."""
    lengths = circuit.weight_counts[: circuit.num_leaves]
    leaf = padded(owners(lengths), room.weights, room.leaves - 1)
    if room.leaves:
        has_table = padded(lengths > 0, room.leaves, False)
        segments = Segments((scattered(leaf, len(has_table)),))
        table_leaf = np.where(has_table, np.arange(len(has_table)), len(has_table) - 1)
    else:
        segments, table_leaf = Segments.of(lengths[lengths > 0]), np.flatnonzero(lengths)
    return Tables(
        blocks=blocks,
        lookups=lookups,
        beyond=padded(table_sizes(circuit.graph, circuit.argument, circuit.num_variables), room.variables, 0),
        segments=segments,
        table_leaf=table_leaf if room.leaves or not lengths.all() else None,
        leaf=leaf,
        value=padded(
            np.arange(lengths.sum(), dtype=np.int32) - np.repeat(offsets_of(lengths)[:-1].astype(np.int32), lengths),
            room.weights,
            0,
        ),
        variable=padded(circuit.graph.variable[: circuit.num_leaves], room.leaves, 0),
        indicated=padded(_indicated(circuit), room.leaves, -1),
        owner=circuit.owner[: circuit.num_leaves] if circuit.has_ties else None,
    )


def _slices(leaf: np.ndarray, group: np.ndarray, spare_group: int) -> Slices:
    """Of even length."""
    num_slices = -(-len(leaf) // limits().slice_leaves)
    row = np.arange(len(leaf)) // -(-len(leaf) // num_slices)
    return Slices(in_rows(row, leaf, (0, 0), leaf[0]), in_rows(row, group, (0, 0), spare_group))


def _lookups(circuit: Circuit, groups: Groups) -> Lookups:
    group, spare_group = owners(groups.sizes), len(groups.sizes)
    variable = circuit.graph.variable[groups.leaf]
    counts = np.bincount(variable)
    width = min(int(counts[counts > 0].mean()), limits().slice_leaves)
    row = offsets_of(-(-counts // width))[variable] + ranks(variable) // width
    in_order = np.argsort(groups.leaf)  # of their entries in memory
    return Lookups(
        variable=circuit.graph.variable[: circuit.num_leaves],
        first=(circuit.first_weight * (circuit.weights_read > 0))[: circuit.num_leaves],
        length=circuit.weights_read[: circuit.num_leaves],
        indicated=_indicated(circuit),
        slices=_slices(groups.leaf[in_order], group[in_order], spare_group),
        by_variable=Slices(in_rows(row, groups.leaf, (0, 0), groups.leaf[0]), in_rows(row, group, (0, 0), spare_group)),
        alone=groups.leaf if (groups.sizes == 1).all() else None,
        num_groups=spare_group + 1,
        are_whole=bool((circuit.weights_read[groups.leaf] == circuit.schema.size[variable]).all()),
    )


def _family(circuit: Circuit, index: int, groups: Groups, start: int, room: Room) -> FamilyLeaves:
    """With room, the family's last leaf is repeated in the spare group."""
    (family, fixed, _), nodes = circuit.leaf_sets[index], circuit.nodes_of(index)
    num_groups = max(len(groups.sizes), room.groups) + 1
    group = padded(owners(groups.sizes)[np.argsort(groups.leaf)], room.leaves, num_groups - 1)
    repeated = np.minimum(np.arange(len(group)), len(nodes) - 1)
    row, num_rows = circuit.rows_of(index)[repeated], len(circuit.owners_of(index))
    variable, fixed = circuit.graph.variable[nodes][repeated], {key: array[row] for key, array in fixed.items()}
    columns = np.arange(room.variables) if room.variables else np.unique(variable)
    node, slices = padded(nodes, room.leaves, room.leaves - 1), _slices(np.arange(len(group)), group, num_groups - 1)
    common = (
        fixed,
        family,
        variable,
        node,
        group,
        columns,
        slices,
        row if num_rows < len(nodes) else None,
        start,
        num_groups,
        num_rows,
    )

    if family is Histogram:
        grids = np.column_stack([variable, fixed["breaks"]])
        _, grid_leaf, grid = np.unique(grids, axis=0, return_index=True, return_inverse=True)
        return HistogramLeaves(*common, grid.ravel(), grid_leaf)
    if family is Gaussian and len(nodes) >= max(
        MIN_MATRIX_LEAVES, MIN_MATRIX_FILL * num_groups * len(columns), 2 * num_groups
    ):
        column, leaf_at = np.searchsorted(columns, variable), np.full((num_groups, len(columns)), len(nodes))
        leaf_at[group, column] = np.arange(len(nodes))
        return GaussianLeaves(*common, column, leaf_at)
    return FamilyLeaves(*common)
