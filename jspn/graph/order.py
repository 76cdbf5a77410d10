"""Topological order and levels, without recursion."""

from collections.abc import Callable

import numpy as np

from jspn.errors import StructureError
from jspn.graph.dag import Graph
from jspn.graph.ragged import in_parts

UNSEEN, OPEN, DONE = range(3)


def topological_order(graph: Graph, root: int, name: Callable[[int], str]) -> np.ndarray:
    """The nodes under ``root``: leaves first, then the others depth first, the root last."""
    if graph.is_leaf[root]:
        return np.array([root])
    inner = graph.without_leaf_edges()
    offsets, children = inner.offsets.data, inner.children.data
    state = bytearray(len(graph))
    state[root] = OPEN
    stack = [(root, iter(children[offsets[root] : offsets[root + 1]]))]
    finished = []
    while stack:
        node, remaining = stack[-1]
        for child in remaining:
            if state[child] == DONE:
                continue
            if state[child] == OPEN:
                raise StructureError(f"{name(child)} is on a cycle: it is its own descendant")
            state[child] = OPEN
            stack.append((child, iter(children[offsets[child] : offsets[child + 1]])))
            break
        else:
            state[node] = DONE
            finished.append(node)
            stack.pop()
    order = np.array(finished)
    reached = np.zeros(len(graph), bool)
    for part in in_parts(order, graph.fan_in):
        reached[graph.children[graph.edges_of(part)]] = True
    return np.concatenate([np.flatnonzero(reached & graph.is_leaf), order])


def levels(graph: Graph) -> np.ndarray:
    """The number of edges on the longest path from each node down to a leaf."""
    level = [0] * len(graph)
    for node, children in graph.without_leaf_edges().inner_nodes():
        level[node] = 1 + max(map(level.__getitem__, children), default=0)
    return np.array(level, np.int32)
