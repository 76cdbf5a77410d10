"""Variable elimination as a tree of steps on scopes. No table is read here.

A step stands for one node at each value of its scope. A scope lists its variables in the reverse of their order of
elimination. So the arrays of any two steps broadcast, and the variable to sum over is always on the last axis.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Scope = tuple[int, ...]
MOST_TABLES = 3  # in one weight, since all weights are padded to the same number of factors
MOST_PAIRED = 12  # operands, among which the best pair is looked for
SHARING = 3  # a partial product gets nodes of its own if each of them is then read so many times


class Step(NamedTuple):
    """Without inputs, the indicators of a variable. With several, their product. With one, a sum that weighs it."""

    scope: Scope
    inputs: tuple[int, ...] = ()  # earlier steps, each of which is read only here
    tables: tuple[int, ...] = ()  # the factors whose entries multiply into the weights of a sum
    summed: Scope = ()  # the variable that it sums over, if any

    @property
    def cluster(self) -> Scope:
        """A sum has an edge for each value of these variables."""
        return self.scope + self.summed


def eliminate(scopes: Sequence[Scope], sizes: Sequence[int], order: Sequence[int]) -> list[Step]:
    """The steps for factors of these scopes. The last is the root."""
    plan = _Plan(scopes, sizes, order)
    tables: dict[int | None, list[int]] = {variable: [] for variable in (*order, None)}
    operands: dict[int | None, list[int]] = {variable: [] for variable in (*order, None)}
    for table, scope in enumerate(scopes):
        tables[plan.first_of(scope)].append(table)
    for variable, bucket in _buckets_of_indicators(plan, order, tables).items():
        operands[bucket].append(plan.add(Step((variable,))))
    for variable in order:
        message = plan.weighed(operands[variable], tables[variable], (variable,))
        operands[plan.first_of(plan.steps[message].scope)].append(message)
    plan.weighed(operands[None], tables[None], ())
    return plan.steps


class _Plan:
    def __init__(self, scopes: Sequence[Scope], sizes: Sequence[int], order: Sequence[int]) -> None:
        self.scopes, self.sizes, self.steps = scopes, sizes, list[Step]()
        self.time = {variable: time for time, variable in enumerate(order)}

    def add(self, step: Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def first_of(self, scope: Scope) -> int | None:
        """Its variable that is eliminated first, in whose *bucket* it is therefore used."""
        return min(scope, key=self.time.__getitem__, default=None)

    def union(self, steps: Iterable[int] = (), tables: Iterable[int] = ()) -> Scope:
        scopes = [self.steps[step].scope for step in steps] + [self.scopes[table] for table in tables]
        return tuple(sorted(set().union(*scopes), key=self.time.__getitem__, reverse=True))

    def entries(self, scope: Iterable[int]) -> int:
        return math.prod(self.sizes[variable] for variable in scope)

    def weighed(self, operands: list[int], tables: list[int], summed: Scope) -> int:
        """Σ over ``summed`` of the tables' entries times the operands."""
        tables, operands = sorted(tables, key=lambda table: -self.entries(self.scopes[table])), list(operands)
        for first in range(MOST_TABLES, len(tables), MOST_TABLES):
            more = tuple(tables[first : first + MOST_TABLES])
            operands.remove(nearest := min(operands, key=lambda each: self.entries(self.union([each], more))))
            operands.append(self.add(Step(self.union([nearest], more), (nearest,), more)))
        product, own = self.product(operands), tuple(tables[:MOST_TABLES])
        if not own and not summed:
            return product
        scope = tuple(variable for variable in self.union([product], own) if variable not in summed)
        return self.add(Step(scope, (product,), own, summed))

    def product(self, operands: list[int]) -> int:
        """Small operands are multiplied first, so that equal partial products are one node."""
        entries = self.entries(self.union(operands))
        while 2 < len(operands) <= MOST_PAIRED:
            pair = min(itertools.combinations(operands, 2), key=lambda pair: self.entries(self.union(pair)))
            if SHARING * self.entries(self.union(pair)) > entries:
                break
            operands = [*(each for each in operands if each not in pair), self.add(Step(self.union(pair), pair))]
        return operands[0] if len(operands) == 1 else self.add(Step(self.union(operands), tuple(operands)))


def _buckets_of_indicators(plan: _Plan, order: Sequence[int], tables: dict[int | None, list[int]]) -> dict[int, int]:
    """The indicators of a variable may be multiplied in wherever it has a value, so they go to its smallest cluster."""
    clusters = {variable: {variable, *plan.union(tables=tables[variable])} for variable in order}
    best: dict[int, tuple[int, int]] = {}
    for bucket in order:
        entries = plan.entries(clusters[bucket])
        for variable in clusters[bucket]:
            if variable not in best or entries <= best[variable][0]:
                best[variable] = entries, bucket
        rest = tuple(clusters[bucket] - {bucket})
        if (parent := plan.first_of(rest)) is not None:
            clusters[parent].update(rest)
    return {variable: best[variable][1] for variable in range(len(order))}
