"""Finds the sum nodes that share their children."""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import SUM, Graph

MAX_SHAPES = 4  # each shape is compiled on its own
MIN_SHARE = 0.02  # of all sum edges; rarer shapes do not repay their compilation


class DenseBlocks(NamedTuple):
    """Blocks of one shape. In each, J sums have the same K children."""

    nodes: np.ndarray  # (blocks, J)
    edges: np.ndarray  # (blocks, J, K), in one order of the children for all J sums


def find_dense_blocks(graph: Graph) -> list[DenseBlocks]:
    sums = np.flatnonzero((graph.kind == SUM) & (graph.fan_in > 1))
    key = np.random.default_rng(0).integers(0, 2**63, len(graph), np.uint64)
    found = []
    for fan_in in np.unique(graph.fan_in[sums]):
        nodes = sums[graph.fan_in[sums] == fan_in]
        edges = graph.offsets[nodes, None] + np.arange(fan_in)
        _, block, sizes = np.unique(key[graph.children[edges]].sum(1), return_inverse=True, return_counts=True)
        order = np.argsort(block, kind="stable")
        for size in np.unique(sizes[sizes > 1]):
            members = order[sizes[block[order]] == size].reshape(-1, size)
            aligned = edges[members][..., :1] + np.argsort(graph.children[edges[members]], axis=-1)
            children = graph.children[aligned]
            same = (children == children[:, :1]).all(axis=(1, 2))  # equal keys only suggest it
            found.append(DenseBlocks(nodes[members][same], aligned[same]))
    found = [blocks for blocks in found if blocks.edges.size >= MIN_SHARE * graph.fan_in[sums].sum()]
    return sorted(found, key=lambda blocks: -blocks.edges.size)[:MAX_SHAPES]
