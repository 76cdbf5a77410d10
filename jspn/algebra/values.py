"""The log-values of single nodes, in float64 on the host, for the operations that turn nodes into numbers."""

import jax
import numpy as np

from jspn.door.asking import check
from jspn.door.tracing import require_values
from jspn.graph.dag import FAMILY, INDICATOR, SUM, TABLE
from jspn.graph.order import levels
from jspn.graph.ragged import in_parts, offsets_of
from jspn.model.circuit import Circuit
from jspn.model.inspect import Nodes
from jspn.model.params import Params


def concrete_nodes(circuit: Circuit, params: Params, operation: str, *others: object) -> Nodes:
    """The nodes of a model for an operation that must read its parameters, and any ``others`` of its arguments."""
    check(circuit, params)
    advice = "call it once, and use set_params or Soft on its result"
    require_values(f"{operation} cannot be traced; {advice}", params, *others)
    return Nodes(circuit, params)


def leaf_log_values(model: Nodes, leaves: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of each leaf at its own cell, which is as a `Evidence` has it. NaN gives the leaf's mass."""
    circuit, kind, is_missing = model.circuit, model.graph.kind[leaves], np.isnan(x)
    values = np.where(is_missing | ((kind == INDICATOR) & (x == circuit.argument[leaves])), 0, -np.inf)
    is_entry = (kind == TABLE) & (x < circuit.argument[leaves])
    values[is_entry] = model.all_log_weights[circuit.first_weight[leaves[is_entry]] + x[is_entry].astype(int)]
    owners, owner = np.unique(circuit.owner[leaves[is_missing & (kind == TABLE)]], return_inverse=True)
    values[is_missing & (kind == TABLE)] = np.array(list(map(model.log_mass, owners)))[owner]
    for index, each in enumerate(circuit.leaf_sets):
        if (own := kind == FAMILY + index).any():
            rows = np.searchsorted(circuit.owners_of(index), circuit.owner[leaves[own]])
            with jax.enable_x64():
                p = {
                    key: np.asarray(array, float)[rows]
                    for key, array in (each.fixed | model.params.leaves[each.name]).items()
                }
                at_cells = jax.jit(jax.vmap(each.family.log_density))(p, np.nan_to_num(x[own], nan=1))
                values[own] = np.where(is_missing[own], jax.jit(jax.vmap(each.family.log_mass))(p), at_cells)
    return values


def node_log_values(model: Nodes, cells: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """The log-values of the wanted nodes at one row. The children of a wanted node must be wanted too."""
    graph, values = model.graph, np.zeros(len(model.graph))
    leaves, inner = np.flatnonzero(is_wanted & graph.is_leaf), np.flatnonzero(is_wanted & ~graph.is_leaf)
    values[leaves] = leaf_log_values(model, leaves, cells[graph.variable[leaves]])
    turn = 2 * levels(graph)[inner] + (graph.kind[inner] == SUM)
    order = np.argsort(turn, kind="stable")
    for alike in np.split(inner[order], 1 + np.flatnonzero(np.diff(turn[order]))) if len(inner) else ():
        for nodes in in_parts(alike, graph.fan_in):
            terms, starts = values[graph.children[graph.edges_of(nodes)]], offsets_of(graph.fan_in[nodes])[:-1]
            if graph.kind[nodes[0]] == SUM:
                values[nodes] = np.logaddexp.reduceat(
                    terms + model.all_log_weights[model.circuit.weights_of(nodes)], starts
                )
            else:
                values[nodes] = np.add.reduceat(terms, starts)
    return values
