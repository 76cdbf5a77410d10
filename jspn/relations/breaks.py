"""Which rows break the relations of a model."""

import numpy as np

from jspn.columns.lookups import SLIP
from jspn.model.params import Model
from jspn.queries.likelihood import log_value
from jspn.variables.differences import Differences, functions_of, orders_of
from jspn.variables.relations import Balance, Function

# A label that breaks its function has at most the probability SLIP, give or take the noise of `grow`.
MOST_LOG_SLIP = np.log(1000 * SLIP)


def broken_balances(model: Model, x: np.ndarray) -> dict[Balance, np.ndarray]:
    """Maps each order and sum to a mask of the rows that break it. ``x`` is (…, columns)."""
    differences = Differences.of(model.circuit.variables)
    of_differences = [(balance, each.rounding) for each in differences.at.values() for balance in each.balances]
    return {
        balance: rounding.is_broken(balance, differences.cells(x))
        for balance, rounding in [*of_differences, *orders_of(model.circuit.variables)]
    }


def broken_relations(model: Model, x: np.ndarray) -> dict[Function | Balance, np.ndarray]:
    """Maps each relation to a mask of the rows that break it. The circuit is asked what a function's label is."""
    differences, breaks = Differences.of(model.circuit.variables), dict[Function | Balance, np.ndarray]()
    for function in functions_of(model.circuit.variables):
        both = differences.positions(function)
        pairs, pair_of_row = np.unique(x[:, both], axis=0, return_inverse=True)
        rows = np.full((2, len(pairs), x.shape[1]), np.nan)
        rows[0][:, both], rows[1][:, both[1]] = pairs, pairs[:, 1]
        joint, of_determinant = np.asarray(log_value(*model, rows), float)
        breaks[function] = (joint < of_determinant + MOST_LOG_SLIP)[pair_of_row.ravel()]
    return breaks | broken_balances(model, x)
