"""Rewrites a circuit so that few nodes need a value of their own.

What remains are *units*: sums of *terms*, where a term is a product of weights and *factors*.
A product or a one-child sum with a single reader dissolves into that reader's term, and the
tables of a term merge into one *group*, which is a linear function of the row.
"""

from typing import NamedTuple

import numpy as np

from jspn.engine.planner.blocks import DenseBlocks, find_dense_blocks
from jspn.graph.dag import INDICATOR, PRODUCT, SUM, TABLE, Graph
from jspn.graph.ragged import offsets_of, owners
from jspn.model.circuit import Circuit

MIN_SHARED_TO_MERGE = 4  # a term with fewer tables reads those that others read too from one value


class Terms(NamedTuple):
    """Units are the single nodes, then the dense blocks shape by shape."""

    singles: np.ndarray  # the nodes that are units on their own
    dense: list[DenseBlocks]
    num_terms: np.ndarray  # (units,); the terms of a unit are consecutive
    factor: np.ndarray  # a node, or num_nodes + a group
    factor_term: np.ndarray  # the term of each
    weight: np.ndarray  # the positions in log_weights of the sum edges outside dense blocks
    weight_term: np.ndarray  # the term of each
    group_leaf: np.ndarray  # the leaves of all groups, consecutively
    group_sizes: np.ndarray
    num_nodes: int  # the root is the last of them

    def unit_nodes(self) -> list[np.ndarray]:
        """The nodes of the singles and of each dense shape, as (units, nodes in a unit)."""
        return [self.singles[:, None], *(blocks.nodes for blocks in self.dense)]


def rewrite(circuit: Circuit) -> Terms:
    graph = _with_inner_root(circuit.graph)
    dense = find_dense_blocks(graph)
    is_dense = np.zeros(len(graph), bool)
    for blocks in dense:
        is_dense[blocks.nodes] = True
    # The first sum of a block reads the children for all of them.
    leading = [blocks.edges[:, 0] for blocks in dense]
    outside = graph.edges_of(np.flatnonzero(~is_dense & ~graph.is_leaf))
    edges = np.concatenate([outside, *(block.ravel() for block in leading)])
    parent, child = np.searchsorted(graph.offsets, edges, "right") - 1, graph.children[edges]
    readers = np.bincount(child, minlength=len(graph))
    is_linear = (graph.kind == PRODUCT) | (graph.fan_in == 1)
    dissolves = is_linear & (readers == 1)

    singles = np.flatnonzero(~graph.is_leaf & ~is_dense & ~dissolves)
    single_terms = np.where(is_linear[singles], 1, graph.fan_in[singles])
    num_terms = np.concatenate([single_terms, *(np.full(len(block), block.shape[1]) for block in leading)])
    first_term = np.zeros(len(graph), np.int64)
    first_term[singles] = offsets_of(single_terms)[:-1]
    position = edges - graph.offsets[parent]
    term = first_term[parent] + np.where(is_linear[parent], 0, position)
    term[len(outside) :] = np.arange(single_terms.sum(), num_terms.sum())
    term = term[_outermost_edges(parent, child, dissolves)]

    weighted = np.flatnonzero(graph.kind[parent[: len(outside)]] == SUM)
    weight = circuit.weight_offsets[parent[weighted]] + position[weighted]
    kept = ~dissolves[child]
    factor_term, factor, group_leaf, group_sizes = _merge_tables(graph, term[kept], child[kept], readers)
    return Terms(
        singles, dense, num_terms, factor, factor_term, weight, term[weighted], group_leaf, group_sizes, len(graph)
    )


def unit_inputs(terms: Terms) -> Graph:
    """The graph of the units that each unit reads. Its nodes are not in order."""
    unit = np.full(terms.num_nodes + len(terms.group_sizes), -1, np.int32)
    start = 0
    for nodes in terms.unit_nodes():
        unit[nodes] = start + np.arange(len(nodes))[:, None]
        start += len(nodes)
    reader, read = owners(terms.num_terms)[terms.factor_term], unit[terms.factor]
    pairs = np.unique(reader[read >= 0].astype(np.int64) * start + read[read >= 0])
    offsets = offsets_of(np.bincount(pairs // start, minlength=start))
    return Graph(np.full(start, SUM), offsets, pairs % start, np.full(start, -1))


def _with_inner_root(graph: Graph) -> Graph:
    if len(graph) > 1:
        return graph
    return Graph(np.append(graph.kind, PRODUCT), np.array([0, 0, 1]), np.array([0]), np.append(graph.variable, -1))


def _outermost_edges(parent: np.ndarray, child: np.ndarray, dissolves: np.ndarray) -> np.ndarray:
    """For each edge, the nearest edge at or above it whose parent does not dissolve."""
    edge_into = np.zeros(len(dissolves), np.int64)
    edge_into[child] = np.arange(len(child))
    above = np.where(dissolves[parent], edge_into[parent], np.arange(len(child)))
    while not np.array_equal(further := above[above], above):  # each round doubles the reach
        above = further
    return above


def _merge_tables(
    graph: Graph, term: np.ndarray, node: np.ndarray, readers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The terms and factors with tables replaced by groups; the groups' leaves and sizes."""
    is_table = (graph.kind[node] == TABLE) | (graph.kind[node] == INDICATOR)
    crowded = np.bincount(term, is_table) >= MIN_SHARED_TO_MERGE
    merges = is_table & ((readers[node] == 1) | crowded[term])
    alone = is_table & ~merges
    merging_terms, sizes = np.unique(term[merges], return_counts=True)
    lone_leaves, lone_group = np.unique(node[alone], return_inverse=True)
    groups = np.concatenate([np.arange(len(sizes)), len(sizes) + lone_group])
    return (
        np.concatenate([merging_terms, term[alone], term[~is_table]]),
        np.concatenate([len(graph) + groups, node[~is_table]]),
        np.concatenate([node[merges][np.argsort(term[merges], kind="stable")], lone_leaves]),
        np.concatenate([sizes, np.ones(len(lone_leaves), np.int64)]),
    )
