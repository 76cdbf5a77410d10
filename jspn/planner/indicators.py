"""Turns large sums of indicators into tables, so that a row reads one of their weights and not all."""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import INDICATOR, SUM, TABLE, Graph
from jspn.graph.ragged import offsets_of, ranges
from jspn.model.circuit import Circuit
from jspn.planner.readers import without_readers

MIN_CHILDREN = 17
MIN_FILL = 1 / 8  # of the table, which has a zero for every value without an indicator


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
    folded = Circuit(changed.select(order), argument[order], circuit.leaf_sets, circuit.variables)

    first_weight = np.zeros(len(graph), np.int64)
    first_weight[order] = folded.weight_offsets[:-1]
    others = np.setdiff1d(order, sums)
    source = np.full(folded.num_weights, circuit.num_weights)
    source[ranges(first_weight[others], circuit.weight_counts[others])] = circuit.weights_of(others)
    source[first_weight[owner] + values] = circuit.weights_of(sums)
    return Folded(folded, source[:, None], order)


def _sums_of_indicators(circuit: Circuit) -> np.ndarray:
    """The large sums whose children are indicators of different values, close enough together."""
    graph = circuit.graph
    large = np.flatnonzero((graph.kind == SUM) & (graph.fan_in >= MIN_CHILDREN))
    found = []
    for node in large[graph.kind[graph.children[graph.offsets[large]]] == INDICATOR].tolist():
        children = graph.children_of(node)
        values = circuit.argument[children]
        are_distinct = len(np.unique(values)) == len(values)
        if (graph.kind[children] == INDICATOR).all() and are_distinct and len(values) >= MIN_FILL * values.max():
            found.append(node)
    return np.array(found, int)
