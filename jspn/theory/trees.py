"""An SPN as a mixture of its induced trees."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from jspn.door.asking import check
from jspn.graph.dag import PRODUCT, SUM
from jspn.graph.size import require_memory
from jspn.leaves.base import Leaf
from jspn.model.circuit import Circuit
from jspn.model.inspect import Nodes
from jspn.model.params import Params


class InducedTree(NamedTuple):
    """One child of each sum, and all children of each product, from the root down.

    Its value at a row is exp(``log_weight``) times the product of its leaves.

    Attributes:
        log_weight: Of its sum edges. Tables are given normalised, so their masses are here too.
        leaves: One leaf node for each variable, in order.
        nodes: Its nodes in the circuit.
        weights: The positions of its sum edges in ``log_weights``.

    >>> [round(leaf.p, 2) for leaf in next(jspn.induced_trees(circuit, params)).leaves]
    [0.9, 0.9]
    """

    log_weight: float
    leaves: tuple[Leaf, ...]
    nodes: tuple[int, ...]
    weights: tuple[int, ...]


def cardinality(circuit: Circuit) -> int:
    """The number of induced trees, exactly: f(1 | 1), with a leaf of any family counted as one.

    >>> jspn.cardinality(circuit)
    2
    """
    require_memory("counting the induced trees under every node", sum(_bits(circuit)) / 8)
    counts = [1] * circuit.num_nodes
    for node, children in circuit.graph.inner_nodes():
        counts[node] = (sum if circuit.graph.kind[node] == SUM else math.prod)(map(counts.__getitem__, children))
    return counts[-1]


def _bits(circuit: Circuit) -> list[float]:
    """A lower bound on the binary logarithm of each node's count."""
    bits = [0.0] * circuit.num_nodes
    for node, children in circuit.graph.inner_nodes():
        own = list(map(bits.__getitem__, children))
        bits[node] = max(*own, min(own) + math.log2(len(own))) if circuit.graph.kind[node] == SUM else sum(own)
    return bits


def induced_trees(circuit: Circuit, params: Params) -> Iterator[InducedTree]:
    """All `cardinality` induced trees, lazily, each in time linear in its size. Their values add up to f(x).

    >>> [round(np.exp(tree.log_weight).item(), 2) for tree in jspn.induced_trees(circuit, params)]
    [0.5, 0.5]
    """
    check(circuit, params)
    return _trees(Nodes(circuit, params))


def _trees(model: Nodes) -> Iterator[InducedTree]:
    graph, leaf, log_mass = model.graph, cache(model.leaf), cache(model.log_mass)
    choices: list[int] = []  # the child taken at each sum, in the order visited: an odometer
    while True:
        nodes: list[int] = []
        sums: list[int] = []
        stack = [len(graph) - 1]
        while stack:
            nodes.append(node := stack.pop())
            if graph.kind[node] == PRODUCT:
                stack += graph.children_of(node)[::-1].tolist()
            elif graph.kind[node] == SUM:
                choices += [0] * (len(choices) == len(sums))
                stack.append(int(graph.children_of(node)[choices[len(sums)]]))
                sums.append(node)
        weights = (model.circuit.first_weight[sums] + choices).astype(int)
        leaves = sorted((node for node in nodes if graph.is_leaf[node]), key=graph.variable.__getitem__)
        log_weight = float(model.all_log_weights[weights].sum()) + sum(map(log_mass, leaves))
        yield InducedTree(log_weight, tuple(map(leaf, leaves)), tuple(nodes), tuple(weights.tolist()))
        while choices and choices[-1] + 1 == graph.fan_in[sums[len(choices) - 1]]:
            choices.pop()
        if not choices:
            return
        choices[-1] += 1
