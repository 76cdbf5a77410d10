"""A directed acyclic graph in compressed sparse rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jspn.graph.ragged import in_parts, offsets_of, owners, ranges

# Node kinds. The leaves of a circuit's i-th parametric family have kind FAMILY + i.
SUM, PRODUCT, INDICATOR, TABLE, FAMILY = range(5)


@dataclass(frozen=True, eq=False)
class Graph:
    """Node ``i`` has the children ``children[offsets[i]:offsets[i + 1]]``.

    In a circuit, children come before their parents, and the root is last.
    """

    kind: np.ndarray  # (nodes,)
    offsets: np.ndarray  # (nodes + 1,)
    children: np.ndarray  # (edges,)
    variable: np.ndarray  # (nodes,), -1 for sums and products

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def fan_in(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def is_leaf(self) -> np.ndarray:
        return self.kind > PRODUCT

    @property
    def parents(self) -> np.ndarray:
        """The parent of each edge."""
        return owners(self.fan_in)

    def children_of(self, node: int) -> np.ndarray:
        return self.children[self.offsets[node] : self.offsets[node + 1]]

    def edges_of(self, nodes: np.ndarray) -> np.ndarray:
        return ranges(self.offsets[nodes], self.fan_in[nodes])

    def without_leaf_edges(self) -> "Graph":
        """Leaves are most of a circuit, so loops in Python run over this graph instead."""
        kept = ~self.is_leaf[self.children]
        lost = np.searchsorted(np.flatnonzero(~kept), self.offsets)
        return Graph(self.kind, self.offsets - lost, self.children[kept], self.variable)

    def first_choices(self) -> "Graph":
        """Each sum keeps its first child only, which has its scope."""
        fan_in = np.where(self.kind == SUM, np.minimum(self.fan_in, 1), self.fan_in)
        return Graph(self.kind, offsets_of(fan_in), self.children[ranges(self.offsets[:-1], fan_in)], self.variable)

    def inner_nodes(self) -> Iterator[tuple[int, memoryview]]:
        """Each sum and product with its children, in order."""
        offsets, children = self.offsets.data, self.children.data
        for node in np.flatnonzero(~self.is_leaf).data:
            yield node, children[offsets[node] : offsets[node + 1]]

    def select(self, order: np.ndarray) -> "Graph":
        """The graph of the nodes in ``order``, renumbered by their positions there."""
        position = np.empty(len(self), np.int32)
        position[order] = np.arange(len(order))
        children = np.concatenate(
            [position[self.children[self.edges_of(part)]] for part in in_parts(order, self.fan_in)]
        )
        return Graph(self.kind[order], offsets_of(self.fan_in[order]), children, self.variable[order])


def table_sizes(graph: Graph, argument: np.ndarray, num_variables: int) -> np.ndarray:
    """How many values the tables and indicators of each variable mention."""
    sizes = np.zeros(num_variables, np.int64)
    nodes = np.flatnonzero((graph.kind == TABLE) | (graph.kind == INDICATOR))
    np.maximum.at(sizes, graph.variable[nodes], argument[nodes].astype(np.int64) + (graph.kind[nodes] == INDICATOR))
    return sizes
