"""Tells a Bayesian network that has converged from one that only moves slowly, and leaps ahead in the second case.

If a variable is seen in a fraction φ of the rows, a step of EM takes its table only φ of the way to the estimate, and
gains about φ² of what complete rows would. That is below any usual ``tol`` long before the table is right. So before
`fit` stops, it extrapolates two steps to their limit, as SQUAREM does (Varadhan and Roland, 2008). Each row has its
own step length, since each has its own φ.
"""

import copy

import jax
import numpy as np

from jspn.graph.ragged import offsets_of
from jspn.learning.fit.drivers import Advance, FullBatch
from jspn.learning.fit.recorder import Run
from jspn.learning.fit.stopping import ROUNDING, failure_of
from jspn.model.builder import log
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.conditional_rows import conditional_entries, with_normalized_rows

LONGEST = 4.0**6  # steps that a leap stands for; for slower rows, float32 has no digit of the second difference
SHRINK = 4  # the factor by which a leap that gains nothing is shortened
FLOOR = 0.01  # of its probability, an entry keeps at least this, since EM is slow to leave a value near 0
LEAST_MOVE = 5  # a leap must change some probability by so many times ``tol``, which by default is 0.005


def leap(driver: FullBatch, run: Run, tol: float) -> Advance | None:
    """An iteration that stands for many steps, or ``None`` if the tables are where the steps lead.

    The driver has scored the parameters of the run. It is left so, since the trials are made on a copy.
    """
    driver = copy.copy(driver)
    circuit, score, iteration = driver.data.circuit, run.history.train[-1], run.iterations + 1
    first = driver.advance(run.params, run.state, iteration)
    if failure_of(first):
        return None
    second, state, _ = driver.step(first.params, first.state, iteration)
    path = _Path(circuit, run.params, first.params, second)
    longest = LONGEST
    while longest > 1 and path.largest_move(tried := path.extrapolated(longest)) > LEAST_MOVE * tol:
        if np.isfinite(driver.score(tried)):
            # The rule has the last word, so that whatever it enforces holds.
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
        lengths = self.circuit.distribution_lengths
        return np.repeat(np.sqrt(np.add.reduceat(values**2, offsets_of(lengths)[:-1])), lengths)
