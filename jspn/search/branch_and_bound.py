"""The search for one row (Mei, Jiang and Tu, 2018), with a batch of partial answers in each pass."""

import math
from collections.abc import Callable

import numpy as np

from jspn.search.best_answers import BestAnswers, within_rounding
from jspn.search.bounds import Bounds
from jspn.search.frontier import Frontier

MOST_CLIMBS, MOST_NEIGHBOURS = 8, 2048  # of the local search
# A search spends about this many evaluations on each answer that it lists, in small batches. Where there are no
# more joint values than that, it is faster to score them all, in blocks of the second size.
EVALUATIONS_AN_ANSWER, SCORED_AT_ONCE = 4, 2**14


class Search:
    """At every moment, an answer that is not among the `best` has at most the `bound`. So it can be interrupted."""

    def __init__(self, bounds: Bounds, cells: np.ndarray, best: BestAnswers, bound: float) -> None:
        self.bounds, self.cells, self.best, self.evaluations = bounds, cells, best, 0
        self.open = np.flatnonzero(bounds.is_asked & np.isnan(cells))
        self._of_frontier = bound
        sizes = bounds.model.circuit.schema.num_values[self.open]
        self.domains = (np.arange(bounds.soft.shape[1]) < sizes[:, None]) & (bounds.soft[self.open] > -np.inf)

    @property
    def threshold(self) -> float:
        """A partial answer is of interest only if its bound is higher."""
        return float(within_rounding(self.best.to_beat, self.bounds.eps))

    @property
    def is_optimal(self) -> bool:
        return self._of_frontier <= self.threshold

    @property
    def bound(self) -> float:
        return self.best.to_beat if self.is_optimal else self._of_frontier

    def run(self, limit: int, show: Callable[["Search"], None]) -> None:
        """Until the answers are proved best, or about ``limit`` rows have been evaluated."""
        num_joint_values = math.prod(self.domains.sum(1).tolist())
        if num_joint_values <= min(limit, EVALUATIONS_AN_ANSWER * self.best.k):
            self._try_all(num_joint_values, show)
            return
        self._climb(limit // 2)
        frontier = Frontier(self.domains, self._of_frontier)
        while not self.is_optimal and self.evaluations < limit:
            allowed, bounds = frontier.take(min(self.bounds.batch, limit - self.evaluations), self.threshold)
            if len(allowed):
                frontier.add(*self._children(*self._examined(allowed, bounds)))
            self._of_frontier = frontier.bound
            show(self)

    def _try_all(self, num_joint_values: int, show: Callable[["Search"], None]) -> None:
        """Scores every joint value of the open variables, which proves the best."""
        for first in range(0, num_joint_values, SCORED_AT_ONCE):
            number = np.arange(first, min(first + SCORED_AT_ONCE, num_joint_values))
            answers = np.empty((len(number), len(self.open)), np.int32)
            for variable, is_allowed in enumerate(self.domains):
                number, digit = np.divmod(number, is_allowed.sum())
                answers[:, variable] = np.flatnonzero(is_allowed)[digit]
            self._try(answers)
            show(self)
        self._of_frontier = -np.inf

    def _climb(self, limit: int) -> None:
        """Local search: tries each change of one variable, and then the best few of those together."""
        for _ in range(MOST_CLIMBS if len(self.best) else 0):
            start, score = (each[0] for each in self.best.ranked())
            variable, value = np.nonzero(self.domains & (np.arange(self.domains.shape[1]) != start[:, None]))
            if self.is_optimal or not 0 < len(variable) <= min(MOST_NEIGHBOURS, (limit - self.evaluations) // 2):
                return
            is_changed = variable[:, None] == np.arange(len(start))
            gains = self._try(np.where(is_changed, value[:, None], start)) - score
            rising = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
            if not len(rising):
                return
            rising = rising[np.sort(np.unique(variable[rising], return_index=True)[1])]
            self._try(start + np.cumsum(is_changed[rising] * (value[rising, None] - start), axis=0))

    def _examined(self, allowed: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bounds these partial answers, and tries the likeliest answer of each.

        It gives those that are left, without the values that are ruled out; the bound at each value; and their own.
        """
        is_open = allowed.sum(-1) > 1
        cells = self.rows(np.where(is_open, np.nan, allowed.argmax(-1)))
        self.evaluations += len(cells)
        if self.bounds.is_deciding.any():
            tighter, answers = self.bounds.of_best_trees(cells)
            bounds = np.minimum(bounds, tighter)
            self._try(answers[bounds > self.threshold][:, self.open])
            allowed, bounds, is_open, cells = (
                each[bounds > self.threshold] for each in (allowed, bounds, is_open, cells)
            )
        if not len(cells):
            return allowed, np.zeros(allowed.shape), bounds
        own, of_values = self.bounds.of_values(cells)
        of_values = np.where(
            allowed, np.where(is_open[..., None], of_values[:, self.open], own[:, None, None]), -np.inf
        )
        bounds = np.minimum(bounds, of_values.max(-1).min(-1))
        self._try(of_values[bounds > self.threshold].argmax(-1))
        allowed = of_values > self.threshold
        is_left = (bounds > self.threshold) & (allowed.sum(-1).max(-1) > 1)  # the only answer of any other was tried
        return allowed[is_left], of_values[is_left], bounds[is_left]

    def _children(
        self, allowed: np.ndarray, of_values: np.ndarray, bounds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Branches on the variable whose best value has the lowest bound."""
        costs = np.where(allowed.sum(-1) > 1, of_values.max(-1), np.inf)
        variable = costs.argmin(-1)
        parent, value = np.nonzero(allowed[np.arange(len(allowed)), variable])
        children = allowed[parent]
        children[np.arange(len(parent)), variable[parent]] = np.arange(allowed.shape[-1]) == value[:, None]
        return children, np.minimum(bounds[parent], of_values[parent, variable[parent], value])

    def _try(self, answers: np.ndarray) -> np.ndarray:
        """Their scores."""
        scores = self.bounds.scores(self.rows(answers)) if len(answers) else np.zeros(0)
        self.best.add(answers, scores)
        self.evaluations += len(answers)
        return scores

    def rows(self, values: np.ndarray) -> np.ndarray:
        """The row's cells, with each of these values of its open variables."""
        rows = np.tile(self.cells, (len(values), 1))
        rows[:, self.open] = values
        return rows
