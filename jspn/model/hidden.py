"""The hidden variables of named sums, and a wider circuit in which each of their states has an input."""

from typing import NamedTuple

import numpy as np

from jspn.data.variables import Variable
from jspn.errors import StructureError
from jspn.graph.dag import PRODUCT, SUM, Graph
from jspn.graph.ragged import in_parts, offsets_of, ranges
from jspn.graph.scopes import scopes_of
from jspn.model.addressing import Names, all_nodes_named
from jspn.model.circuit import Circuit
from jspn.model.rewiring import Rewired, Rewiring
from jspn.model.softening import Softened


class Hidden(NamedTuple):
    """An input of 0 leaves its state as it is, and the flow through it is that of the state."""

    wide: Rewired
    shape: tuple[int, int]  # hidden variables, and the most states of one
    is_hidden: np.ndarray  # of its nodes
    is_exact: bool  # whether to maximise at those sums always gives the best path


def hidden_of(circuit: Circuit, names: Names | None, soft: Softened | None) -> Hidden:
    sums = _sums_named(circuit, names)
    return circuit.derived(("hidden", sums.tobytes(), soft is None), lambda: _hidden_of(circuit, sums, soft))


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


def _hidden_of(circuit: Circuit, sums: np.ndarray, soft: Softened | None) -> Hidden:
    """Sums that had the same children still have, so dense blocks stay dense."""
    variable = _variable_of_each(circuit.graph, sums)
    # Under a constraint, the missing cells at the end of a sequence bear on its path, which padding does not.
    is_exact = not circuit.has_hard_zeros and not _has_another_sum_above(circuit.graph, sums)
    if soft is not None:
        circuit, old_sums, sums = soft.wide.circuit, sums, np.flatnonzero(np.isin(soft.wide.like, sums))
        variable = variable[np.searchsorted(old_sums, soft.wide.like[sums])]
    graph, rewiring = circuit.graph, Rewiring(circuit)
    edges, fan_in = graph.edges_of(sums), graph.fan_in[sums]
    shape = int(variable.max()) + 1, int(fan_in.max())
    pairs, pair = np.unique(
        ranges(variable * shape[1], fan_in) * len(graph) + graph.children[edges], return_inverse=True
    )
    state, child = np.divmod(pairs, len(graph))
    factors = np.stack([child, rewiring.inputs(circuit.num_variables + state)], axis=1)
    rewiring.children[0][edges] = rewiring.add(PRODUCT, fan_in=np.full(len(pairs), 2), children=factors)[pair]
    wide = rewiring.finish(len(graph) - 1, [Variable(None, "real")] * (shape[0] * shape[1]))
    return Hidden(wide, shape, np.isin(wide.like, sums), is_exact)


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
