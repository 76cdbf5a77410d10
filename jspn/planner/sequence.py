"""Lists the units depth first, with each group of leaves just before its first parent. Few values then wait long."""

from array import array
from typing import NamedTuple

import numpy as np

from jspn.graph.dag import FAMILY, Graph
from jspn.graph.ragged import offsets_of, owners, ranges, short_ranges
from jspn.leaves.gaussian import Gaussian
from jspn.model.circuit import Circuit
from jspn.planner.columns import pack_columns
from jspn.planner.program import DENSE, GAUSSIANS, OTHER_FAMILY, SPARSE, TABLES, LeafIndex, UnitSequence
from jspn.planner.terms import PARAMETRIC, Groups, Terms

# The sizes of the ring buffers. A value goes to the smallest that does not come round before its last parent reads it.
RINGS = (16, 128, 1024)
PADDING = -1


class Units(NamedTuple):
    """The fields of `UnitSequence.units` but the first output, for some units in any order."""

    kind: np.ndarray
    num_outputs: np.ndarray
    first_input: np.ndarray
    num_inputs: np.ndarray
    matrix: np.ndarray
    num_left: np.ndarray
    has_weighted_terms: np.ndarray


class Matrices(NamedTuple):
    of_unit: np.ndarray
    matrices: np.ndarray  # as in `UnitSequence`, as are the others
    rows: np.ndarray
    positions: np.ndarray


def plan_sequence(
    circuit: Circuit, terms: Terms, reads: Graph, leaves: LeafIndex, slot: np.ndarray, node: np.ndarray
) -> UnitSequence:
    """``reads`` has the units that each unit reads, ``slot`` those of the groups, and ``node`` the nodes' numbers."""
    sums = np.concatenate([each.ravel() for each in terms.unit_nodes()])
    order = _depth_first(reads, root=int(np.searchsorted(terms.singles, terms.num_nodes - 1)))
    time = _inverse(order)
    term = _inverse(short_ranges(offsets_of(terms.num_terms)[order], terms.num_terms[order]))  # the new number of each
    parent = time[owners(terms.num_terms)[terms.factor_term]]
    first_read, last_read = np.full((2, terms.num_nodes + len(slot)), [[len(time)], [0]], np.int32)
    np.minimum.at(first_read, terms.factor, parent)
    np.maximum.at(last_read, terms.factor, parent)

    inputs, groups, columns, members = _input_units(circuit, leaves, terms.groups, first_read[terms.num_nodes :])
    matrices = _matrices_of(circuit, terms)
    units = Units(*map(np.append, inputs, _inner_units(terms, term, matrices.of_unit)))
    needed = np.where(groups == PADDING, len(time), first_read[terms.num_nodes + groups])
    needed = np.minimum.reduceat(needed, offsets_of(inputs.num_outputs)[:-1])
    listed = np.argsort(np.append(2 * needed, 2 * time + 1), kind="stable")

    value = np.append(np.where(groups == PADDING, PADDING, terms.num_nodes + groups), sums)
    value = value[ranges(offsets_of(units.num_outputs)[listed], units.num_outputs[listed])]
    first_output = offsets_of(units.num_outputs[listed])
    end_of_parent = first_output[1:][listed >= len(needed)]
    lifetime, is_value = end_of_parent[last_read[value]] - np.arange(len(value)), value != PADDING
    location = np.zeros(len(first_read), np.int32)
    location[value[is_value]] = _locations(lifetime[is_value])
    name = np.concatenate([np.resize(node, terms.num_nodes), slot], dtype=np.int32)

    factor_term, is_parametric = term[terms.factor_term], circuit.graph.kind[: circuit.num_leaves] >= FAMILY
    kind, *others = (field[listed] for field in units)
    return UnitSequence(
        units=np.stack([kind, first_output[:-1], *others], axis=1, dtype=np.int32),
        outputs=np.column_stack([location[value], name[value]]) * is_value[:, None],
        first_factor=offsets_of(np.bincount(factor_term, minlength=len(term))).astype(np.int32),
        factors=location[terms.factor[np.argsort(factor_term, kind="stable")]],
        term_weights=np.column_stack([terms.weight, term[terms.weight_term]]),
        matrices=matrices.matrices,
        matrix_rows=matrices.rows,
        positions=matrices.positions,
        columns=columns,
        members=members,
        leaves=np.column_stack(
            [leaves.variable, leaves.indicated, np.where(is_parametric, leaves.rank, leaves.first), leaves.length]
        ),
    )


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation), dtype=np.int32)
    return inverse


def _depth_first(reads: Graph, root: int) -> np.ndarray:
    """Each unit after all that it reads."""
    offsets, read = reads.offsets.data, reads.children.data
    order, is_seen, waiting = array("i"), bytearray(len(reads)), [root]
    while waiting:
        if (unit := waiting.pop()) < 0:  # all that it reads has been listed
            order.append(~unit)
        elif not is_seen[unit]:
            is_seen[unit] = True
            waiting += [~unit, *read[offsets[unit] : offsets[unit + 1]]]
    return np.array(order)


def _input_units(
    circuit: Circuit, leaves: LeafIndex, groups: Groups, first_parent: np.ndarray
) -> tuple[Units, np.ndarray, np.ndarray, np.ndarray]:
    """The units, the group of each of their outputs, and the columns and members that they read."""
    of_families = [GAUSSIANS if each.family is Gaussian else OTHER_FAMILY for each in circuit.leaf_sets]
    kind = np.array([*[TABLES] * PARAMETRIC, *of_families])[groups.kind]
    blocks = pack_columns(circuit, leaves, groups, kind, first_parent)
    outputs = np.full(blocks.height.sum(), PADDING)
    outputs[offsets_of(blocks.height)[blocks.block] + blocks.row] = np.arange(len(kind))
    first_column, zeros = offsets_of(blocks.num_columns)[:-1], np.zeros_like(blocks.kind)
    units = Units(blocks.kind, blocks.height, first_column, blocks.num_columns, zeros, zeros, zeros)
    return units, outputs, blocks.columns, blocks.members


def _inner_units(terms: Terms, term: np.ndarray, matrix: np.ndarray) -> Units:
    counts, sums = np.array([nodes.shape for nodes in terms.unit_nodes()]).T
    has_weights = np.bincount(owners(terms.num_terms)[terms.weight_term], minlength=counts.sum()) > 0
    return Units(
        kind=np.repeat([SPARSE, *[DENSE] * len(terms.dense)], counts),
        num_outputs=np.repeat(sums, counts),
        first_input=term[offsets_of(terms.num_terms)[:-1]],
        num_inputs=terms.num_terms,
        matrix=matrix,
        num_left=np.repeat([0, *(blocks.num_left for blocks in terms.dense)], counts),
        has_weighted_terms=has_weights,
    )


def _matrices_of(circuit: Circuit, terms: Terms) -> Matrices:
    found = Matrices(np.zeros(len(terms.singles), int), np.zeros((0, 3), int), np.zeros((0, 2), int), np.zeros(0, int))
    for blocks in terms.dense:
        (_, height), width = blocks.nodes.shape, blocks.position.shape[2]
        orders, order = _distinct(blocks.position.reshape(-1, width))
        first_position = len(found.positions) + width * order.reshape(blocks.position.shape[:2])
        rows = np.stack(np.broadcast_arrays(circuit.first_weight[blocks.nodes], first_position), axis=-1)
        rows, matrix = _distinct(rows.reshape(len(rows), -1))
        first_row = len(found.rows) + height * np.arange(len(rows))
        own = len(found.matrices) + matrix, np.column_stack(np.broadcast_arrays(first_row, height, width))
        found = Matrices(*map(np.concatenate, zip(found, (*own, rows.reshape(-1, 2), orders.ravel()), strict=True)))
    return found


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in the order in which they first come, and the number of each row among them."""
    numbers: dict[bytes, int] = {}
    number = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    return rows[np.unique(number, return_index=True)[1]], number


def _locations(lifetime: np.ndarray) -> np.ndarray:
    """Where each value goes, given how many are written from it on until its last parent has written its own."""
    ring, location, first = np.searchsorted(RINGS, lifetime), np.zeros(len(lifetime), int), 1
    for index, size in enumerate([*RINGS, len(lifetime)]):
        count = int((ring == index).sum())
        location[ring == index], first = first + np.arange(count) % size, first + min(count, size)
    return location
