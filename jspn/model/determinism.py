"""Whether at most one child of every sum is non-zero at any row."""

import math
from collections.abc import Generator
from functools import reduce
from itertools import combinations
from operator import and_, or_

import numpy as np

from jspn.graph.dag import INDICATOR, PRODUCT, SUM, TABLE, table_sizes
from jspn.graph.ragged import offsets_of
from jspn.graph.size import memory_limit
from jspn.model.circuit import Circuit
from jspn.model.params import Params

MAX_ENUMERATED_BITS = 2**32  # rows × nodes
MAX_ROWS, PAIRS_PER_EDGE = 2**16, 200


def is_deterministic(circuit: Circuit, params: Params | None = None) -> bool:
    """Whether every row has at most one induced tree that is not zero there.

    With ``params``, zero weights count as absent edges. The test is exact for up to 65,536 possible
    rows, and for circuits whose products split variables alike, such as PSDDs. In general it is
    coNP-hard, so elsewhere ``False`` means that no proof was found. ``True`` is always right.

    >>> jspn.is_deterministic(circuit)
    False
    >>> jspn.is_deterministic(jspn.build(jspn.Sum([jspn.Indicator(0, 0), jspn.Indicator(0, 1)])).circuit)
    True
    """
    if circuit.shared is not None and circuit.shared.is_network:  # each of its sums is over the values of a variable
        return True
    log_weights = np.zeros(circuit.num_weights) if params is None else np.asarray(params.log_weights)
    is_live = np.asarray(circuit.all_weights(log_weights)) > -np.inf
    if is_live.all():
        return circuit.derived("is deterministic", lambda: Supports(circuit, is_live).is_deterministic())
    return Supports(circuit, is_live).is_deterministic()


class Supports:
    """Where nodes are non-zero, as sets of bits in Python integers."""

    def __init__(self, circuit: Circuit, is_live: np.ndarray) -> None:
        self.circuit, self.graph, self.is_live = circuit, circuit.graph, is_live
        # One more value stands for all those that no table or indicator mentions.
        self.sizes = (
            (table_sizes(self.graph, circuit.argument, circuit.num_variables) + 1)
            .clip(max=circuit.schema.size)
            .astype(int)
            .tolist()
        )

    def live(self, node: int) -> np.ndarray:
        first = self.circuit.first_weight[node]
        return self.is_live[first : first + self.circuit.weights_read[node]]

    def children(self, node: int) -> list[int]:
        children = self.graph.children_of(node)
        return (children[self.live(node)] if self.graph.kind[node] == SUM else children).tolist()

    def values(self, leaf: int) -> list[int]:
        if self.graph.kind[leaf] == INDICATOR:
            return [int(self.circuit.argument[leaf])]
        return (
            np.flatnonzero(self.live(leaf)).tolist()
            if self.graph.kind[leaf] == TABLE
            else list(range(self.sizes[self.graph.variable[leaf]]))
        )

    def is_deterministic(self) -> bool:
        if self.is_live.all() and not (self.graph.kind == INDICATOR).any():
            return not (self.graph.fan_in[self.graph.kind == SUM] > 1).any()
        rows = math.prod(self.sizes)
        return (
            self.by_enumeration(rows)
            if rows <= min(MAX_ROWS, MAX_ENUMERATED_BITS // len(self.graph))
            else self.by_pairs()
        )

    def by_enumeration(self, rows: int) -> bool:
        """A bit for each possible row."""
        stride = np.cumprod([1, *self.sizes]).tolist()
        cache: dict[tuple[int, ...], int] = {}
        support = []
        for node in range(len(self.graph)):
            if self.graph.is_leaf[node]:
                variable, *values = key = (int(self.graph.variable[node]), *self.values(node))
                if key not in cache:
                    cache[key] = int.from_bytes(
                        np.packbits(
                            np.isin(np.arange(rows) // stride[variable] % self.sizes[variable], values)
                        ).tobytes()
                    )
                support.append(cache[key])
                continue
            parts = [support[child] for child in self.children(node)]
            support.append(reduce(and_, parts) if self.graph.kind[node] == PRODUCT else reduce(or_, parts, 0))
            if self.graph.kind[node] == SUM and support[-1].bit_count() < sum(part.bit_count() for part in parts):
                return False
        return True

    def by_pairs(self) -> bool:
        """A bit for each value of each variable, and a guard bit after each variable's."""
        start = offsets_of(np.add(self.sizes, 1)).tolist()
        if np.take(start, self.graph.variable[self.graph.is_leaf]).sum(dtype=float) / 8 > memory_limit():
            return False  # the bits of the leaves alone would not fit
        self.guards = sum(1 << (end - 1) for end in start[1:])
        self.fill = (1 << start[-1]) - 1 - self.guards
        self.box: list[int] = []
        self.known: dict[tuple[int, int], bool] = {}
        for node in range(len(self.graph)):
            if self.graph.is_leaf[node]:
                self.box.append(sum(1 << value for value in self.values(node)) << start[self.graph.variable[node]])
                continue
            children = self.children(node)
            self.box.append(reduce(or_, (self.box[child] for child in children), 0))
            if self.graph.kind[node] == SUM and not all(self.are_disjoint(*pair) for pair in combinations(children, 2)):
                return False
        return True

    def scope(self, box: int) -> int:
        """The guard bits of the variables that have a value in ``box``."""
        return (box + self.fill) & self.guards

    def are_disjoint(self, first: int, second: int) -> bool:
        """Runs `compare` on a stack of its own, remembering every pair."""
        stack, answer = [((first, second), self.compare(first, second))], None
        while stack:
            if len(self.known) > PAIRS_PER_EDGE * self.circuit.num_edges:
                return False
            try:
                pair = stack[-1][1].send(answer)
            except StopIteration as done:
                answer = self.known[stack.pop()[0]] = done.value
                continue
            if (answer := self.known.get(pair)) is None:
                stack.append((pair, self.compare(*pair)))
        return bool(answer)

    def compare(self, a: int, b: int) -> Generator[tuple[int, int], bool | None, bool]:
        if self.scope(self.box[a] & self.box[b]) != self.scope(self.box[a] | self.box[b]):
            return True
        for one, other in ((a, b), (b, a)):
            if self.graph.kind[one] == SUM or self.graph.fan_in[one] == 1:
                for child in self.children(one):
                    if not (yield child, other):
                        return False
                return True
        by_scope = {self.scope(self.box[child]): child for child in self.children(b)}
        for child in self.children(a):
            if self.scope(self.box[child]) in by_scope and (yield child, by_scope[self.scope(self.box[child])]):
                return True
        return False
