"""Orders of elimination, by greedy heuristics. The cost of an order is the number of entries in all its clusters."""

import heapq
import math
import random
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

HOPELESS = 2**60  # entries; an order is given up here
OUT_OF_REACH = 128  # or at so many times the affordable cost; noise was seen to gain up to 25 times on grids
LEAST_TRIALS, MOST_TRIALS = 3, 200
ENTRIES_FOR_A_TRIAL = 40  # for each variable; a smaller circuit is sooner compiled than another order is tried
MOST_ELIMINATIONS = 100_000  # over all further trials
NOISE = 0.5  # a score may be taken for so much more than it is


class Order(NamedTuple):
    cost: int
    largest: int  # the entries of its largest cluster
    variables: tuple[int, ...]  # not all, if it was given up


class InteractionGraph:
    """Two variables are neighbours if a factor has both. A variable and its neighbours are its *cluster*."""

    def __init__(self, scopes: Sequence[Sequence[int]], sizes: Sequence[int]) -> None:
        self.sizes, self.neighbours = sizes, [set[int]() for _ in sizes]
        for scope in scopes:
            for variable in scope:
                self.neighbours[variable].update(other for other in scope if other != variable)

    def entries(self, variable: int) -> int:
        """Of its cluster. Every neighbour has at least two values."""
        if 2 ** min(len(around := self.neighbours[variable]), 64) >= HOPELESS:
            return HOPELESS
        return min(self.sizes[variable] * math.prod(map(self.sizes.__getitem__, around)), HOPELESS)

    def fill(self, variable: int) -> float:
        """How many links its elimination adds."""
        around = self.neighbours[variable]
        return sum(len(around - self.neighbours[each]) - 1 for each in around)

    def weighted_fill(self, variable: int) -> float:
        """As `fill`, with each link weighted by the product of its ends' sizes."""
        around, size = self.neighbours[variable], self.sizes.__getitem__
        return sum(size(each) * (sum(map(size, around - self.neighbours[each])) - size(each)) for each in around)

    def eliminate(self, variable: int) -> set[int]:
        """Links all its neighbours. It gives the variables whose scores may have changed."""
        around = self.neighbours[variable]
        changed = set(around)
        for each in around:
            self.neighbours[each].discard(variable)
            for other in around - self.neighbours[each] - {each}:
                changed |= self.neighbours[each] & self.neighbours[other]
                self.neighbours[each].add(other)
        return changed - {variable}


Heuristic = Callable[[InteractionGraph, int], float]
HEURISTICS: list[Heuristic] = [InteractionGraph.fill, InteractionGraph.weighted_fill, InteractionGraph.entries]


def good_orders(
    scopes: Sequence[Sequence[int]], sizes: Sequence[int], last: Collection[int] = (), affordable: float = math.inf
) -> list[Order]:
    """The orders that were tried, the cheapest first. The larger the circuit would be, the more there are.

    Each heuristic runs once as it is, and then with seeded noise on its scores. Those in ``last`` come last.
    Further trials gain less and less, so the search ends once they are unlikely to reach an ``affordable`` cost.
    """
    orders: list[Order] = []
    hopeless = int(min(OUT_OF_REACH * affordable, HOPELESS))
    for trial in range(MOST_TRIALS):
        least = min(orders).cost if orders else hopeless
        if trial >= LEAST_TRIALS:
            repays = trial * len(sizes) <= min(least / ENTRIES_FOR_A_TRIAL, MOST_ELIMINATIONS)
            is_in_reach = least < hopeless and least <= affordable * MOST_TRIALS / trial
            if not repays or not is_in_reach:
                break
        heuristic, noise = HEURISTICS[trial % len(HEURISTICS)], NOISE * (trial >= len(HEURISTICS))
        limit = min(2 * least, hopeless)
        orders.append(_greedy(InteractionGraph(scopes, sizes), heuristic, noise, random.Random(trial), limit, last))
    return sorted(set(orders))


def _greedy(
    graph: InteractionGraph, heuristic: Heuristic, noise: float, rng: random.Random, limit: int, last: Collection[int]
) -> Order:
    def score(variable: int) -> tuple[bool, float, int, int]:
        entries = graph.entries(variable)
        own = math.inf if entries == HOPELESS else heuristic(graph, variable)
        return variable in last, own * (1 + noise * rng.random()), entries, variable

    scores = {variable: score(variable) for variable in range(len(graph.sizes))}
    waiting, order, cost, largest = sorted(scores.values()), [], 0, 0
    while scores:
        *_, entries, variable = best = heapq.heappop(waiting)
        if scores.get(variable) != best:  # it has a newer score
            continue
        cost, largest = cost + entries, max(largest, entries)
        if cost >= limit:
            break
        order.append(variable)
        del scores[variable]
        for each in sorted(graph.eliminate(variable)):
            scores[each] = score(each)
            heapq.heappush(waiting, scores[each])
    return Order(cost, largest, tuple(order))
