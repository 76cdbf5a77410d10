"""The augmented circuit of some named sums as an ordinary one, in which their states are categorical variables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.graph.dag import FAMILY, INDICATOR, SUM
from jspn.graph.scopes import scopes_of
from jspn.model.circuit import Circuit
from jspn.model.hidden import Augmented
from jspn.model.insertion import Insertion
from jspn.variables.variable import Variable


class StateVariables(NamedTuple):
    """They follow the others. The last value of each says that an induced tree does not reach its sums."""

    circuit: Circuit  # which takes the parameters of the original
    is_hidden: np.ndarray  # marks those sums among its nodes

    @classmethod
    def of(cls, hidden: Augmented) -> "StateVariables":
        return hidden.circuit.derived("state variables", lambda: _with_indicators(hidden))


def _with_indicators(hidden: Augmented) -> StateVariables:
    old, count = hidden.circuit, len(hidden.leaf)
    is_state, argument = old.graph.kind == FAMILY + len(old.leaf_sets) - 1, old.argument.copy()
    argument[is_state] = old.leaf_sets[-1].fixed["state"]
    sizes = 1 + (hidden.leaf < is_state.sum()).sum(1)
    circuit = replace(
        old,
        graph=replace(old.graph, kind=np.where(is_state, INDICATOR, old.graph.kind).astype(np.int32)),
        argument=argument,
        leaf_sets=old.leaf_sets[:-1],
        variables=(*old.variables[:-count], *(Variable(None, "categorical", size) for size in sizes.tolist())),
    )
    graph, key = circuit.graph, scopes_of(circuit.graph).key
    if ((key[graph.children] == key[graph.parents]) | (graph.kind[graph.parents] != SUM)).all():
        return StateVariables(circuit, hidden.is_hidden)
    return _completed(circuit, hidden.is_hidden, count)


def _completed(circuit: Circuit, is_hidden: np.ndarray, count: int) -> StateVariables:
    """Where a child of a sum lacks a hidden variable that another has, it is multiplied by that one's last value."""
    old, first = circuit.graph, circuit.num_variables - count
    scope = [1 << (variable - first) if variable >= first else 0 for variable in old.variable.tolist()]
    children, products = old.children.copy(), dict[tuple[int, int], int]()  # by a child, and the variables it lacks
    for node, own in old.inner_nodes():
        for child in own:
            scope[node] |= scope[child]
        for edge, child in enumerate(own if old.kind[node] == SUM else (), old.offsets[node]):
            if lacking := scope[node] & ~scope[child]:
                children[edge] = len(old) + count + products.setdefault((child, lacking), len(products))
    factors = [[child, *(len(old) + at for at in range(count) if lacking >> at & 1)] for child, lacking in products]
    result, order = Insertion(
        kind=INDICATOR,
        variable=first + np.arange(count),
        argument=circuit.schema.num_values[first:] - 1,
        fan_in=np.array(list(map(len, factors))),
        factors=np.concatenate(factors),
        children=children,
    ).apply_to(circuit)
    return StateVariables(result, np.isin(order, np.flatnonzero(is_hidden)))
