"""Packs groups of leaves into blocks. A block has a column of leaves for each variable of its groups."""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import table_sizes
from jspn.graph.ragged import offsets_of, owners, ranges
from jspn.graph.scopes import mixed
from jspn.graph.size import MAX_INDEX
from jspn.model.circuit import Circuit
from jspn.planner.program import TABLES, LeafIndex, UnitSequence
from jspn.planner.terms import Groups

HEIGHT_STEP, MAX_HEIGHT = 8, 64  # a block has room for a multiple of the first, up to the second
MAX_PANEL_WASTE, SMALL_PANELS = 32, 2**22  # entries for each weight or leaf, and entries that cost little anyway


class Blocks(NamedTuple):
    block: np.ndarray  # (groups,): that of each
    row: np.ndarray  # (groups,): its place there
    kind: np.ndarray  # (blocks,), as are the next two
    height: np.ndarray
    num_columns: np.ndarray
    columns: np.ndarray  # as in `UnitSequence`, as is the next
    members: np.ndarray


def pack_columns(
    circuit: Circuit, leaves: LeafIndex, groups: Groups, kind: np.ndarray, first_parent: np.ndarray
) -> Blocks:
    """``kind`` has the kind of unit for each group, and ``first_parent`` says when it is first needed."""
    variable, count = circuit.graph.variable[groups.leaf], circuit.num_variables
    block, row = _blocks_of(variable, groups.sizes, kind, first_parent)
    height = -(-np.bincount(block) // HEIGHT_STEP) * HEIGHT_STEP
    group = owners(groups.sizes)
    pairs, column = np.unique(block[group] * count + variable, return_inverse=True)
    column_block, column_variable = np.divmod(pairs, count)
    first_member = offsets_of(height[column_block])
    members = np.full(first_member[-1], -1, np.int32)
    members[first_member[column] + row[group]] = groups.leaf

    # Columns share a panel if they read the same entries in the same way, as those of tied tables do.
    first, length, indicated = (
        np.asarray(each)[groups.leaf] for each in (leaves.first, leaves.length, leaves.indicated)
    )
    has_potentials = circuit.schema.has_codebook[column_variable]  # which a panel takes from its first variable
    size = table_sizes(circuit.graph, circuit.argument, count)[column_variable]
    block_kind = kind[np.unique(block, return_index=True)[1]]
    key = _key_of(size, height[column_block], np.where(has_potentials, column_variable, -1))
    np.add.at(key, column, _key_of(row[group], first, length, indicated))
    _, owner, panel = np.unique(key, return_index=True, return_inverse=True)
    panel = np.where(block_kind[column_block] == TABLES, owner[panel], -1)
    columns = np.column_stack([column_variable, panel, first_member[:-1], height[column_block]])
    return Blocks(block, row, block_kind, height, np.bincount(column_block), columns, members)


def are_compact(sequence: UnitSequence, table_size: np.ndarray, circuit: Circuit) -> bool:
    """A column has an entry for every value of its variable, which is too many for indicators of 50,000 values."""
    columns = np.asarray(sequence.columns)
    variable, _, _, height = columns[columns[:, 1] == np.arange(len(columns))].T
    entries = (table_size[variable].astype(np.int64) * height).sum()
    allowed = SMALL_PANELS + MAX_PANEL_WASTE * (circuit.num_weights + circuit.num_leaves)
    return bool(entries <= min(allowed, MAX_INDEX) and table_size.max() <= 2**24)


def _blocks_of(
    variable: np.ndarray, sizes: np.ndarray, kind: np.ndarray, first_parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Many groups of one scope and one parent make a tall block. The others go with those of the nearest scopes."""
    starts = offsets_of(sizes)[:-1]
    scope = np.add.reduceat(mixed(variable), starts)
    _, run, run_length = np.unique(scope + _key_of(first_parent, kind), return_inverse=True, return_counts=True)
    is_tall = run_length[run] >= HEIGHT_STEP
    size_class = np.log2(sizes).astype(int) // 2 * (1 + kind.max()) + kind
    part = np.where(is_tall, 1 + size_class.max() + run, size_class)
    extremes = [combine.reduceat(variable, starts) for combine in (np.maximum, np.minimum)]
    order = np.lexsort([first_parent, scope, *extremes, part])
    lengths = np.unique(part, return_counts=True)[1]
    row = ranges(np.zeros_like(lengths), lengths) % np.where(is_tall[order], MAX_HEIGHT, HEIGHT_STEP)
    back = np.argsort(order)
    return (np.cumsum(row == 0) - 1)[back], row[back]


def _key_of(*numbers: np.ndarray) -> np.ndarray:
    key = np.zeros(len(numbers[0]), np.uint64)
    for each in numbers:
        key = mixed(key + each.astype(np.uint64))
    return mixed(key)
