"""Turns large sums of indicators into tables, so that a row reads one of their weights and not all."""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import INDICATOR, SUM, TABLE, Graph, table_sizes
from jspn.graph.ragged import offsets_of, ranges
from jspn.model.circuit import Circuit
from jspn.planner.readers import without_readers

MIN_CHILDREN = 17
MIN_FILL = 1 / 8  # of the table, which has a zero for every value without an indicator
# The kernel gives each indicator an entry for every value of its variable. From this many values on, even a small sum
# is cheaper as one table, provided that all such tables together have no more entries than the second number.
LONG_DOMAIN, MOST_ENTRIES = 256, 2**23


class Folded(NamedTuple):
    circuit: Circuit  # in which no node reads shared weights
    source: np.ndarray | None  # as in `Program`; None if nothing changed
    node: np.ndarray  # the old number of each node


def fold_indicators(circuit: Circuit) -> Folded:
    """Readers of shared weights get weights of their own instead. Such circuits, and named ones, fold nothing."""
    graph = circuit.graph
    if circuit.shared is not None:
        return Folded(*without_readers(circuit), np.arange(len(graph), dtype=np.int32))
    if circuit.names or not len(sums := _sums_of_indicators(circuit)):
        return Folded(circuit, None, np.arange(len(graph), dtype=np.int32))
    edges, owner = graph.edges_of(sums), np.repeat(sums, graph.fan_in[sums])
    values = circuit.argument[graph.children[edges]]

    kind, variable, argument, fan_in = (
        each.copy() for each in (graph.kind, graph.variable, circuit.argument, graph.fan_in)
    )
    kind[sums], variable[sums], fan_in[sums] = TABLE, graph.variable[graph.children[graph.offsets[sums]]], 0
    np.maximum.at(argument, owner, values + 1)
    changed = Graph(kind, offsets_of(fan_in), np.delete(graph.children, edges), variable)

    is_read = np.bincount(changed.children, minlength=len(graph)) > 0
    is_read[-1] = True
    order = np.concatenate([np.flatnonzero(changed.is_leaf & is_read), np.flatnonzero(~changed.is_leaf)])
    folded = Circuit(
        graph=changed.select(order), argument=argument[order], leaf_sets=circuit.leaf_sets, variables=circuit.variables
    )

    first_weight = np.zeros(len(graph), np.int64)
    first_weight[order] = folded.weight_offsets[:-1]
    others = np.setdiff1d(order, sums)
    source = np.full(folded.num_weights, circuit.num_weights)
    source[ranges(first_weight[others], circuit.weight_counts[others])] = circuit.weights_of(others)
    source[first_weight[owner] + values] = circuit.weights_of(sums)
    return Folded(folded, source[:, None], order)


def _sums_of_indicators(circuit: Circuit) -> np.ndarray:
    """The sums over indicators of different values that are large and close together, or divide a long domain."""
    graph = circuit.graph
    sums = np.flatnonzero((graph.kind == SUM) & (graph.fan_in > 1))
    sums = sums[graph.kind[graph.children[graph.offsets[sums]]] == INDICATOR]
    divides = _divides_long_domain(circuit, sums)
    is_candidate = divides | (graph.fan_in[sums] >= MIN_CHILDREN)
    found = []
    for node, may_be_sparse in zip(sums[is_candidate].tolist(), divides[is_candidate].tolist(), strict=True):
        children = graph.children_of(node)
        values = circuit.argument[children]
        are_distinct = len(np.unique(values)) == len(values)
        is_full_enough = may_be_sparse or len(values) >= MIN_FILL * values.max()
        if (graph.kind[children] == INDICATOR).all() and are_distinct and is_full_enough:
            found.append(node)
    return np.array(found, int)


def _divides_long_domain(circuit: Circuit, sums: np.ndarray) -> np.ndarray:
    """Whether each of some sums is over a long domain, and alone reads its children. None is, if they are too many."""
    graph = circuit.graph
    variable = graph.variable[graph.children[graph.offsets[sums]]]
    size = table_sizes(graph, circuit.argument, circuit.num_variables)[variable].astype(np.int64)
    if not (divides := size >= LONG_DOMAIN).any():
        return divides
    is_shared = np.bincount(graph.children, minlength=len(graph)) > 1
    divides &= np.bincount(graph.parents, is_shared[graph.children], len(graph))[sums] == 0
    return divides & (size[divides].sum() <= MOST_ENTRIES)
