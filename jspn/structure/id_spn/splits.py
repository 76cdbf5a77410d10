"""The split of a feature f on a variable V (Lowd and Rooshenas, 2013): the new features are f ∧ V = v, for each v.

Where the way up from f's parameter first meets V, a product has one child A above the parameter, and one child B
over V. That pair becomes a decision on V. Its branch v has B given v, and a copy of A that has the new parameter
beside f's.
"""

from collections import Counter
from typing import NamedTuple

from jspn.structure.id_spn.decisions import Branch, Decision, DecisionGraph, Factors, children_first

PATIENCE = 4  # a dry run gives up once it has seen this many times the edges that it may add


class Meeting(NamedTuple):
    branch: Branch
    of_feature: Decision | None  # A; None if the branch has the parameter itself
    of_variable: Decision | None  # B; None if the branch is one of V's


class Split(NamedTuple):
    """A dry run, which is valid until the graph changes."""

    feature: int
    variable: int
    meetings: list[Meeting]
    copied: dict[Decision, set[int]]  # those from each A down to the parameter, and the values that need them
    restricted: list[Decision]  # those from each B down to V
    cost: int  # about how many edges it adds


def plan_split(graph: DecisionGraph, feature: int, variable: int, most: float) -> Split | None:
    """Works out a split without making it, or gives ``None`` if it would add over ``most`` edges."""
    size, found = graph.sizes[variable], _way_up(graph, feature, variable, PATIENCE * most)
    if found is None:
        return None
    meetings, copied = found
    for branch, of_feature, of_variable in meetings:
        if of_feature is not None:
            copied[of_feature].update(range(size) if of_variable else [branch.value])
    cost = len(graph.holders[feature]) * size
    for decision in reversed(children_first(copied)):
        for parent in decision.parents:
            copied[decision].update(copied.get(parent.decision, ()))
        cost += (len(copied[decision]) - 1) * decision.num_edges
    if cost > most or (below := _way_down(meetings, variable, size, most - cost)) is None:
        return None
    return Split(feature, variable, meetings, copied, below[0], cost + below[1])


def _way_up(
    graph: DecisionGraph, feature: int, variable: int, most: float
) -> tuple[list[Meeting], dict[Decision, set[int]]] | None:
    bit, meetings, seen = 1 << variable, [], 0
    passed: dict[Decision, set[int]] = {}
    stack: list[tuple[Branch, Decision | None]] = [(branch, None) for branch in graph.holders[feature]]
    while stack:
        branch, child = stack.pop()
        if (decision := branch.decision).variable == variable:
            meetings.append(Meeting(branch, child, None))
        elif decision.scope & bit:
            meetings.append(Meeting(branch, child, next(each for each in branch.children if each.scope & bit)))
        elif decision not in passed:
            passed[decision] = set()
            stack += [(parent, decision) for parent in decision.parents]
            seen += decision.num_edges
        if seen + len(meetings) > most:
            return None
    return meetings, passed


def _way_down(meetings: list[Meeting], variable: int, size: int, most: float) -> tuple[list[Decision], int] | None:
    """The decisions to restrict, and their cost."""
    bit, pairs = 1 << variable, dict.fromkeys((a, b) for _, a, b in meetings if b is not None)
    uses = Counter(b for _, b in pairs)  # a decision on V dissolves into each of its users
    lost = Counter(b for _, _, b in meetings if b is not None)  # parents
    stack, cost = list(uses), size * len(pairs)
    while stack:
        if (decision := stack.pop()).variable == variable:
            continue
        if (cost := cost + (size - 1) * decision.num_edges) > most:
            return None
        for child in (child for branch in decision.branches for child in branch.children if child.scope & bit):
            stack += [] if child in uses else [child]
            uses[child] += 1
            lost[child] += 1
    for decision, count in uses.items():
        cost += decision.num_edges * (
            (lost[decision] < len(decision.parents)) + (count - 1) * (decision.variable == variable)
        )
    return None if cost > most else (list(uses), cost)


def apply_split(graph: DecisionGraph, split: Split) -> None:
    """Makes a planned split. The new features take the next numbers."""
    new = graph.new_features(split.variable)
    with_feature, given = _copies(graph, split, new), _restrictions(graph, split)

    def of_feature(a: Decision | None, value: int) -> Factors:
        return Factors([new[value]], []) if a is None else Factors([], [with_feature[a, value]])

    joined: dict[tuple[Decision | None, Decision], Decision] = {}
    for branch, a, b in split.meetings:
        if b is None:
            graph.multiply(branch, of_feature(a, branch.value))
            continue
        if (a, b) not in joined:
            cases = (_product(given[b, value], of_feature(a, value)) for value in range(len(new)))
            joined[a, b] = graph.add(split.variable, b.scope | (a.scope if a else 0), cases)
        graph.multiply(branch, Factors([], [joined[a, b]]))
    for branch, a, b in split.meetings:
        for child in filter(None, (a, b)):
            graph.remove(branch, child)


def _copies(graph: DecisionGraph, split: Split, new: range) -> dict[tuple[Decision, int], Decision]:
    copies: dict[tuple[Decision, int], Decision] = {}
    holders = graph.holders[split.feature]
    for decision in children_first(split.copied):
        for value in sorted(split.copied[decision]):
            cases = [
                Factors(
                    branch.features + [new[value]] * (branch in holders),
                    [copies.get((child, value), child) for child in branch.children],
                )
                for branch in decision.branches
            ]
            copies[decision, value] = graph.add(decision.variable, decision.scope, cases)
    return copies


def _restrictions(graph: DecisionGraph, split: Split) -> dict[tuple[Decision, int], Factors]:
    """What is left of a decision once V has a value."""
    bit, given = 1 << split.variable, dict[tuple[Decision, int], Factors]()

    def restricted(branch: Branch, value: int) -> Factors:
        others = [child for child in branch.children if not child.scope & bit]
        over_variable = next(child for child in branch.children if child.scope & bit)
        return _product(Factors(branch.features, others), given[over_variable, value])

    for decision in children_first(split.restricted):
        for value in range(graph.sizes[split.variable]):
            if decision.variable == split.variable:
                given[decision, value] = Factors(decision.branches[value].features, decision.branches[value].children)
            else:
                cases = [restricted(branch, value) for branch in decision.branches]
                given[decision, value] = Factors([], [graph.add(decision.variable, decision.scope & ~bit, cases)])
    return given


def _product(first: Factors, second: Factors) -> Factors:
    return Factors(first.features + second.features, first.children + second.children)
