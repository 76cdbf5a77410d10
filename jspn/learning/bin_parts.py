"""Smoothing for the sums that divide a bin of an adaptive column among finer bins, as in a `mixture` of models.

Hundreds of those parts lie in tails and gaps, which hold next to nothing. A whole pseudo-count for each would fill
them, and the model would draw negative prices.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.derivatives import quotient
from jspn.graph.dag import INDICATOR, SUM
from jspn.graph.ragged import offsets_of, owners
from jspn.model.circuit import Circuit
from jspn.model.lookups import Lookups
from jspn.tracing import AnyArray, compiled


def has_bin_parts(circuit: Circuit) -> bool:
    return bool(circuit.schema.bins) and len(_parts(circuit)[0]) > 0


def smoothed_counts(circuit: Circuit, counts: Array, log_weights: Array, smoothing: float) -> Array:
    """Each count plus ``smoothing``, but a part of a bin gets no more than keeps its weight as it is."""
    return _smoothed(counts, log_weights, smoothing, *_parts(circuit))


@compiled()
def _smoothed(counts: Array, log_weights: Array, smoothing: float, positions: AnyArray, owner: AnyArray) -> Array:
    def total_of_bin(of_parts: Array) -> Array:
        return jax.ops.segment_sum(of_parts, owner, len(owner))[owner]

    own, weights = counts[positions], jnp.exp(log_weights[positions])
    shares = quotient(weights, total_of_bin(weights))
    smoothed = own
    for _ in range(2):  # the second total includes the pseudo-counts, or else the tails would shrink at every step
        smoothed = jnp.clip(shares * total_of_bin(smoothed), own, own + smoothing)
    return (counts + smoothing).at[positions].set(smoothed)


def _parts(circuit: Circuit) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the parts' weights, and for each the number of its sum among those that have parts."""

    def find() -> tuple[np.ndarray, np.ndarray]:
        sums = _sums_of_parts(circuit)
        return circuit.weights_of(sums), owners(circuit.graph.fan_in[sums])

    return circuit.derived("parts of bins", find)


def _sums_of_parts(circuit: Circuit) -> np.ndarray:
    """The sums over nothing but the indicators of a divided column.

    An adaptive column is divided if one of those sums lacks its first or its last bin, and so cannot be a table.
    """
    graph, schema = circuit.graph, circuit.schema

    def num_children(is_counted: np.ndarray) -> np.ndarray:
        return np.bincount(graph.parents, is_counted[graph.children], len(graph))

    is_bin = (graph.kind == INDICATOR) & schema.is_adaptive[graph.variable]
    is_free = circuit.is_owner & ~circuit.is_reader & ~Lookups.of(circuit).is_inside
    sums = np.flatnonzero((graph.kind == SUM) & is_free & (num_children(is_bin) == graph.fan_in))
    has_first = num_children(circuit.argument == 0) > 0
    has_last = num_children(circuit.argument == schema.size[graph.variable] - 1) > 0
    column = graph.variable[graph.children[offsets_of(graph.fan_in)[sums]]]
    return sums[np.isin(column, column[~(has_first & has_last)[sums]])]
