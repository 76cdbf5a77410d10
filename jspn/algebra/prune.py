"""Pruning by flow (Dang, Liu and Van den Broeck, 2022)."""

import numpy as np

from jspn.columns.lookups import Lookups
from jspn.data.batch import RowSource
from jspn.door.asking import check
from jspn.graph.dag import SUM
from jspn.graph.ragged import offsets_of, owners
from jspn.graph.size import Size
from jspn.model.builder import Builder
from jspn.model.circuit import Circuit
from jspn.model.inspect import Nodes
from jspn.model.params import Model, Params
from jspn.model.sharing.untying import untied
from jspn.model.weights import normalize_locally
from jspn.queries.counts import expected_counts
from jspn.queries.normalization import normalize
from jspn.settings import require_setting


def prune(circuit: Circuit, params: Params, train: RowSource, fraction: float = 0.5) -> Model:
    """Removes the sum edges that the rows use least, and the nodes that only they led to.

    An edge's flow is its expected count. Every sum keeps its busiest edge, and tables stay whole,
    as do the sums that stand for tables in a built-in function. The result is normalised, and has no names or ties.
    Train it further with `fit`.

    Args:
        circuit: The structure.
        params: Its parameters.
        train: Rows, or a `Batch`.
        fraction: The share of all sum edges to remove, from 0 to 1.

    >>> smaller = jspn.prune(circuit, params, [[1, 1]], 0.5)
    >>> print(smaller.circuit.num_nodes, f"{np.exp(jspn.log_prob(*smaller, [1, 1])):.2f}")
    4 0.81
    """
    require_setting("fraction", fraction, lambda value: 0 <= value <= 1, "from 0 to 1")
    check(circuit, params)
    Size(circuit.num_nodes, circuit.num_edges, circuit.weights_read.sum()).require("this circuit without its ties")
    circuit, params = untied(circuit, params)
    params, graph = normalize(circuit, params), circuit.graph
    sums = np.flatnonzero((graph.kind == SUM) & ~Lookups.of(circuit).is_inside)
    edges = graph.edges_of(sums)
    weights = circuit.weights_of(sums)
    owner = owners(graph.fan_in[sums])
    flow = np.asarray(expected_counts(circuit, params, train).counts)[weights]
    by_flow = np.lexsort([np.asarray(params.log_weights)[weights], flow])
    busiest = by_flow[np.argsort(owner[by_flow], kind="stable")][offsets_of(graph.fan_in[sums])[1:] - 1]
    removed = by_flow[~np.isin(by_flow, busiest)][: round(fraction * len(edges))]

    builder, nodes = Builder(), Nodes(circuit, params)
    fan_in = graph.fan_in - np.bincount(sums[owner[removed]], minlength=len(graph))
    children, log_weights = (
        np.delete(graph.children, edges[removed]),
        np.delete(nodes.all_log_weights, weights[removed]),
    )
    circuit, params = builder.finish(nodes.add_to(builder, fan_in, children, log_weights)[-1], circuit.variables)
    return Model(circuit, params._replace(log_weights=normalize_locally(circuit, params.log_weights)))
