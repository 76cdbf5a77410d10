"""Finds the sum nodes that share their children."""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import SUM, Graph
from jspn.graph.ragged import in_parts
from jspn.graph.scopes import mixed

MAX_SHAPES = 4  # each shape is compiled on its own
MIN_SHARE = 0.02  # of all sum edges; rarer shapes do not repay their compilation


class DenseBlocks(NamedTuple):
    """Blocks of one shape. In each, J sums have the same K children."""

    nodes: np.ndarray  # (blocks, J), in the order of their weights
    position: np.ndarray  # (blocks, J, K), or (1, 1, K) if all agree: where a sum lists its block's k-th child

    @property
    def num_edges(self) -> int:
        return self.nodes.size * self.position.shape[2]


def find_dense_blocks(graph: Graph, first_weight: np.ndarray) -> list[DenseBlocks]:
    sums = np.flatnonzero((graph.kind == SUM) & (graph.fan_in > 1))
    sums, key = sums[np.argsort(first_weight[sums], kind="stable")], mixed(np.arange(len(graph)))
    found = []
    for fan_in in np.unique(graph.fan_in[sums]).tolist():
        nodes = sums[graph.fan_in[sums] == fan_in]
        keys = [key[_children(graph, part, fan_in)].sum(1) for part in in_parts(nodes, graph.fan_in)]
        _, block, sizes = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
        order = np.argsort(block, kind="stable")
        for size in np.unique(sizes[sizes > 1]):
            found.append(_aligned(graph, nodes[order[sizes[block[order]] == size]].reshape(-1, size), fan_in))
    found = [blocks for blocks in found if blocks.num_edges >= MIN_SHARE * graph.fan_in[sums].sum()]
    return sorted(found, key=lambda blocks: -blocks.num_edges)[:MAX_SHAPES]


def _children(graph: Graph, nodes: np.ndarray, fan_in: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(graph.children, fan_in)[graph.offsets[nodes]]


def _aligned(graph: Graph, nodes: np.ndarray, fan_in: int) -> DenseBlocks:
    """Equal keys only suggest equal children."""
    children = _children(graph, nodes, fan_in)
    if (children == children[:, :1]).all():
        return DenseBlocks(nodes, np.arange(fan_in)[None, None])
    position = np.argsort(children, axis=-1)
    children = np.take_along_axis(children, position, -1)
    same = (children == children[:, :1]).all(axis=(1, 2))
    return DenseBlocks(nodes[same], position[same])
