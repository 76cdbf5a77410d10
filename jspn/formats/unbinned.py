"""Adaptive columns in the leaves that other tools have: tables for a few whole numbers, and otherwise histograms."""

from dataclasses import replace

import numpy as np

from jspn.data.bins import TAIL_POWER, Bins
from jspn.data.variables import Variable
from jspn.graph.dag import FAMILY, INDICATOR, TABLE
from jspn.graph.ragged import owners
from jspn.leaves.histogram import Histogram
from jspn.model.draft import Draft, log
from jspn.model.inspect import Nodes
from jspn.model.params import Model

TAIL_BREAKS = np.array([0.25, 1, 4, 16, 64])  # in units of its scale; a histogram ends at the last


def unbinned(model: Model, columns: np.ndarray, keep_counts: bool = False) -> Model:
    """The same distribution within the range of training, but that a histogram has no grid.

    ``columns`` marks the adaptive variables to change. With ``keep_counts``, counts become tables too.
    """
    circuit, graph, nodes, draft = model.circuit, model.circuit.graph, Nodes(*model), Draft()
    is_binned = graph.is_leaf & columns[graph.variable]
    kept = np.flatnonzero(~is_binned)
    number = np.zeros(len(graph), int)  # in the draft
    variables = [
        _without_bins(each, keep_counts) if is_changed else each
        for each, is_changed in zip(circuit.variables, columns, strict=True)
    ]
    for node in np.flatnonzero(is_binned).tolist():
        index = int(graph.variable[node])
        bins = circuit.schema.bins[index]
        number[node] = _leaf(draft, index, bins, variables[index], _masses(nodes, node, bins.size))
    number[kept] = len(draft) + np.arange(len(kept))
    weights = nodes.all_log_weights[~is_binned[owners(circuit.weight_counts)]]
    kind = np.minimum(graph.kind, FAMILY)[kept]
    draft.extend(
        kind, graph.variable[kept], circuit.argument[kept], graph.fan_in[kept], number[graph.children], weights
    )
    draft.adopt({int(number[node]): leaf for node, leaf in nodes.parametric.items()})
    return draft.finish(number[-1], variables)


def _without_bins(variable: Variable, keep_counts: bool) -> Variable:
    if variable.bins is None or variable.size is not None or (keep_counts and variable.kind == "count"):
        return replace(variable, bins=None)
    low, high = variable.bins.low, variable.bins.high
    return replace(variable, kind="real", offset=low if low > 16 * (high - low) else 0.0, bins=None)


def _masses(nodes: Nodes, node: int, size: int) -> np.ndarray:
    """Of each bin."""
    if nodes.graph.kind[node] == INDICATOR:
        return (np.arange(size) == nodes.circuit.argument[node]).astype(float)
    assert nodes.graph.kind[node] == TABLE
    return np.exp(np.pad(nodes.log_weights(node), (0, size - nodes.circuit.argument[node]), constant_values=-np.inf))


def _leaf(draft: Draft, index: int, bins: Bins, variable: Variable, masses: np.ndarray) -> int:
    if variable.kind != "real":
        codes, log_factors = bins.locate(np.arange(variable.size or bins.high + 1, dtype=float))
        return draft.table(index, log(masses[codes.astype(int)]) + log_factors)
    breaks, codes, shares = _histogram(bins)
    return draft.leaf(Histogram(index, breaks.tolist(), (masses[codes] * shares / np.diff(breaks)).tolist()))


def _histogram(bins: Bins) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The breaks, and for each piece between them its bin and its share of that."""
    reach, tail = bins.tail_scale * TAIL_BREAKS, -np.diff([1, *(1 + TAIL_BREAKS[:-1]) ** -TAIL_POWER, 0])
    breaks = np.concatenate([bins.edges[0] - reach[::-1], bins.edges, bins.edges[-1] + reach])
    shares = np.concatenate([bins.shares[0] * tail[::-1], bins.shares[1:-1], bins.shares[-1] * tail])
    return breaks, np.pad(bins.codes, len(reach) - 1, "edge"), shares
