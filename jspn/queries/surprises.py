"""Which cells make a row unusual."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.queries.likelihood import log_value
from jspn.queries.sampling import sample

DRAWS, RARE = 1000, 0.01
LEAST_RATIO = 10  # of a usual cell's probability to a rare one's, for columns whose samples are all near certain


class Surprises(NamedTuple):
    """Columns differ in their units and in how well they can be guessed, so each is held against its own samples."""

    log_prob: np.ndarray  # (rows, variables): log p(cell | the rest of its row); NaN for a missing cell
    usual: np.ndarray  # (variables,): its median over rows drawn from the model
    rare: np.ndarray  # (variables,): what all but `RARE` of those reach, and well below the usual

    @classmethod
    def of(cls, circuit: Circuit, params: Params, x: np.ndarray, key: Array) -> "Surprises":
        drawn = given_the_rest(circuit, params, np.asarray(sample(circuit, params, key, DRAWS), float))
        usual, rare = np.quantile(drawn, [0.5, RARE], axis=0, method="lower")
        return cls(given_the_rest(circuit, params, x), usual, np.minimum(rare, usual - np.log(LEAST_RATIO)))

    @property
    def excess(self) -> np.ndarray:
        """By how many nats each cell is rarer than rare; −∞ where nothing can be said."""
        excess = self.rare - self.log_prob
        return np.where(np.isnan(excess), -np.inf, excess)


def given_the_rest(circuit: Circuit, params: Params, x: np.ndarray) -> np.ndarray:
    """A pass for each column. Where the rest of a row is impossible, a cell is scored alone."""
    whole, result = np.asarray(log_value(circuit, params, x), float), np.full(x.shape, np.nan)
    for index in range(x.shape[1]):
        is_own = np.arange(x.shape[1]) == index
        joint, rest = whole.copy(), np.array(log_value(circuit, params, np.where(is_own, np.nan, x)), float)
        if (is_lost := rest == -np.inf).any():
            joint[is_lost] = log_value(circuit, params, np.where(is_own, x[is_lost], np.nan))
            rest[is_lost] = log_value(circuit, params, np.full(x.shape[1], np.nan))
        result[:, index] = joint - rest
    return np.where(np.isnan(x), np.nan, result)
