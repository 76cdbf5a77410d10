"""The best guess for each missing cell on its own."""

from typing import Any

import numpy as np

from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.queries.likelihood import log_value
from jspn.queries.marginals import largest_domain, marginals
from jspn.queries.moments import mean

BLOCK_CELLS = 2**24


def best_guess(circuit: Circuit, params: Params, x: np.ndarray) -> np.ndarray:
    """Fills a category with its most probable value, and a number with its posterior mean."""
    filled = np.array(mean(circuit, params, x), float)
    is_table = np.array([variable.is_table for variable in circuit.variables])
    if np.isnan(x[:, is_table]).any():
        step = max(BLOCK_CELLS // (circuit.num_variables * largest_domain(circuit)), 1)
        for start in range(0, len(x), step):
            posterior: Any = np.asarray(marginals(circuit, params, x[start : start + step]))
            filled[start : start + step, is_table] = posterior[:, is_table].argmax(-1)
    return np.where(np.isnan(x), np.where(circuit.schema.is_discrete, np.round(filled), filled), x)


def impossible_cells(circuit: Circuit, params: Params, x: np.ndarray) -> np.ndarray:
    """Whether each cell has probability zero on its own, as one outside the support of all its leaves has."""
    result = np.zeros(x.shape, bool)
    rows = np.flatnonzero(np.asarray(log_value(circuit, params, x)) == -np.inf)
    for index in range(x.shape[1]) if len(rows) else ():
        alone = np.where(np.arange(x.shape[1]) == index, x[rows], np.nan)
        result[rows, index] = np.asarray(log_value(circuit, params, alone)) == -np.inf
    return result
