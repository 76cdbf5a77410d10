"""Finds the sum nodes that share their children."""

from typing import NamedTuple

import numpy as np

from jspn.graph.dag import PRODUCT, SUM, Graph
from jspn.graph.ragged import in_parts
from jspn.graph.scopes import mixed

MAX_SHAPES = 4  # each shape is compiled on its own
MIN_TUCKER_PRODUCTS = 32  # fewer products cost little as terms
MIN_SHARE = 0.02  # of all sum edges; rarer shapes do not repay their compilation


class DenseBlocks(NamedTuple):
    """Blocks of one shape. In each, J sums have the same K children."""

    nodes: np.ndarray  # (blocks, J), in the order of their weights
    position: np.ndarray  # (blocks, J, K), or (1, 1, K) if all agree: where a sum lists its block's k-th child
    num_left: int = 0  # if the children are all pairs from this many nodes and some others, as in `PairSums`

    @property
    def num_edges(self) -> int:
        return self.nodes.size * self.position.shape[2]

    @property
    def num_terms(self) -> int:
        """The number of terms that one block reads."""
        count = self.position.shape[2]
        return self.num_left + count // self.num_left if self.num_left else count

    def first_edges(self, graph: Graph) -> np.ndarray:
        """The edges of the first sum of each block, as (blocks, K)."""
        return graph.offsets[self.nodes[:, :1]] + self.position[:, 0]

    def read_edges(self, graph: Graph) -> np.ndarray:
        """(blocks, terms): the edge to what each term reads."""
        edges = self.first_edges(graph)
        if not self.num_left:
            return edges
        of_products = graph.offsets[graph.children[edges]].reshape(len(edges), self.num_left, -1)
        return np.hstack([of_products[:, :, 0], of_products[:, 0] + 1])


def find_dense_blocks(graph: Graph, first_weight: np.ndarray) -> list[DenseBlocks]:
    sums = np.flatnonzero((graph.kind == SUM) & (graph.fan_in > 1))
    sums, key = sums[np.argsort(first_weight[sums], kind="stable")], mixed(np.arange(len(graph)))
    found = []
    for fan_in in np.unique(graph.fan_in[sums]).tolist():
        nodes = sums[graph.fan_in[sums] == fan_in]
        keys = [key[_children(graph, part, fan_in)].sum(1) for part in in_parts(nodes, graph.fan_in)]
        _, block, sizes = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
        order = np.argsort(block, kind="stable")
        sizes = _few_sizes(sizes)
        for size in np.unique(sizes[sizes > 1]):
            found.append(_aligned(graph, nodes[order[sizes[block[order]] == size]].reshape(-1, size), fan_in))
    found = [blocks for blocks in found if blocks.num_edges >= MIN_SHARE * graph.fan_in[sums].sum()]
    return [_as_tucker(graph, blocks) for blocks in sorted(found, key=lambda blocks: -blocks.num_edges)[:MAX_SHAPES]]


def _few_sizes(sizes: np.ndarray) -> np.ndarray:
    """Blocks of too many sizes are cut to a common one, as where a region is a part of many partitions."""
    distinct = np.unique(sizes[sizes > 1])
    common = np.gcd.reduce(distinct)
    return np.minimum(sizes, common) if len(distinct) > MAX_SHAPES and common > 1 else sizes


def _children(graph: Graph, nodes: np.ndarray, fan_in: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(graph.children, fan_in)[graph.offsets[nodes]]


def _aligned(graph: Graph, nodes: np.ndarray, fan_in: int) -> DenseBlocks:
    """The blocks whose sums truly have the same children, which equal hashes only suggest."""
    children = _children(graph, nodes, fan_in)
    if (children == children[:, :1]).all():
        return DenseBlocks(nodes, np.arange(fan_in)[None, None])
    position = np.argsort(children, axis=-1)
    children = np.take_along_axis(children, position, -1)
    same = (children == children[:, :1]).all(axis=(1, 2))
    return DenseBlocks(nodes[same], position[same])


def _as_tucker(graph: Graph, blocks: DenseBlocks) -> DenseBlocks:
    """Finds out if all the children are products of two nodes, which form a full grid and have no other parents."""
    products = graph.children[blocks.first_edges(graph)]
    count = products.shape[1]
    if count < MIN_TUCKER_PRODUCTS or not ((graph.kind[products] == PRODUCT) & (graph.fan_in[products] == 2)).all():
        return blocks
    left, right = (graph.children[graph.offsets[products] + side] for side in (0, 1))
    order = np.lexsort([right, left])
    num_left = len(np.unique(left[0]))
    if count % num_left or num_left in (1, count):
        return blocks
    left, right = (np.take_along_axis(side, order, 1).reshape(len(side), num_left, -1) for side in (left, right))
    is_grid = (left == left[:, :, :1]).all() and (right == right[:, :1]).all()
    if not is_grid or (np.bincount(graph.children)[products] != blocks.nodes.shape[1]).any():
        return blocks
    order = order[:1] if (order == order[:1]).all() else order
    return DenseBlocks(blocks.nodes, np.take_along_axis(blocks.position, order[:, None], 2), num_left)
