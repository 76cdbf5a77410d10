"""Finds the nodes that hold a model's functions, such as ``region = f(town)``, so that nothing wears these away.

Each value of ``town`` is multiplied by a sum over the values of ``region``, with nearly all its weight on one of them.
Those sums are the function's *lookup*. They are found by their scopes and not by their names, which `grow` and `prune`
drop.
"""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import INDICATOR, SUM, Graph
from jspn.graph.ragged import owners
from jspn.graph.scopes import count_in_scopes
from jspn.model.circuit import Circuit
from jspn.variables.differences import functions_of
from jspn.variables.variable import names_of

SLIP = 1e-12  # the probability of a label that breaks its function
GAP = 1e-4  # what `random_params` gives the numbers between two training values, beside those values themselves


class Lookups(NamedTuple):
    """Masks over the nodes of a circuit."""

    is_fixed: np.ndarray  # the nodes whose weights say what the functions are, and which training leaves alone
    is_inside: np.ndarray  # all nodes over the variables of one function alone; they stand for leaves

    @classmethod
    def of(cls, circuit: Circuit) -> "Lookups":
        return circuit.derived("lookups", lambda: _lookups(circuit))


def _lookups(circuit: Circuit) -> Lookups:
    """Fixes the sums over dependents alone, and any leaves that an operation made of a function's indicators.

    A numeric determinant also has sums that divide a part of its range between training values and the gaps beside
    them, which smoothing would fill. Unlike those that stand for its tables, they do not lead to both its ends.
    """
    graph, result = circuit.graph, Lookups(*np.zeros((2, circuit.num_nodes), bool))
    for determinant, members in _families(circuit).items():
        is_member = np.isin(graph.variable, members)
        is_inside = count_in_scopes(graph, graph.is_leaf & ~is_member) == 0
        sums, is_own = is_inside & (graph.kind == SUM), graph.is_leaf & (graph.variable == determinant)
        is_lookup = sums & ~_above(graph, is_inside, is_own)
        if not is_lookup.any():  # the circuit was built by hand, with a learner's variables
            continue
        is_table = graph.is_leaf & (graph.kind != INDICATOR)
        result.is_fixed[is_lookup | (is_member & is_table)] = True
        if circuit.schema.has_codebook[determinant]:
            for end in 0, circuit.schema.size[determinant] - 1:
                result.is_fixed[sums & ~_above(graph, is_inside, is_own & (is_table | (circuit.argument == end)))] = (
                    True
                )
        result.is_inside[is_inside] = True
    return result


def _families(circuit: Circuit) -> dict[int, list[int]]:
    """Maps each determinant that is no dependent to itself and all the variables that follow from it."""
    position = names_of(circuit.variables).index
    determinants = {position(each.dependent): position(each.determinant) for each in functions_of(circuit.variables)}
    families = {root: [root] for root in determinants.values() if root not in determinants}
    for members in families.values():
        for member in members:  # the list grows as it is read
            members.extend(dependent for dependent, own in determinants.items() if own == member)
    return families


def _above(graph: Graph, is_inside: np.ndarray, is_marked: np.ndarray) -> np.ndarray:
    """The marked nodes, and those inside from which a path leads to one."""
    nodes, is_marked = np.flatnonzero(is_inside), is_marked.copy()
    parents, children = nodes[owners(graph.fan_in[nodes])], graph.children[graph.edges_of(nodes)]
    while (is_new := is_marked[children] & ~is_marked[parents]).any():
        is_marked[parents[is_new]] = True
    return is_marked


def lookup_log_scales(circuit: Circuit) -> np.ndarray:
    """(weights,): the log of how small each weight must be for the functions to hold, which is 0 for most.

    A lookup's sum has the right label's nodes as children, and sums over the other labels. A sum over nothing but
    such sums is the uncertain label of a gap.
    """
    graph, is_fixed = circuit.graph, Lookups.of(circuit).is_fixed
    is_sum, parents, scales = is_fixed & (graph.kind == SUM), graph.parents, np.zeros(circuit.num_weights)
    to_sum = is_sum[graph.children]
    is_uncertain = is_sum & (np.bincount(parents, to_sum, len(graph)) == graph.fan_in)
    is_gap = np.bincount(parents, is_uncertain[graph.children], len(graph)) > 0
    sums = np.flatnonzero(is_sum & ~is_uncertain & ~circuit.is_reader)
    edges, weights = graph.edges_of(sums), circuit.weights_of(sums)
    scales[weights[to_sum[edges]]] = np.log(SLIP)
    scales[weights[is_gap[graph.children[edges]]]] = np.log(GAP)
    return scales
