"""Writes the leaves of some variables anew, for other labels, other bins or no bins. The rest of a model is kept."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jspn.algebra.values import leaf_log_values
from jspn.columns.common_bins import Refinement
from jspn.graph.dag import INDICATOR, SUM
from jspn.graph.size import Size
from jspn.model.builder import Builder
from jspn.model.inspect import Nodes
from jspn.model.params import Model
from jspn.model.sharing.naming import UNNAMED
from jspn.variables.variable import Variable

# It adds a node to a builder for each of some leaves of a model, and gives those nodes.
Rewriter = Callable[[Builder, Nodes, np.ndarray], np.ndarray]


class Conversion(NamedTuple):
    """What one variable of a model becomes. Without a rewriter, its leaves stay as they are."""

    variable: Variable
    rewriter: Rewriter | None = None


def converted(model: Model, conversions: Sequence[Conversion]) -> Model:
    """The model with a conversion of each variable. Variables that share a rewriter go through it together."""
    variables = tuple(each.variable for each in conversions)
    rewriters = [each.rewriter for each in conversions]
    if variables == model.circuit.variables and not any(rewriters):
        return model
    nodes, graph, builder = Nodes(*model), model.circuit.graph, Builder()
    number = np.full(len(graph), -1)  # of each node in the builder
    for rewriter in dict.fromkeys(filter(None, rewriters)):
        is_own = np.array([each is rewriter for each in rewriters])
        leaves = np.flatnonzero(graph.is_leaf & is_own[graph.variable])
        number[leaves] = rewriter(builder, nodes, leaves)
    kept = np.flatnonzero(number < 0)
    number[kept] = len(builder) + np.arange(len(kept))
    nodes.copies(builder, kept, graph.fan_in[kept], number[graph.children], graph.variable[kept], is_whole=True)
    return builder.finish(number[-1], variables)


def to_new_codes(source: np.ndarray) -> Rewriter:
    """The rewriter that gives values other codes. ``source`` has the old code of each new one, or −1 if it had none."""

    def rewrite(builder: Builder, model: Nodes, leaves: np.ndarray) -> np.ndarray:
        variable, number = model.graph.variable, np.empty(len(model.graph), int)
        indicators, written, tied = _sorted_out(model, leaves)
        new_code = dict(zip(source.tolist(), range(len(source)), strict=True))
        codes = [new_code[code] for code in model.circuit.argument[indicators].tolist()]
        number[indicators] = builder.extend(INDICATOR, variable[indicators], codes, np.zeros(len(codes)), (), ())

        (builder.size + Size(nodes=1, weights=len(source)) * len(written)).require("this model, over all values")
        log_tables = np.where(source < 0, -np.inf, log_values_at(model, written, np.maximum(source, 0)))
        number[written] = builder.tables(variable[written], log_tables)
        number[tied] = builder.copies(number[model.circuit.owner[tied]], variable[tied])
        _keep_names(builder, model, leaves, written, number)
        return number[leaves]

    return rewrite


def to_finer_bins(refinement: Refinement) -> Rewriter:
    """The rewriter that makes each old bin a sum of the indicators of its parts, and each leaf a sum of old bins.

    Tables over the finer bins would be ten times as large, and smoothing would fill their many bins in the tails.
    """
    old_bins = np.arange(refinement.source.max() + 1)

    def rewrite(builder: Builder, model: Nodes, leaves: np.ndarray) -> np.ndarray:
        variable, number = model.graph.variable, np.empty(len(model.graph), int)
        indicators, written, tied = _sorted_out(model, leaves)
        of_bins = np.empty((model.circuit.num_variables, len(old_bins)), int)
        for index in np.unique(variable[leaves]).tolist():
            new_bins = np.arange(len(refinement.source))
            parts = builder.extend(INDICATOR, index, new_bins, np.zeros(len(new_bins)), (), ())
            of_bins[index] = builder.extend(SUM, -1, 0, np.bincount(refinement.source), parts, refinement.log_share)
        number[indicators] = of_bins[variable[indicators], model.circuit.argument[indicators]]

        (builder.size + Size.of_sums(len(leaves), len(old_bins))).require("this model, over the bins of all")
        number[written] = builder.sums(of_bins[variable[written]], log_values_at(model, written, old_bins))
        number[tied] = builder.copies(number[model.circuit.owner[tied]], children=of_bins[variable[tied]])
        _keep_names(builder, model, leaves, written, number)
        return number[leaves]

    return rewrite


def _sorted_out(model: Nodes, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indicators among some leaves, those that need parameters of their own, and those that stay tied to them."""
    is_indicator = model.graph.kind[leaves] == INDICATOR
    others = leaves[~is_indicator]
    is_tied = (model.circuit.owner[others] != others) & _has_all_its_ties(model, others, leaves)
    return leaves[is_indicator], others[~is_tied], others[is_tied]


def _has_all_its_ties(model: Nodes, nodes: np.ndarray, among: np.ndarray) -> np.ndarray:
    owner = model.circuit.owner
    return ~np.isin(owner[nodes], np.delete(owner, among))


def _keep_names(builder: Builder, model: Nodes, leaves: np.ndarray, written: np.ndarray, number: np.ndarray) -> None:
    """A name is kept if all leaves that have it are rewritten together."""
    if (naming := model.circuit.naming) is not None:
        named = written[(naming.of_node[written] != UNNAMED) & _has_all_its_ties(model, written, leaves)]
        builder.ties.name(number[named], [naming.labels[each] for each in naming.of_node[named]])


def log_values_at(model: Nodes, leaves: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(leaves, codes): the log-value of each of some discrete leaves at each of some codes."""
    distinct, position = np.unique(codes.astype(float), return_inverse=True)
    log_values = leaf_log_values(model, np.repeat(leaves, len(distinct)), np.tile(distinct, len(leaves)))
    return log_values.reshape(len(leaves), len(distinct))[:, position]
