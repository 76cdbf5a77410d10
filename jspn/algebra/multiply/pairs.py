"""Finds the pairs of nodes, one of each circuit and of one scope, that their product is made of (Vergari et al., 2021).

A sum times anything is a sum of pairs. Two sums are opened one after the other, so a dense block stays one.
Two products are a product of pairs, if they split their scope alike.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jspn.errors import LimitError, StructureError
from jspn.graph.dag import PRODUCT, SUM
from jspn.graph.ragged import distinct, in_parts, offsets_of, ranges
from jspn.graph.scopes import mixed, scope_of, scopes_of
from jspn.graph.size import Size
from jspn.model.circuit import Circuit

STRIDE = 2**31  # a pair is first · STRIDE + second


def joined(nodes: np.ndarray, others: np.ndarray, side: int) -> np.ndarray:
    """The pairs that have ``nodes`` on this side, 0 or 1."""
    first, second = (others, nodes) if side else (nodes, others)
    return first.astype(np.int64) * STRIDE + second


def _unseen(pairs: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.setdiff1d(distinct(pairs), seen, assume_unique=True)


class Operand:
    """One circuit. Numbers past its nodes stand for *groups*: products of some factors of one of its products."""

    def __init__(self, circuit: Circuit) -> None:
        graph = self.graph = circuit.graph
        self.circuit, (self.key, self.size) = circuit, scopes_of(graph)
        self.groups: list[tuple[int, ...]] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self._scopes: dict[int, frozenset[int]] = {}

        self.split = np.zeros(len(graph), np.uint64)  # equal for products whose children have equal scopes
        self.twin = np.arange(len(graph))  # of a sum: the first with the same list of children
        if len(products := np.flatnonzero(graph.kind == PRODUCT)):
            keys = mixed(self.key[graph.children[graph.edges_of(products)]])
            self.split[products] = np.add.reduceat(keys, offsets_of(graph.fan_in[products])[:-1])
        if len(sums := np.flatnonzero(graph.kind == SUM)):
            lists = np.concatenate([self._list_keys(part) for part in in_parts(sums, graph.fan_in)])
            _, first, inverse = np.unique(lists, return_index=True, return_inverse=True)
            self.twin[sums] = sums[first][inverse]

    def _list_keys(self, sums: np.ndarray) -> np.ndarray:
        fan_in = self.graph.fan_in[sums]
        places = ranges(np.zeros_like(fan_in), fan_in) * STRIDE + self.graph.children[self.graph.edges_of(sums)]
        return np.add.reduceat(mixed(places), offsets_of(fan_in)[:-1])

    def of_nodes(self, values: np.ndarray, nodes: np.ndarray, of_groups: int) -> np.ndarray:
        return np.where(nodes < len(values), values[np.minimum(nodes, len(values) - 1)], values.dtype.type(of_groups))

    def by_scope(self, products: np.ndarray) -> np.ndarray:
        """Their children, those of each in the order of their scopes' keys."""
        children = self.graph.children[self.graph.edges_of(products)]
        return children[
            np.lexsort([self.key[children], np.repeat(np.arange(len(products)), self.graph.fan_in[products])])
        ]

    def factors(self, node: int) -> list[int]:
        """The sums and leaves that it is a product of."""
        found, stack = [], list(self.groups[node - len(self.graph)]) if node >= len(self.graph) else [node]
        while stack:
            if self.graph.kind[each := stack.pop()] == PRODUCT:
                stack += self.graph.children_of(each).tolist()
            else:
                found.append(each)
        return found

    def scope(self, node: int) -> frozenset[int]:
        if (key := int(self.key[node])) not in self._scopes:
            self._scopes[key] = frozenset(scope_of(self.graph, node))
        return self._scopes[key]

    def group(self, factors: list[int]) -> int:
        if len(factors) == 1:
            return factors[0]
        if (key := tuple(sorted(factors))) not in self._numbers:
            self._numbers[key] = len(self.graph) + len(self.groups)
            self.groups.append(key)
        return self._numbers[key]


class Lists(NamedTuple):
    """The children of some pairs. Pairs with equal children share a list."""

    pairs: np.ndarray
    list: np.ndarray  # of each pair
    lengths: np.ndarray  # of each list
    children: np.ndarray  # of all lists


class Pairs:
    """All that lie under the pair of the roots, by what they become."""

    def __init__(self, first: Circuit, second: Circuit, max_size: int) -> None:
        self.operands, self.max_size, self.size = (Operand(first), Operand(second)), max_size, Size()
        self.root = (first.num_nodes - 1) * STRIDE + second.num_nodes - 1
        self.sums: tuple[list[Lists], list[Lists]] = [], []  # by the side whose weights they have
        self.products: list[Lists] = []
        self.leaves: list[np.ndarray] = []

        # Children have no larger scopes than their parents, so a size is finished before the next begins.
        waiting, sizes = defaultdict(list, {first.num_variables: [np.array([self.root])]}), [-first.num_variables]
        while sizes:
            size, seen = -heapq.heappop(sizes), np.zeros(0, np.int64)
            while len(new := _unseen(np.concatenate([seen[:0], *waiting.pop(size, [])]), seen)):
                seen, children = np.append(seen, new), self._opened(new)
                of_child = self._scope_sizes(children)
                for each in distinct(of_child).tolist():
                    if each != size and each not in waiting:
                        heapq.heappush(sizes, -each)
                    waiting[each].append(children[of_child == each])

    def count(self, more: Size) -> None:
        """Before the memory is taken. The pairs are found from the root down, so the whole size is not known yet."""
        self.size += more
        if (total := self.size.nodes + self.size.edges + self.size.weights) > self.max_size:
            raise LimitError(
                f"the product would be larger than max_size, which is {self.max_size:,}: it has at least {total:,} "
                "nodes, edges and table entries"
            )
        self.size.require("the product, so far")

    def _scope_sizes(self, pairs: np.ndarray) -> np.ndarray:
        """The number of variables under each pair. At most one of its sides is a group."""
        sides = zip(self.operands, np.divmod(pairs, STRIDE), strict=True)
        return np.maximum(*(operand.of_nodes(operand.size, nodes, 0) for operand, nodes in sides)).astype(int)

    def _opened(self, pairs: np.ndarray) -> np.ndarray:
        """Records these pairs, and gives their children."""
        self.count(Size(nodes=len(pairs)))
        sides = list(zip(self.operands, np.divmod(pairs, STRIDE), strict=True))
        kinds = np.array([operand.of_nodes(operand.graph.kind, nodes, PRODUCT) for operand, nodes in sides])
        terms = np.array([operand.of_nodes(operand.graph.fan_in, nodes, 0) for operand, nodes in sides]) * (
            kinds == SUM
        )
        splits = [operand.of_nodes(operand.split, nodes, side + 1) for side, (operand, nodes) in enumerate(sides)]
        has_sum, are_leaves = terms.any(0), (kinds > PRODUCT).all(0)
        are_alike = (kinds == PRODUCT).all(0) & (splits[0] == splits[1])

        self.leaves.append(pairs[are_leaves])
        found = []
        for side in (0, 1):  # the wider sum is opened first, since it then meets fewer partners
            if len(own := pairs[has_sum & (terms.argmax(0) == side)]):
                self.sums[side].append(self._of_sums(own, side))
                found.append(self.sums[side][-1].children)
        for own, open_products in [
            (pairs[are_alike], self._of_alike),
            (pairs[~(has_sum | are_leaves | are_alike)], self._of_others),
        ]:
            if len(own):
                self.products.append(open_products(own))
                found.append(self.products[-1].children)
        return np.concatenate([pairs[:0], *found])

    def _of_sums(self, pairs: np.ndarray, side: int) -> Lists:
        operand, nodes = self.operands[side], np.divmod(pairs, STRIDE)
        self.count(Size(edges=operand.graph.fan_in[nodes[side]].sum()))
        lists, inverse = np.unique(joined(operand.twin[nodes[side]], nodes[1 - side], 0), return_inverse=True)
        sums, others = np.divmod(lists, STRIDE)
        lengths, children = operand.graph.fan_in[sums], operand.graph.children[operand.graph.edges_of(sums)]
        return Lists(pairs, inverse, lengths, joined(children, np.repeat(others, lengths), side))

    def _of_alike(self, pairs: np.ndarray) -> Lists:
        (first, second), nodes = self.operands, np.divmod(pairs, STRIDE)
        lengths = first.graph.fan_in[nodes[0]]
        self.count(Size(edges=lengths.sum()))
        return Lists(
            pairs, np.arange(len(pairs)), lengths, joined(first.by_scope(nodes[0]), second.by_scope(nodes[1]), 0)
        )

    def _of_others(self, pairs: np.ndarray) -> Lists:
        lists = []
        for pair in pairs.tolist():
            lists.append(self._matched(*divmod(pair, STRIDE)))
            self.count(Size(edges=len(lists[-1])))
        return Lists(pairs, np.arange(len(pairs)), np.array(list(map(len, lists))), np.concatenate(lists))

    def _matched(self, *nodes: int) -> list[int]:
        """Each factor of one side must cover whole factors of the other, or be so covered."""
        first, second = self.operands
        ours, theirs = first.factors(nodes[0]), second.factors(nodes[1])
        factor_of = {variable: factor for factor in theirs for variable in second.scope(factor)}
        covered, matched = defaultdict(list), []
        for factor in ours:
            met = sorted({factor_of[variable] for variable in first.scope(factor)})
            if len(met) == 1:
                covered[met[0]].append(factor)
            elif sum(second.size[met]) == first.size[factor]:
                matched.append(factor * STRIDE + second.group(met))
            else:
                raise self._incompatible(ours, theirs)
        return matched + [first.group(factors) * STRIDE + factor for factor, factors in covered.items()]

    def _incompatible(self, ours: list[int], theirs: list[int]) -> StructureError:
        first, second = self.operands

        def in_words(scope: frozenset[int]) -> str:
            names = [
                first.circuit.variables[index].name or second.circuit.variables[index].name or str(index)
                for index in sorted(scope)
            ]
            return "{" + ", ".join(names if len(names) <= 12 else [*names[:8], "…", *names[-2:]]) + "}"

        splits = [
            sorted(map(operand.scope, factors), key=min) for operand, factors in [(first, ours), (second, theirs)]
        ]
        one, other = (" × ".join(map(in_words, split[:8])) + " × …" * (len(split) > 8) for split in splits)
        return StructureError(
            f"the circuits are not compatible: they part at the scope {in_words(frozenset().union(*splits[0]))}, "
            f"which the first splits into {one}, and the second into {other}"
        )
