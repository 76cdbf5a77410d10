"""Tells a Bayesian network that has converged from one that only moves slowly, and leaps ahead in the second case.

If a variable is seen in a fraction φ of the rows, a step of EM takes its table only φ of the way to the estimate, and
gains about φ² of what complete rows would. That is below any usual ``tol`` long before the table is right. So before
`fit` stops, it extrapolates two steps to their limit, as SQUAREM does (Varadhan and Roland, 2008). Each row has its
own step length, since each has its own φ.
"""

import copy

import jax
import numpy as np

from jspn.learning.fit.drivers import Advance, Driver, FullBatch
from jspn.learning.fit.recorder import Run
from jspn.learning.fit.stopping import ROUNDING, failure_of
from jspn.learning.fit.table_steps import FLOOR, TableSteps
from jspn.learning.history import History
from jspn.learning.line_search import GradientStep
from jspn.model.builder import log
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.conditional_rows import (
    conditional_entries,
    has_conditional_rows,
    row_totals,
    with_normalized_rows,
)

LONGEST = 4.0**6  # steps that a leap stands for; for slower rows, float32 has no digit of the second difference
SHRINK = 4  # the factor by which a leap that gains nothing is shortened
LEAST_MOVE = 5  # a leap must change some probability by so many times ``tol``, which by default is 0.005
LEAST_NOISY_MOVE = 50  # the same for an optimizer, whose mini-batches and momentum keep it from coming to rest


def leap(driver: FullBatch, run: Run, tol: float) -> Advance | None:
    """An iteration that stands for many steps, or ``None`` if the tables are where the steps lead.

    The driver has scored the parameters of the run. It is left so, since the trials are made on a copy.
    """
    if not isinstance(driver.apply, GradientStep):
        return _leap(copy.copy(driver), run, LEAST_MOVE * tol)
    frozen = driver.apply.frozen.mask
    return _leap_of_em(driver, run, LEAST_MOVE * tol, is_held=frozen is not None and np.asarray(frozen.log_weights))


def leaps_in(history: History, driver: Driver, tol: float) -> np.ndarray:
    """Marks the iterations from the second on that were leaps: a rule takes no other after a change below ``tol``."""
    may_leap = isinstance(driver, FullBatch) and has_conditional_rows(driver.data.circuit)
    return np.asarray(abs(np.diff(history.train[:-1])) < tol) & may_leap


def is_far_from_estimates(driver: Driver, run: Run, following: Params, tol: float) -> bool:
    """Whether an optimizer has much of its way still to go. ``following`` are the parameters after its next step.

    It takes no leap, since its state, and any penalty or bound of its own, would not hold there. Nor does it tell
    which tables are frozen, so those rows count as frozen that its next step leaves as they are.
    """
    has_moved = np.asarray(following.log_weights) != np.asarray(run.params.log_weights)
    is_held = row_totals(driver.data.circuit, has_moved.astype(int)) == 0
    return _leap_of_em(driver, run, LEAST_NOISY_MOVE * tol, is_held) is not None


def _leap_of_em(driver: Driver, run: Run, least_move: float, is_held: np.ndarray | bool) -> Advance | None:
    steps = TableSteps(driver, is_held)
    steps.score(run.params)
    return _leap(steps, run, least_move)


def _leap(driver: Driver, run: Run, least_move: float) -> Advance | None:
    """The longest extrapolation of two steps that gains, if it changes some probability by over ``least_move``."""
    circuit, score, iteration = driver.data.circuit, run.history.train[-1], run.iterations + 1
    first = driver.advance(run.params, run.state, iteration)
    if failure_of(first):
        return None
    second, state, _ = driver.step(first.params, first.state, iteration)
    path = _Path(circuit, run.params, first.params, second)
    longest = LONGEST
    while longest > 1 and path.largest_move(tried := path.extrapolated(longest)) > least_move:
        if np.isfinite(driver.score(tried)):
            # A step has the last word, so that whatever it enforces holds.
            landed = driver.advance(tried, state, iteration)
            if not failure_of(landed) and landed.score > score + ROUNDING * max(1, abs(score)):
                return landed
        longest = min(longest, path.step_length.max()) / SHRINK
    return None


class _Path:
    """Three successive iterates, as the first one's probabilities and their first and second differences."""

    def __init__(self, circuit: Circuit, *iterates: Params) -> None:
        self.circuit, self.last, self.is_conditional = circuit, iterates[-1], conditional_entries(circuit)
        self.start, middle, self.end = map(self._probs, iterates)
        self.change = middle - self.start
        self.curvature = self.end - middle - self.change
        change, curvature = self._row_norms(self.change), self._row_norms(self.curvature)
        self.step_length = np.divide(change, curvature, out=np.ones_like(change), where=curvature > 0)

    def extrapolated(self, longest: float) -> Params:
        """A row that approaches its limit geometrically arrives there, unless that takes over ``longest`` steps."""
        length = np.clip(self.step_length, 1, longest)
        probs = np.maximum(self.start + 2 * length * self.change + length**2 * self.curvature, FLOOR * self.end)
        old = self.last.log_weights
        log_weights = jax.device_put(np.where(length > 1, log(probs), old).astype(old.dtype))
        return with_normalized_rows(self.circuit, self.last._replace(log_weights=log_weights))

    def largest_move(self, params: Params) -> float:
        return float(abs(self._probs(params) - self.start).max())

    def _probs(self, params: Params) -> np.ndarray:
        """The entries of the conditional tables, and 0 for any other weight."""
        return np.exp(np.where(self.is_conditional, np.asarray(params.log_weights, float), -np.inf))

    def _row_norms(self, values: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each row, at all of its entries."""
        return np.sqrt(row_totals(self.circuit, values**2))
