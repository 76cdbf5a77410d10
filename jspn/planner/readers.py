"""Gives the readers of shared weights weights of their own, which a pass then works out from the circuit's."""

from dataclasses import replace

import numpy as np

from jspn.graph.dag import SUM
from jspn.graph.ragged import in_parts, offsets_of, ranges
from jspn.graph.scopes import mixed
from jspn.model.circuit import Circuit
from jspn.model.sharing.naming import UNNAMED, Naming
from jspn.model.sharing.shared_weights import NO_FACTOR


def without_readers(circuit: Circuit) -> tuple[Circuit, np.ndarray]:
    """That circuit, and the `Program.source` of its weights. Sums that read the same entries are tied in it."""
    circuit = replace(circuit)  # so that the arrays that are worked out here do not stay with the user's circuit
    naming = _with_equal_sums_tied(circuit) if circuit.has_network else circuit.naming
    result = replace(circuit, shared=None, naming=naming)
    source = circuit.factors_of(circuit.weights_of(np.flatnonzero(result.is_owner & (result.weights_read > 0))))
    return result, source[:, (source != NO_FACTOR).any(0)] if circuit.has_network else source


def is_always_one(source: np.ndarray) -> np.ndarray:
    """Marks the weights that have no factor at all."""
    return np.asarray((source == NO_FACTOR).all(1))


def _with_equal_sums_tied(circuit: Circuit) -> Naming:
    assert circuit.shared is not None
    graph, keys, naming = circuit.graph, [np.zeros(0, np.uint64)], circuit.naming
    sums = np.flatnonzero(circuit.is_reader & (graph.kind == SUM) & ~circuit.is_named)
    for part in in_parts(sums, graph.fan_in):
        place = ranges(np.zeros_like(part), fan_in := graph.fan_in[part])
        factors = circuit.shared.factors[place + np.repeat(circuit.first_weight[part] - circuit.num_weights, fan_in)]
        key = place.astype(np.uint64)
        for column in factors.T:
            key = mixed(key) + column.astype(np.uint64)
        keys.append(np.add.reduceat(mixed(key), offsets_of(fan_in)[:-1]))
    distinct, tie = np.unique(np.concatenate(keys), return_inverse=True)
    labels, of_node = (
        ((), np.full(len(graph), UNNAMED, np.int32)) if naming is None else (naming.labels, naming.of_node.copy())
    )
    of_node[sums] = len(labels) + tie
    return Naming(labels + ("",) * len(distinct), of_node)
