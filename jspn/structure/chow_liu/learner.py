"""Chow-Liu trees (Chow and Liu, 1968)."""

import numpy as np

from jspn.columns.declarations import Declarations
from jspn.columns.dependence import g_statistics
from jspn.columns.discretization import discretize
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Rows
from jspn.graph.size import Size
from jspn.model.builder import Builder
from jspn.model.params import Model
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable
from jspn.structure.chow_liu.forest import NO_PARENT, chow_liu_forest, forest_nodes

MAX_PARENT_VALUES = 256


def chow_liu(
    train: Rows, *, variables: Declarations = None, relations: Relations = None, smoothing: float = 0.1
) -> Model:
    """The tree-shaped Bayesian network of highest likelihood: p(x) = ∏ p(xᵢ | its parent).

    The circuit is deterministic, so `mpe` is exact on it. A real or count column, or one with over
    256 values, can depend on a discrete column, but nothing can depend on it: a table of real
    columns alone gives independent leaves, unless they are ``"adaptive"``.
    Each edge is fitted on the rows that have both cells.

    Args:
        train: As in `learn_spn`.
        variables: As in `learn_spn`.
        relations: As in `learn_spn`.
        smoothing: Added to the count of each value, for each value of the parent.

    >>> model = jspn.chow_liu([[0, 0], [0, 0], [1, 0], [1, 1]], smoothing=0)
    >>> np.exp(jspn.log_prob(*model, [[0, 0], [0, 1], [1, 1]])).round(2).tolist()
    [0.5, 0.0, 0.25]
    """
    table = RelatedTable.of(train, variables, relations)
    return table.completed(chow_liu_tree(table.data, smoothing))


def chow_liu_tree(data: TrainingData, smoothing: float) -> Model:
    builder, leaves = Builder(), LeafFitter(data, smoothing)
    factors = chow_liu_factors(builder, leaves, data.x, data.weight, np.arange(len(data.variables)))
    return builder.finish(factors[0] if len(factors) == 1 else builder.product(factors), data.variables)


def chow_liu_factors(
    builder: Builder,
    leaves: LeafFitter,
    x: np.ndarray,
    weight: np.ndarray,
    columns: np.ndarray,
    at_least: float = -np.inf,
) -> list[int]:
    """The roots of a forest over ``columns``, whose cells are ``x``. Edges need a G of ``at_least``."""
    size = leaves.size[columns]
    g, _ = g_statistics(discretize(x, leaves.data.is_nominal[columns], weight), weight, max(at_least, 0))
    forest = chow_liu_forest(g, (size > 0) & (size <= MAX_PARENT_VALUES), at_least)
    alone = (forest.parent == NO_PARENT) & ~forest.has_children
    conditionals = np.where(forest.parent == NO_PARENT, 1, size[forest.parent])
    Size(conditionals.sum(), weights=conditionals @ size).require("this Chow-Liu tree")
    tables, nodes = {}, {}
    for index in np.flatnonzero(~alone).tolist():
        parent, column = forest.parent[index], int(columns[index])
        cases = weight[None] if parent == NO_PARENT else weight * (x[:, parent] == np.arange(size[parent])[:, None])
        if size[index]:
            tables[index] = leaves.log_tables(x[:, index], cases, column)[None]
        else:
            nodes[index] = np.array([[builder.leaf(leaves.estimate(x[:, index], case, column)) for case in cases]])
    roots = forest_nodes(builder, forest, columns, tables, nodes)
    return leaves.add_leaves(builder, x[:, alone], weight, columns[alone]) + [int(root[0]) for root in roots]
