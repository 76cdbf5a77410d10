"""ACMN (Lowd and Rooshenas, 2013): grows a Markov network by the splits that gain most for the edges that they add.

It goes in rounds. Each scores all splits, applies a batch of them, and then refits all weights.
"""

import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from jspn.graph.ragged import offsets_of, owners
from jspn.structure.id_spn.costs import split_costs
from jspn.structure.id_spn.decisions import DecisionGraph
from jspn.structure.id_spn.levels import Levels, incidence
from jspn.structure.id_spn.network import BLOCK_CELLS, Network, holds, tests_of
from jspn.structure.id_spn.splits import apply_split, plan_split

MAX_ROUNDS, ITERATIONS, LAST_ITERATIONS = 16, 10, 40  # of L-BFGS after a round, and at the end
CANDIDATES = 20  # for each variable, in a round
FIRST_EDGES, GROWTH = 30.0, 1.5  # how many edges a typical gain is worth in the first round; and how that grows


class Priors(NamedTuple):
    l1: float  # on the weights of conjunctions
    std: float  # of those around 0, and of the first features around their start
    split_penalty: float
    max_edges: float


class Candidate(NamedTuple):
    loss: float  # less is better: the penalties less the gain
    gain: float  # beyond the split penalty
    feature: int
    variable: int


def acmn(
    x: np.ndarray,
    weight: np.ndarray,
    sizes: np.ndarray,
    pseudocounts: np.ndarray,
    priors: Priors,
    show: Callable[[str], None] = lambda note: None,
) -> Network:
    """``pseudocounts`` has one for each test."""
    search = Search(x, weight, sizes, pseudocounts, priors)
    for round_ in range(MAX_ROUNDS):
        show(f"a network on {len(x):,} rows has {len(search.features):,} features")
        if not search.joint_counts or search.graph.num_edges >= search.most_edges:
            break
        if search.split(*search.candidates(FIRST_EDGES * GROWTH**round_)):
            search.refit(ITERATIONS)
    if len(search.features) > sizes.sum():
        search.refit(LAST_ITERATIONS)
    return Network(search.features, search.weights, search.levels)


class Search:
    def __init__(
        self, x: np.ndarray, weight: np.ndarray, sizes: np.ndarray, pseudocounts: np.ndarray, priors: Priors
    ) -> None:
        self.sizes, self.priors, self.first_test, self.variable_of = sizes, priors, offsets_of(sizes), owners(sizes)
        self.passes, self.weight, self.total = tests_of(x, sizes), weight.astype(np.float32), float(weight.sum())
        self.graph = DecisionGraph(sizes.tolist())
        self.levels, self.most_edges = Levels(self.graph), self.graph.num_edges + priors.max_edges
        self.features: list[tuple[int, ...]] = [(test,) for test in range(sizes.sum())]
        self.known = set(self.features)
        self.counts = (self.passes @ self.weight).astype(float)
        smoothed = self.counts + pseudocounts
        self.start = self.weights = np.log(smoothed / np.add.reduceat(smoothed, self.first_test[:-1])[self.variable_of])
        # The features that may still be split, and how often each holds with each test.
        self.joint_counts: dict[int, np.ndarray] = {}
        self._open(np.flatnonzero(self.counts <= self.total / 2))  # of two values, the rarer says it all

    def _open(self, features: np.ndarray) -> None:
        features, step = features[self.counts[features] > 0], max(BLOCK_CELLS // len(self.weight), 64)
        for part in np.split(features, range(step, len(features), step)):
            counts = (holds(self._conjunctions(part), self.passes) * self.weight) @ self.passes.T
            self.joint_counts.update(zip(part.tolist(), counts, strict=True))

    def _conjunctions(self, features: np.ndarray) -> np.ndarray:
        conjunctions: np.ndarray = incidence([self.features[each] for each in features], len(self.passes))
        return conjunctions

    def candidates(self, worth: float) -> tuple[list[Candidate], float]:
        """The best first, and the price of an edge, at which a typical gain is ``worth`` so many.

        Gains are taken only to fall, so a feature without a good one is closed.
        """
        features = np.array(list(self.joint_counts))
        log_probs, _ = self.levels.normalized(self.weights)
        expected = self.total * self.levels.with_each_test(log_probs, self._conjunctions(features))
        gains, _ = best_weights(np.array(list(self.joint_counts.values())), expected, self.priors)
        gains = np.add.reduceat(gains, self.first_test[:-1], axis=1) - self.priors.split_penalty * self.sizes / 2
        is_open = gains.max(1) > 0
        for feature in features[~is_open].tolist():
            del self.joint_counts[feature]
        if not is_open.any():
            return [], 0.0
        self.expected = dict(zip(features.tolist(), expected, strict=True))
        features, gains = features[is_open], gains[is_open]
        best = gains.max(0)
        edge_cost = (float(np.median(best[best > 0])) + self.priors.split_penalty) / worth
        losses = edge_cost * split_costs(self.levels, features) - gains
        row, variable = np.nonzero(losses < 0)
        order = np.argsort(losses[row, variable], kind="stable")[: CANDIDATES * len(self.sizes)]
        row, variable = row[order], variable[order]
        fields = losses[row, variable], gains[row, variable], features[row], variable
        return list(map(Candidate, *(each.tolist() for each in fields))), edge_cost

    def split(self, candidates: list[Candidate], edge_cost: float) -> bool:
        """Applies a batch of splits, and says if there were any."""
        before = len(self.features)
        for feature, variable in self._batch(candidates, edge_cost):
            tests = slice(self.first_test[variable], self.first_test[variable + 1])
            counts = self.joint_counts[feature][tests]
            self.counts = np.append(self.counts, counts)
            self.weights = np.append(
                self.weights, best_weights(counts, self.expected[feature][tests], self.priors)[1] / 2
            )
        self._open(np.arange(before, len(self.features)))
        self.levels = Levels(self.graph) if len(self.features) > before else self.levels
        return len(self.features) > before

    def _batch(self, heap: list[Candidate], edge_cost: float) -> Iterator[tuple[int, int]]:
        """Each split must touch a variable that no other of the batch has, or their gains would overlap."""
        touched: set[int] = set()
        while heap and (room := self.most_edges - self.graph.num_edges) > 0:
            _, gain, feature, variable = candidate = heapq.heappop(heap)
            own = set(self.variable_of[list(self.features[feature])].tolist())
            tests = range(self.first_test[variable], self.first_test[variable + 1])
            new = [tuple(sorted((*self.features[feature], test))) for test in tests]
            if variable in own or own | {variable} <= touched or self.known.issuperset(new):
                continue
            if (split := plan_split(self.graph, feature, variable, min(gain / edge_cost, room))) is None:
                continue
            loss = edge_cost * split.cost - gain
            if heap and loss > max(heap[0].loss, candidate.loss):
                heapq.heappush(heap, candidate._replace(loss=loss))
                continue
            apply_split(self.graph, split)
            self.features += new
            self.known.update(new)
            touched |= own | {variable}
            yield feature, variable

    def refit(self, iterations: int) -> None:
        """By L-BFGS, with each conjunction's weight as a difference of two that are not negative, for the L1 prior."""
        first, precision = len(self.start), self.priors.std**-2
        centre = np.pad(self.start, (0, len(self.weights) - first))
        unit = (self.counts * np.maximum(1 - self.counts / self.total, 0) + precision) ** -0.5  # by the curvature

        def weights_at(point: np.ndarray) -> np.ndarray:
            return centre + unit * (point[: len(unit)] - np.pad(point[len(unit) :], (first, 0)))

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            log_probs, log_partition = self.levels.normalized(weights := weights_at(point))
            value = self.total * log_partition - self.counts @ weights + precision / 2 * ((weights - centre) ** 2).sum()
            slope = self.total * self.levels.expectations(log_probs) - self.counts + precision * (weights - centre)
            return value + l1 @ point, np.append(unit * slope, -(unit * slope)[first:]) + l1

        l1 = self.priors.l1 * np.concatenate([np.zeros(first), unit[first:], unit[first:]])
        lowest, offset = np.where(np.arange(len(l1)) < first, -np.inf, 0), (self.weights - centre) / unit
        start = np.maximum(np.append(offset, -offset[first:]), lowest)
        options = {"maxiter": iterations, "maxcor": 5, "ftol": 1e-7}
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=Bounds(lowest, np.inf), options=options)
        self.weights = weights_at(found.x)


def best_weights(counts: np.ndarray, expected: np.ndarray, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
    """For new features that hold so often in the rows and under the model: the gain of each, and its weight a.

    The gain is counts · a − expected · (eᵃ − 1), less the priors. That is a lower bound on the gain in
    likelihood, which is tight for the features of a split if the old feature is fitted.
    """
    gains, weights, surplus = np.zeros_like(counts), np.zeros_like(counts), counts - expected
    matters = (abs(surplus) > priors.l1) & (surplus**2 > expected / 2)
    aim, expected = counts[matters] - priors.l1 * np.sign(surplus[matters]), expected[matters]
    precision = priors.std**-2
    a = np.log((aim + precision) / (expected + precision))
    for _ in range(3):  # Newton's method
        a += np.clip((aim - expected * np.exp(a) - precision * a) / (expected * np.exp(a) + precision), -1, 1)
    gains[matters], weights[matters] = aim * a - expected * np.expm1(a) - precision / 2 * a**2, a
    return gains, weights
