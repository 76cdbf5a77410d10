"""Trees over columns: which column depends on which, and the nodes that say so."""

from typing import NamedTuple

import numpy as np

from jspn.columns.dependence import maximum_spanning_tree
from jspn.graph.dag import INDICATOR
from jspn.model.builder import Builder

NO_PARENT = -1


class Forest(NamedTuple):
    order: np.ndarray  # the columns, parents first
    parent: np.ndarray  # of each column, or NO_PARENT

    @staticmethod
    def without_edges(count: int) -> "Forest":
        return Forest(np.arange(count), np.full(count, NO_PARENT))

    @property
    def has_children(self) -> np.ndarray:
        return np.isin(np.arange(len(self.parent)), self.parent)

    def num_cases(self, sizes: np.ndarray) -> np.ndarray:
        """The number of tables of each column: one for each value of its parent, from every column's ``sizes``."""
        return np.where(self.parent == NO_PARENT, 1, sizes[self.parent])


def chow_liu_forest(g: np.ndarray, may_be_parent: np.ndarray, at_least: float = -np.inf) -> Forest:
    """The tree of highest total ``g``, less its edges below ``at_least``."""
    parent, inner, outer = np.full(len(g), NO_PARENT), np.flatnonzero(may_be_parent), np.flatnonzero(~may_be_parent)
    if len(inner):
        order, above = maximum_spanning_tree(g[np.ix_(inner, inner)])
        parent[inner[order[1:]]] = inner[above[order[1:]]]
        parent[outer] = inner[g[np.ix_(outer, inner)].argmax(1)]
        inner = inner[order]
    parent[g[np.arange(len(g)), parent] < at_least] = NO_PARENT
    return Forest(np.concatenate([inner, outer]), parent)


def forest_nodes(
    builder: Builder,
    forest: Forest,
    variables: np.ndarray,
    tables: dict[int, np.ndarray],
    leaves: dict[int, np.ndarray],
) -> list[np.ndarray]:
    """Writes several models on one forest, and gives the nodes of each root, as (models,).

    Args:
        builder: Takes the nodes.
        forest: Over positions in ``variables``.
        variables: The variable of each column.
        tables: log p(value | the parent's value), as (models, parent values, values), by column.
        leaves: For other columns, which have no children, their nodes as (models, parent values).
            Columns that are in neither are left out.
    """
    below: dict[int, list[np.ndarray]] = {}  # each child's nodes, one for each value of this column
    for column in forest.order[::-1].tolist():
        if column in below:
            children = below.pop(column)
            values = np.arange(children[0].shape[1])
            indicators = builder.extend(INDICATOR, variables[column], values, np.zeros_like(values), (), ())
            cases = builder.products(np.stack(np.broadcast_arrays(indicators, *children), axis=-1))
            nodes = builder.sums(cases[:, None], tables[column])
        elif column in tables:
            nodes = builder.tables(variables[column], tables[column])
        elif column in leaves:
            nodes = leaves[column]
        else:
            continue
        below.setdefault(int(forest.parent[column]), []).append(nodes)
    return [nodes[:, 0] for nodes in below.get(NO_PARENT, [])]
