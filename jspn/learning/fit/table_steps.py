"""Steps of EM on a Bayesian network's tables, by which `fit` finds how far a gradient method is from their estimates.

A gradient shrinks with the share of the rows that reach a row of a table, so its own steps say little of where they
lead. Divided by that share, it is a step of EM. That form also serves a conditional likelihood.
"""

import jax
import numpy as np

from jspn.learning.fit.drivers import Driver
from jspn.learning.objective import Problem, value_and_gradient
from jspn.learning.optimizer import State
from jspn.model.builder import log
from jspn.model.params import Params
from jspn.model.sharing.conditional_rows import conditional_entries, row_totals, with_normalized_rows

FLOOR = 0.01  # of its probability, an entry keeps at least this, since EM is slow to leave a value near 0


class TableSteps(Driver):
    """It has the rows and the objective of another driver, and leaves that one's state as it is.

    It changes the entries of conditional tables, except for those that ``is_held`` marks.
    """

    def __init__(self, driver: Driver, is_held: np.ndarray | bool) -> None:
        super().__init__(driver.data, driver.problem.targets, "gradient")
        self.is_free = conditional_entries(self.data.circuit) & np.logical_not(is_held)

    def init(self, params: Params) -> State:
        return None

    def score(self, params: Params) -> float:
        self.statistics = self.problem.statistics(params)
        return float(self.problem.value(params, self.statistics))

    def step(self, params: Params, state: State, iteration: int) -> tuple[Params, State, float]:
        circuit, targets, joint = self.data.circuit, self.problem.targets, self.statistics
        if targets is not None:
            joint = Problem(circuit, self.data.total, None, "gradient").statistics(params)
        shares = row_totals(circuit, np.asarray(joint.counts, float)) / float(joint.total_weight)
        gradient = np.asarray(value_and_gradient(circuit, params, self.statistics, targets)[1].log_weights, float)
        old, is_moved = np.asarray(params.log_weights), self.is_free & (shares > 0)
        probs = np.exp(old[is_moved].astype(float))
        new = old.copy()
        new[is_moved] = log(np.maximum(probs + gradient[is_moved] / shares[is_moved], FLOOR * probs))
        return with_normalized_rows(circuit, params._replace(log_weights=jax.device_put(new))), state, 1.0
