"""Builds functions into a circuit. The learner never sees a dependent label; its determinant's leaves carry it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.columns.kernel_smoothing import marginal_of
from jspn.columns.lookups import SLIP
from jspn.columns.training_data import TrainingData
from jspn.errors import StructureError
from jspn.graph.dag import FAMILY, INDICATOR, SUM, TABLE
from jspn.graph.ragged import ranges
from jspn.model.builder import Builder, log
from jspn.model.inspect import Nodes
from jspn.model.params import Model
from jspn.relations.functions import Lookup
from jspn.relations.gaps import SplitBins
from jspn.variables.variable import Variable, names_of

MAX_ORPHAN_MASS = 5e-4  # for the labels that were never seen beside a cell of the determinant
PREFIX = "function"  # of the names of the sums that choose between a function's label and any other
UNKNOWN = -1


class Dependent(NamedTuple):
    column: int
    determinant: int
    labels: np.ndarray  # for each code of the determinant, or UNKNOWN
    marginal: np.ndarray
    slips: np.ndarray  # the probability of each label where the function says another

    @classmethod
    def of(cls, data: TrainingData, column: int, determinant: int) -> "Dependent":
        lookup, sizes = Lookup.of(data.x[:, column], data.x[:, determinant]), data.table_sizes
        labels = np.full(sizes[determinant], UNKNOWN)
        labels[lookup.values.astype(int)] = lookup.labels
        marginal = marginal_of(data.x[:, column], data.weight, sizes[column])
        orphans = marginal * np.isin(np.arange(len(marginal)), np.setdiff1d(data.x[:, column], labels))
        orphans *= min(MAX_ORPHAN_MASS / max(orphans.sum(), SLIP), 1)
        return cls(column, determinant, labels, marginal, SLIP * marginal + orphans)

    def passed_up(self, data: TrainingData, rng: np.random.Generator) -> np.ndarray:
        """The determinant's cells. One that is missing is drawn given the label, so that the learner loses nothing."""
        cells, own = data.x[:, self.determinant].copy(), data.x[:, self.column]
        shares = marginal_of(cells, data.weight, len(self.labels))
        for label in np.intersect1d(own[np.isnan(cells)], self.labels[self.labels != UNKNOWN]):
            rows, allowed = np.isnan(cells) & (own == label), shares * (self.labels == label)
            cells[rows] = rng.choice(len(allowed), rows.sum(), p=allowed / allowed.sum())
        return cells

    def added(self, builder: Builder, values: np.ndarray, name: str, split: SplitBins | None) -> np.ndarray:
        """Adds the label's node for each code of the determinant, given a node for each of the label's ``values``."""
        anything, slip = builder.sums(values, log([self.marginal, self.slips / self.slips.sum()]))
        pairs = np.stack([values, np.full(len(values), slip)], axis=1)
        nearly = builder.sums(pairs, log([1 - self.slips.sum(), self.slips.sum()]))
        builder.ties.name(nearly, [f"{PREFIX}/{name}/{value}" for value in range(len(values))])
        nodes = np.append(nearly, anything)[self.labels]
        if split is None:
            return nodes
        nodes, gaps = nodes[split.parent], split.gaps[self.column]
        choices = np.column_stack([nearly[gaps.labels], np.full(len(gaps.labels), anything)])
        nodes[gaps.positions] = builder.sums(choices[:, : gaps.probs.shape[1]], log(gaps.probs))
        return nodes


def with_dependents(
    model: Model,
    variables: Sequence[Variable],
    kept: Sequence[int],
    dependents: Sequence[Dependent],
    splits: Mapping[int, SplitBins],
) -> Model:
    """The model of all ``variables``, from one of those that are ``kept``. Each dependent precedes its determinant.

    A table of a determinant becomes a sum, with the same weights, over the products of each value with its labels.
    A numeric determinant has its bins in ``splits``.
    """
    if model.circuit.has_ties:
        raise StructureError("a function cannot be built into tied leaves; leave out the function or the tie")
    source, builder, names = Nodes(*model), Builder(), names_of(variables)
    factors: dict[int, list[np.ndarray]] = {}

    def values_of(column: int) -> np.ndarray:
        size = splits[column].bins.size if column in splits else variables[column].coded.size or 0
        indicators = builder.extend(INDICATOR, column, np.arange(size), np.zeros(size), (), ())
        return builder.products(np.stack([indicators, *factors[column]], axis=1)) if column in factors else indicators

    for each in dependents:
        nodes = each.added(builder, values_of(each.column), names[each.column], splits.get(each.determinant))
        factors.setdefault(each.determinant, []).append(nodes)
    roots = {column: values_of(column) for column in factors if column in kept}
    roots |= {column: _joined_bins(builder, roots[column], split) for column, split in splits.items()}
    values, first_value = np.concatenate(list(roots.values())), np.zeros(len(variables) + 1, int)
    first_value[list(roots)] = np.cumsum([0, *map(len, roots.values())])[:-1]

    graph, argument = source.graph, model.circuit.argument
    variable = np.append(kept, [-1])[graph.variable]
    is_table, is_indicator = (np.isin(variable, list(roots)) & (graph.kind == kind) for kind in (TABLE, INDICATOR))
    number = (len(builder) + np.arange(len(graph))).astype(np.int32)
    number[is_indicator] = values[first_value[variable[is_indicator]] + argument[is_indicator]]
    children = np.append(values[ranges(first_value[variable[is_table]], argument[is_table])], number[graph.children])
    added = builder.extend(
        np.where(is_table, SUM, np.minimum(graph.kind, FAMILY)),
        np.where(is_table, -1, variable),
        np.where(is_table, 0, argument),
        np.where(is_table, argument, graph.fan_in),
        children,
        source.all_log_weights,
    )
    builder.adopt({int(added[node]): leaf for node, leaf in source.parametric.items()})
    learned = dict(zip(kept, model.circuit.variables, strict=True))
    learned |= {column: replace(learned[column], bins=split.bins) for column, split in splits.items()}
    return builder.finish(number[-1], [learned.get(column, each) for column, each in enumerate(variables)])


def _joined_bins(builder: Builder, parts: np.ndarray, split: SplitBins) -> np.ndarray:
    """A node for each of the learner's bins: the node of its only part, or a sum over those of its ``parts``."""
    counts = np.bincount(split.parent)
    nodes, is_shared = parts[np.cumsum(counts) - 1], (counts > 1)[split.parent]
    nodes[counts > 1] = builder.extend(SUM, -1, 0, counts[counts > 1], parts[is_shared], log(split.share[is_shared]))
    return nodes
