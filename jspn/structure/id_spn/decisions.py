"""The circuit of a Markov network, in a form that can be edited.

Every sum is a *decision*, with a branch for each value of one variable. A branch is a product of that value's
indicator, the parameters of some features, and further decisions. So a row has one induced tree, and that tree
holds the parameter of each feature that the row satisfies, once.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class Factors(NamedTuple):
    features: list[int]
    children: list["Decision"]


@dataclass(eq=False, slots=True)
class Branch:
    decision: "Decision"
    value: int
    features: list[int]
    children: list["Decision"]


@dataclass(eq=False, slots=True)
class Decision:
    variable: int
    scope: int  # a bit for each variable
    num_edges: int
    branches: list[Branch] = field(default_factory=list)
    parents: dict[Branch, None] = field(default_factory=dict)  # a set, in an order that does not change between runs


def children_first(decisions: Iterable[Decision]) -> list[Decision]:
    return sorted(decisions, key=lambda decision: decision.scope.bit_count())


class DecisionGraph:
    """It starts with independent variables, and a feature for each of their values, in order."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes, self.num_edges = sizes, 0
        self.decisions: dict[Decision, None] = {}
        self.holders: list[dict[Branch, None]] = []  # of each feature: the branches that have its parameter
        alone = [
            self.add(variable, 1 << variable, [Factors([feature], []) for feature in self.new_features(variable)])
            for variable in range(len(sizes))
        ]
        self.root = self.add(len(sizes), (2 << len(sizes)) - 1, [Factors([], alone)])  # of a variable with one value

    def new_features(self, variable: int) -> range:
        """A new feature for each value of the variable that is split on."""
        self.holders += [{} for _ in range(self.sizes[variable])]
        return range(len(self.holders) - self.sizes[variable], len(self.holders))

    def add(self, variable: int, scope: int, cases: Iterable[Factors]) -> Decision:
        decision = Decision(variable, scope, 0)
        self.decisions[decision] = None
        for value, factors in enumerate(cases):
            decision.branches.append(branch := Branch(decision, value, [], []))
            self._count(decision, 2)  # to the product, and from it to the indicator
            self.multiply(branch, factors)
        return decision

    def multiply(self, branch: Branch, factors: Factors) -> None:
        branch.features += factors.features
        branch.children += factors.children
        for feature in factors.features:
            self.holders[feature][branch] = None
        for child in factors.children:
            child.parents[branch] = None
        self._count(branch.decision, len(factors.features) + len(factors.children))

    def remove(self, branch: Branch, child: Decision) -> None:
        """Takes a child from a branch, and drops whatever nothing leads to any more."""
        branch.children.remove(child)
        self._count(branch.decision, -1)
        del child.parents[branch]
        orphans = [] if child.parents else [child]
        while orphans:
            orphan = orphans.pop()
            del self.decisions[orphan]
            self.num_edges -= orphan.num_edges
            for own in orphan.branches:
                for feature in own.features:
                    del self.holders[feature][own]
                for below in own.children:
                    del below.parents[own]
                    if not below.parents:
                        orphans.append(below)
            orphan.branches = []  # so that it is freed at once

    def _count(self, decision: Decision, edges: int) -> None:
        decision.num_edges += edges
        self.num_edges += edges
