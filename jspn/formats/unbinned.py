"""Adaptive columns in the leaves that other tools have: tables for a few whole numbers, and otherwise histograms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jspn.graph.dag import FAMILY, INDICATOR, SUM, TABLE, Graph
from jspn.graph.ragged import owners
from jspn.graph.size import Size
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.histogram import Histogram
from jspn.model.builder import Builder, log
from jspn.model.inspect import Nodes
from jspn.model.offsets import offset_for
from jspn.model.params import Model
from jspn.model.sharing.untying import untied
from jspn.variables.bins import TAIL_POWER, Bins
from jspn.variables.variable import Variable, bins_of

TAIL_BREAKS = np.array([0.25, 1, 4, 16, 64])  # in units of its scale; a histogram ends at the last
AddLeaf = Callable[[np.ndarray], int]  # from the mass of each bin to a node


def unbinned(model: Model, columns: np.ndarray, as_gaussians: bool = False) -> Model:
    """The same distribution within the range of training, but that a histogram has no grid.

    ``columns`` marks the adaptive variables to change.
    ``as_gaussians`` gives an approximation in place of histograms: a Gaussian for each bin.
    """
    model = untied(*model)
    circuit, graph, nodes, builder = model.circuit, model.circuit.graph, Nodes(*model), Builder()
    builder.has_hard_zeros = circuit.has_hard_zeros
    column = _binned_columns(graph, columns)
    is_binned = column >= 0
    kept, variables = np.flatnonzero(~is_binned), list(circuit.variables)
    children = graph.children[graph.edges_of(kept)]
    is_written = np.isin(np.arange(len(graph)), np.union1d(children, [len(graph) - 1]))  # the others are parts of those
    number = np.zeros(len(graph), int)  # in the builder
    masses = _masses(nodes, column)
    for index in np.flatnonzero(columns).tolist():
        bins, variables[index] = bins_of(variables[index]), _without_bins(variables[index])
        leaves = np.flatnonzero(is_written & (column == index)).tolist()
        if (size := variables[index].size) is not None:
            tables = Size(nodes=1, weights=size) * len(leaves)
            (builder.size + tables).require("this circuit without its bins")
            add = _tables(builder, index, bins, size)
        else:
            add = (_gaussians if as_gaussians else _histograms)(builder, index, bins)
        for node in leaves:
            number[node] = add(masses[node])
    number[kept] = len(builder) + np.arange(len(kept))
    weights = nodes.all_log_weights[~is_binned[owners(circuit.weight_counts)]]
    kind = np.minimum(graph.kind, FAMILY)[kept]
    builder.extend(kind, graph.variable[kept], circuit.argument[kept], graph.fan_in[kept], number[children], weights)
    builder.adopt({int(number[node]): leaf for node, leaf in nodes.parametric.items()})
    return builder.finish(number[-1], variables)


def _without_bins(variable: Variable) -> Variable:
    if variable.bins is None or variable.size is not None:
        return replace(variable, bins=None)
    low, high = variable.bins.low, variable.bins.high
    return replace(variable, kind="real", offset=offset_for(low, high - low), bins=None)


def _binned_columns(graph: Graph, columns: np.ndarray) -> np.ndarray:
    """For each node that stands for a table over the bins of one of these columns, that column; and else −1.

    Besides leaves, those are sums of indicators and of such sums, which is what `mixture` makes of a table.
    """
    column = np.where((graph.kind == INDICATOR) & columns[graph.variable], graph.variable, -1)
    while True:
        num_others = np.bincount(graph.parents, column[graph.children] < 0, len(graph))
        new = np.flatnonzero((graph.kind == SUM) & (num_others == 0) & (column < 0))
        if not len(new):
            return np.where((graph.kind == TABLE) & columns[graph.variable], graph.variable, column)
        column[new] = column[graph.children[graph.offsets[new]]]


def _masses(nodes: Nodes, column: np.ndarray) -> dict[int, np.ndarray]:
    """For each node that has a ``column``, the mass that it gives each of that column's bins."""
    graph, circuit, masses = nodes.graph, nodes.circuit, dict[int, np.ndarray]()
    for node in np.flatnonzero(column >= 0).tolist():
        size, weights = circuit.schema.codebooks[int(column[node])].size, np.exp(nodes.log_weights(node))
        if graph.kind[node] == INDICATOR:
            masses[node] = np.arange(size) == circuit.argument[node]
        elif graph.kind[node] == TABLE:
            masses[node] = np.pad(weights, (0, size - len(weights)))
        else:
            masses[node] = weights @ [masses[child] for child in graph.children_of(node).tolist()]
    return masses


def _tables(builder: Builder, index: int, bins: Bins, size: int) -> AddLeaf:
    codes, log_factors = bins.locate(np.arange(size, dtype=float))
    return lambda masses: builder.table(index, log(masses[codes.astype(int)]) + log_factors)


def _histograms(builder: Builder, index: int, bins: Bins) -> AddLeaf:
    reach, tail = bins.tail_scale * TAIL_BREAKS, -np.diff([1, *(1 + TAIL_BREAKS[:-1]) ** -TAIL_POWER, 0])
    breaks = np.concatenate([bins.edges[0] - reach[::-1], bins.edges, bins.edges[-1] + reach])
    shares = np.concatenate([bins.shares[0] * tail[::-1], bins.shares[1:-1], bins.shares[-1] * tail])
    codes, densities, edges = np.pad(bins.codes, len(reach) - 1, "edge"), shares / np.diff(breaks), breaks.tolist()
    return lambda masses: builder.leaf(Histogram(index, edges, (masses[codes] * densities).tolist()))


def _gaussians(builder: Builder, index: int, bins: Bins) -> AddLeaf:
    means, variances = bins.moments
    deviations = np.sqrt(variances + max(bins.step**2 / 12, (1e-4 * bins.tail_scale) ** 2))
    of_bins = [builder.leaf(Gaussian(index, *pair)) for pair in zip(means.tolist(), deviations.tolist(), strict=True)]
    return lambda masses: builder.sum(of_bins, log(masses))
