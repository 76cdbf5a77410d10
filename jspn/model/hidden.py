"""The hidden variables of named sums, and the augmented circuit in which they are variables like any other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import FAMILY, SUM, Graph
from jspn.graph.ragged import in_parts, offsets_of, ranges
from jspn.graph.scopes import scopes_of, spans_of
from jspn.leaves.hidden_state import HiddenState
from jspn.model.circuit import Circuit, LeafSet
from jspn.model.insertion import Insertion
from jspn.model.params import Params
from jspn.model.sharing.addressing import Names, all_nodes_named
from jspn.variables.variable import Variable


class Augmented(NamedTuple):
    """The hidden variables follow the others. Each child of their sums is multiplied by a leaf for its state."""

    circuit: Circuit
    leaf: np.ndarray  # (hidden variables, most states): the place of each among those leaves; past them for padding
    is_hidden: np.ndarray  # of each node
    spans: np.ndarray  # as in `Program`, but of the first variables alone
    is_exact: bool  # whether to maximise at those sums always gives the best path

    @staticmethod
    def params(params: Params) -> Params:
        """The parameters of the augmented circuit. Its weights keep their order, and its new leaves have none."""
        return params._replace(leaves={**(params.leaves or {}), HiddenState.__name__: {}})


def augmented(circuit: Circuit, names: Names | None) -> Augmented:
    sums = _sums_named(circuit, names)
    return circuit.derived(("augmented", sums.tobytes()), lambda: _augmented(circuit, sums))


def _sums_named(circuit: Circuit, names: Names | None) -> np.ndarray:
    is_named = circuit.is_named if names is None else all_nodes_named(circuit, names)
    is_idle = circuit.derived("idle sums", lambda: _idle_sums(circuit))
    if not len(sums := np.flatnonzero(is_named & (circuit.graph.kind == SUM) & ~is_idle)):
        cause = "the circuit has no named sum" if names is None else f"{names!r} is no sum that makes a choice"
        raise StructureError(f"{cause}, so there is no hidden variable")
    return sums


def _idle_sums(circuit: Circuit) -> np.ndarray:
    """Marks the sums that only pass a named parent's state on, since all their children are one node.

    An `hmm` of one position has such sums, to hold its transitions.
    """
    graph, is_idle = circuit.graph, np.zeros(circuit.num_nodes, bool)
    for parents in in_parts(np.flatnonzero(circuit.is_named & (graph.kind == SUM)), graph.fan_in):
        children = graph.children[graph.edges_of(parents)]
        is_alike = graph.fan_in[children] == np.repeat(graph.fan_in[parents], graph.fan_in[parents])
        if len(sums := np.unique(children[is_alike & (graph.kind[children] == SUM)])):
            below, starts = graph.children[graph.edges_of(sums)], offsets_of(graph.fan_in[sums])[:-1]
            is_idle[sums] = np.minimum.reduceat(below, starts) == np.maximum.reduceat(below, starts)
    return is_idle


def _has_another_sum_above(graph: Graph, sums: np.ndarray) -> bool:
    """Whether one of ``sums`` lies below a sum that is not among them, and that has a choice."""
    is_asked = np.isin(np.arange(len(graph)), sums)
    is_other, leads_to_one = (graph.kind == SUM) & (graph.fan_in > 1) & ~is_asked, is_asked.tolist()
    if not is_other.any():
        return False
    for node, children in graph.without_leaf_edges().inner_nodes():
        if not leads_to_one[node] and any(map(leads_to_one.__getitem__, children)):
            if is_other[node]:
                return True
            leads_to_one[node] = True
    return False


def _augmented(circuit: Circuit, sums: np.ndarray) -> Augmented:
    """Sums that had the same children still have, so dense blocks stay dense."""
    old, variable = circuit.graph, _variable_of_each(circuit.graph, sums)
    edges, fan_in, most = old.edges_of(sums), old.fan_in[sums], int(old.fan_in[sums].max())
    pairs, pair = np.unique(ranges(variable * most, fan_in) * len(old) + old.children[edges], return_inverse=True)
    (states, leaf), child = np.unique(pairs // len(old), return_inverse=True), pairs % len(old)

    children, kind = old.children.copy(), FAMILY + len(circuit.leaf_sets)
    children[edges] = len(old) + len(states) + pair
    result, order = Insertion(
        kind=kind,
        variable=circuit.num_variables + states // most,
        argument=0,
        fan_in=np.full(len(pairs), 2),
        factors=np.stack([child, len(old) + leaf], axis=1).ravel(),
        children=children,
    ).apply_to(circuit)
    result = replace(
        result,
        leaf_sets=(*circuit.leaf_sets, LeafSet(HiddenState, {"state": states % most * 1.0}, {})),
        variables=(*circuit.variables, *[Variable(None, "real")] * (variable.max() + 1)),
    )
    place = np.full((variable.max() + 1, most), len(states))
    place.flat[states] = np.arange(len(states))
    # Under a constraint, the missing cells at the end of a sequence bear on its path, which padding does not.
    is_exact = not circuit.has_hard_zeros and not _has_another_sum_above(old, sums)
    spans = spans_of(result.graph, result.graph.is_leaf & (result.graph.kind != kind))
    return Augmented(result, place, np.isin(order, sums), spans, is_exact)


def _variable_of_each(graph: Graph, sums: np.ndarray) -> np.ndarray:
    """Of sums with one scope, those that lie above others are a variable of their own."""
    key, size = scopes_of(graph)
    is_asked, height = np.isin(np.arange(len(graph)), sums), np.zeros(len(graph), int)
    edges = np.flatnonzero(((graph.kind == SUM) | (graph.fan_in == 1))[graph.children])
    parents, children = np.searchsorted(graph.offsets, edges, "right") - 1, graph.children[edges]
    for parent, child in zip(
        *(each[key[parents] == key[children]].tolist() for each in (parents, children)), strict=True
    ):
        height[parent] = max(height[parent], height[child] + is_asked[child])
    _, first, group = np.unique(key[sums] + height[sums].astype(np.uint64), return_index=True, return_inverse=True)
    return np.argsort(np.lexsort([sums[first], -height[sums[first]], -size[sums[first]]]))[group]
