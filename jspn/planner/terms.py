"""Rewrites a circuit as sums of terms, so that few nodes need a value of their own.

A product or a one-child sum with a single parent dissolves into that parent's term. The leaves of
a term that go to one kind of input layer merge into one group.
"""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import PRODUCT, SUM, Graph
from jspn.graph.ragged import distinct, offsets_of, owners, short_ranges
from jspn.model.circuit import Circuit
from jspn.planner.blocks import DenseBlocks

ONE_HOT, LOOKUP, PARAMETRIC = range(3)  # kinds of input layer; the i-th family's is PARAMETRIC + i
MIN_SHARED_TO_MERGE = 4  # a term with fewer one-hot tables reads those that others read too from one value


class Groups(NamedTuple):
    """Leaves whose values are only ever needed as a sum."""

    leaf: np.ndarray  # the leaves of all groups, consecutively
    sizes: np.ndarray  # (groups,)
    kind: np.ndarray  # (groups,), in rising order

    def of_kind(self, kind: int) -> tuple[np.ndarray, "Groups"]:
        """The numbers of the groups for this kind of layer, and those groups."""
        chosen = self.kind == kind
        return np.flatnonzero(chosen), Groups(
            self.leaf[np.repeat(chosen, self.sizes)], self.sizes[chosen], self.kind[chosen]
        )


class Terms(NamedTuple):
    """A unit is a single node or a dense block. The singles come first, then the blocks shape by shape."""

    singles: np.ndarray  # the nodes that are units on their own
    dense: list[DenseBlocks]
    num_terms: np.ndarray  # (units,); the terms of a unit are consecutive
    factor: np.ndarray  # what terms read: a node, or num_nodes + a group
    factor_term: np.ndarray  # the term of each
    weight: np.ndarray  # the positions in log_weights of the sum edges outside dense blocks
    weight_term: np.ndarray  # the term of each
    groups: Groups
    num_nodes: int  # the root is the last of them

    def unit_nodes(self) -> list[np.ndarray]:
        """The nodes of the singles and of each dense shape, as (units, nodes in a unit)."""
        return [self.singles[:, None], *(blocks.nodes for blocks in self.dense)]


class Edges(NamedTuple):
    """The edges that are read. The first sum of a dense block reads the children for all of them."""

    parent: np.ndarray
    child: np.ndarray
    position: np.ndarray  # among the parent's children
    in_block: np.ndarray  # whether a dense block reads it; these edges come last


def find_terms(circuit: Circuit, dense: list[DenseBlocks], kind_of_leaf: np.ndarray) -> Terms:
    graph = _with_inner_root(circuit.graph)
    is_single = ~graph.is_leaf
    for blocks in dense:
        is_single[blocks.nodes] = False
        if blocks.num_left:
            is_single[graph.children[blocks.first_edges(graph)]] = False
    edges = _read_edges(graph, is_single, dense)

    num_parents = np.bincount(edges.child, minlength=len(graph))
    has_one_term = (graph.kind == PRODUCT) | (graph.fan_in == 1)
    dissolves = has_one_term & (num_parents == 1)
    singles = np.flatnonzero(is_single & ~dissolves)
    terms_of_singles = np.where(has_one_term[singles], 1, graph.fan_in[singles])
    terms_of_blocks = [np.full(len(blocks.nodes), blocks.num_terms) for blocks in dense]
    num_terms = np.concatenate([terms_of_singles, *terms_of_blocks])

    first_term = np.zeros(len(graph), np.int32)
    first_term[singles] = offsets_of(terms_of_singles)[:-1]
    term = first_term[edges.parent] + edges.position * ~has_one_term[edges.parent]
    term[edges.in_block] = np.arange(terms_of_singles.sum(), num_terms.sum())
    term = term[_outermost_edges(edges, dissolves)]

    has_weight = (graph.kind == SUM)[edges.parent] & ~edges.in_block
    weight = circuit.first_weight.astype(np.int32)[edges.parent[has_weight]] + edges.position[has_weight]
    to_leaf = graph.is_leaf[edges.child]
    to_unit = ~to_leaf & ~dissolves[edges.child]
    groups, group, group_term = _group_leaves(edges.child[to_leaf], term[to_leaf], kind_of_leaf, num_parents)
    return Terms(
        singles=singles,
        dense=dense,
        num_terms=num_terms,
        factor=np.concatenate([len(graph) + group, edges.child[to_unit]], dtype=np.int32),
        factor_term=np.concatenate([group_term, term[to_unit]]),
        weight=weight,
        weight_term=term[has_weight],
        groups=groups,
        num_nodes=len(graph),
    )


def inputs_of_units(terms: Terms) -> Graph:
    """The units that each unit reads."""
    unit_of = np.full(terms.num_nodes + len(terms.groups.sizes), -1, np.int32)  # groups belong to none
    count = 0
    for nodes in terms.unit_nodes():
        unit_of[nodes] = count + np.arange(len(nodes))[:, None]
        count += len(nodes)
    parent, read = owners(terms.num_terms)[terms.factor_term].astype(np.int64), unit_of[terms.factor]
    parent, read = np.divmod(distinct((parent * count + read)[read >= 0]), count)
    kind, variable = np.broadcast_to(SUM, count), np.broadcast_to(-1, count)
    return Graph(kind, offsets_of(np.bincount(parent, minlength=count)), read.astype(np.int32), variable)


def _with_inner_root(graph: Graph) -> Graph:
    if len(graph) > 1:
        return graph
    kind, variable = np.append(graph.kind, [PRODUCT]), np.append(graph.variable, [-1])
    return Graph(kind, np.array([0, 0, 1]), np.array([0]), variable)


def _read_edges(graph: Graph, is_single: np.ndarray, dense: list[DenseBlocks]) -> Edges:
    singles = np.flatnonzero(is_single).astype(np.int32)
    of_blocks = np.concatenate([singles[:0], *(each.read_edges(graph).ravel() for each in dense)])
    block_parent, fan_in = np.searchsorted(graph.offsets, of_blocks, "right") - 1, graph.fan_in[singles]
    parent = np.concatenate([np.repeat(singles, fan_in), block_parent], dtype=np.int32)
    child = np.concatenate([graph.children[np.repeat(is_single, graph.fan_in)], graph.children[of_blocks]])
    positions = short_ranges(np.zeros_like(singles), fan_in), of_blocks - graph.offsets[block_parent]
    in_block = np.repeat([False, True], list(map(len, positions)))
    return Edges(parent, child, np.concatenate(positions, dtype=np.int32), in_block)


def _outermost_edges(edges: Edges, dissolves: np.ndarray) -> np.ndarray:
    """For each edge, the nearest edge at or above it whose parent does not dissolve."""
    above = np.arange(len(edges.child), dtype=np.int32)
    edge_into = np.zeros(len(dissolves), np.int32)
    edge_into[edges.child] = above
    np.copyto(above, edge_into[edges.parent], where=dissolves[edges.parent])
    while not np.array_equal(further := above[above], above):
        above = further  # each round doubles the reach
    return above


def _group_leaves(
    leaf: np.ndarray, term: np.ndarray, kind_of_leaf: np.ndarray, num_parents: np.ndarray
) -> tuple[Groups, np.ndarray, np.ndarray]:
    """From the pairs of a leaf and a term that reads it to the groups, and the pairs of a group and a term.

    A leaf with several parents is a group by itself, except that a one-hot table costs so little
    that a term with many of them takes its own copy.
    """
    kind = kind_of_leaf[leaf]
    has_many_tables = np.bincount(term, kind == ONE_HOT) >= MIN_SHARED_TO_MERGE
    merges = (num_parents[leaf] == 1) | ((kind == ONE_HOT) & has_many_tables[term])
    num_terms = int(term.max()) + 1
    num_keys = np.int64(num_terms + len(kind_of_leaf))
    key = kind * num_keys + np.where(merges, term, num_terms + leaf)
    keys, first_pair, group = np.unique(key, return_index=True, return_inverse=True)

    is_first = np.zeros(len(leaf), bool)
    is_first[first_pair] = True
    is_member, is_reading = merges | is_first, ~merges | is_first
    members = leaf[is_member][np.argsort(group[is_member], kind="stable")]
    return Groups(members, np.bincount(group[is_member]), keys // num_keys), group[is_reading], term[is_reading]
