"""A decision graph as arrays, and passes over it in NumPy. It changes too often to be compiled."""

from collections.abc import Sequence
from itertools import chain, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jspn.graph.dag import INDICATOR, PRODUCT, SUM, TABLE
from jspn.graph.ragged import offsets_of, owners
from jspn.model.builder import Builder
from jspn.structure.id_spn.decisions import Decision, DecisionGraph, children_first

BATCH_CELLS = 2**20  # branches times conjunctions, in one pass
TINY = np.float32(1e-30)

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Level(NamedTuple):
    decisions: slice
    branches: slice
    starts: np.ndarray  # of each decision's branches, within the level
    children: "csr_array"  # (its branches, all decisions)
    parents: "csr_array"  # (its decisions, all branches)
    own_branches: "csr_array"  # (its decisions, its branches)


class Levels:
    """The decisions go by height, and the root is the last. A *test* is one value of one variable."""

    def __init__(self, graph: DecisionGraph) -> None:
        height: dict[Decision, int] = {}
        for decision in children_first(graph.decisions):
            below = (height[child] for branch in decision.branches for child in branch.children)
            height[decision] = 1 + max(below, default=-1)
        order = sorted(height, key=height.__getitem__)
        number, branches = {each: at for at, each in enumerate(order)}, [b for each in order for b in each.branches]
        self.first_test = offsets_of(np.array([*graph.sizes, 1]))
        self.variable = np.array([each.variable for each in order])
        self.first_branch = offsets_of(np.diff(self.first_test)[self.variable])
        self.owner = owners(np.diff(self.first_branch))
        self.value = np.arange(len(branches)) - self.first_branch[self.owner]
        self.test = self.first_test[self.variable[self.owner]] + self.value
        self.features = incidence([branch.features for branch in branches], len(graph.holders))
        self.children = incidence([[number[child] for child in branch.children] for branch in branches], len(order))

        parents, self.levels = self.children.T.tocsr(), []
        own = csr_array((np.ones(len(branches), np.float32), np.arange(len(branches)), self.first_branch))
        for first, end in pairwise(offsets_of(np.bincount(list(height.values()))).tolist()):
            at, lines = slice(first, end), slice(self.first_branch[first], self.first_branch[end])
            starts = self.first_branch[at] - lines.start
            self.levels.append(Level(at, lines, starts, self.children[lines], parents[at], own[at, lines]))

    def normalized(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The log-probability of each branch, given its decision; and log Z."""
        of_branch, of_decision = self.features @ weights, np.zeros(len(self.variable))
        for level in self.levels:
            of_branch[level.branches] += level.children @ of_decision
            of_decision[level.decisions] = np.logaddexp.reduceat(of_branch[level.branches], level.starts)
        return of_branch - of_decision[self.owner], float(of_decision[-1])

    def expectations(self, log_probs: np.ndarray) -> np.ndarray:
        """The probability of each feature."""
        return self._flows(np.exp(log_probs), np.ones(1)) @ self.features

    def with_each_test(self, log_probs: np.ndarray, conjunctions: "csr_array") -> np.ndarray:
        """P(conjunction ∧ test). Both the sparse ``conjunctions`` and the result are (conjunctions, tests)."""
        variable_of_test, count = owners(np.diff(self.first_test)), len(self.test)
        of_test = csr_array((np.ones(count, np.float32), (self.test, np.arange(count))))
        probs, step, parts = np.exp(log_probs).astype(np.float32), max(BATCH_CELLS // count, 32), []
        for first in range(0, conjunctions.shape[0], step):
            is_asked = np.pad(conjunctions[first : first + step].T.toarray() > 0, ((0, 1), (0, 0)))
            is_free = ~np.logical_or.reduceat(is_asked, self.first_test[:-1])[variable_of_test]
            shares = probs[:, None] * (is_asked | is_free)[self.test]
            log_values = np.zeros((len(self.variable), shares.shape[1]), np.float32)
            for level in self.levels:
                own = shares[level.branches]
                own *= np.exp(level.children @ log_values)
                values = level.own_branches @ own + TINY
                own /= values[self.owner[level.branches] - level.decisions.start]
                log_values[level.decisions] = np.log(values)
            parts.append((of_test @ self._flows(shares, np.exp(log_values[-1])))[:-1].T)
        return np.concatenate(parts)

    def _flows(self, shares: np.ndarray, root_flow: np.ndarray) -> np.ndarray:
        """Overwrites each branch's share of its decision with its flow."""
        shares[-1:] *= root_flow
        for level in self.levels[-2::-1]:
            shares[level.branches] *= (level.parents @ shares)[self.owner[level.branches] - level.decisions.start]
        return shares

    def add_to(self, builder: Builder, log_probs: np.ndarray, columns: np.ndarray) -> list[int]:
        """Adds the normalised circuit, and returns the factors of its root. A decision without children is a table."""
        sizes, lowest = np.diff(self.first_branch), self.levels[0]
        tables, inner = lowest.decisions, slice(lowest.decisions.stop, len(sizes) - 1)
        lines = slice(lowest.branches.stop, len(self.test) - 1)
        no_edges = np.zeros(tables.stop)
        nodes = builder.extend(
            TABLE, columns[self.variable[tables]], sizes[tables], no_edges, (), log_probs[lowest.branches]
        )
        _, first, which = np.unique(self.test[lines], return_index=True, return_inverse=True)
        first += lines.start
        variables = columns[self.variable[self.owner[first]]]
        indicators = builder.extend(INDICATOR, variables, self.value[first], np.zeros(len(first)), (), ())[which]

        products = len(builder) + (inner.stop - inner.start) + np.arange(len(indicators))
        nodes = np.append(nodes, builder.extend(SUM, -1, 0, sizes[inner], products, log_probs[lines]))
        below = self.children[lines]
        children = np.insert(nodes[below.indices], below.indptr[:-1], indicators)
        builder.extend(PRODUCT, -1, 0, np.diff(below.indptr) + 1, children, ())
        factors: list[int] = nodes[self.children[-1:].indices].tolist()
        return factors


def incidence(lists: Sequence[Sequence[int] | np.ndarray], width: int) -> "csr_array":
    """A sparse matrix with a row for each list, and a 1 for each of its numbers."""
    offsets = offsets_of(np.fromiter(map(len, lists), int, len(lists)))
    numbers = np.fromiter(chain.from_iterable(lists), int, offsets[-1])
    return csr_array((np.ones(len(numbers), np.float32), numbers, offsets), (len(lists), width))
