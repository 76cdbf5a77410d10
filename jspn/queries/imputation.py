"""Values for missing cells."""

from typing import Literal

import numpy as np

from jspn.arrays import AnyArray
from jspn.data.schema import Schema
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.queries.likelihood import log_value
from jspn.queries.marginals import marginals
from jspn.queries.moments import mean
from jspn.queries.quantiles import quantile

BLOCK_CELLS = 2**24
Centre = Literal["marginal", "median", "mean"]


def best_guess(circuit: Circuit, params: Params, x: np.ndarray, centre: Centre = "marginal") -> np.ndarray:
    """Each cell on its own: a category's most probable value, and a number's posterior median or mean.

    "marginal" takes the median of an adaptive column, and the mean of a parametric one.
    """
    is_table = np.array([variable.is_table for variable in circuit.variables])
    by_median = ~is_table & (circuit.schema.has_codebook if centre == "marginal" else centre == "median")
    by_mean, filled = ~is_table & ~by_median, np.array(x, float)
    if np.isnan(x[:, by_median]).any():
        filled[:, by_median] = np.asarray(quantile(circuit, params, 0.5, x))[:, by_median]
    if np.isnan(x[:, by_mean]).any():
        means = np.array(mean(circuit, params, x), float)
        for index in np.flatnonzero(by_mean).tolist():
            filled[:, index] = _nearest_values(circuit.schema, index, means[:, index])
    if np.isnan(x[:, is_table]).any():
        step = max(BLOCK_CELLS // (circuit.num_variables * circuit.schema.largest_domain), 1)
        for start in range(0, len(x), step):
            posterior = np.asarray(marginals(circuit, params, x[start : start + step]))
            filled[start : start + step, is_table] = posterior[:, is_table].argmax(-1)
    return np.where(np.isnan(x), filled, x)


def _nearest_values(schema: Schema, index: int, numbers: np.ndarray) -> AnyArray:
    """The values of one variable that are nearest to these numbers."""
    if index in schema.codebooks:
        return schema.codebooks[index].snapped(numbers)
    return numbers.round() if schema.is_discrete[index] else numbers


def impossible_cells(circuit: Circuit, params: Params, x: np.ndarray) -> np.ndarray:
    """Whether each cell has probability zero on its own, as one outside the support of all its leaves has."""
    result = np.zeros(x.shape, bool)
    rows = np.flatnonzero(np.asarray(log_value(circuit, params, x)) == -np.inf)
    for index in range(x.shape[1]) if len(rows) else ():
        alone = np.where(np.arange(x.shape[1]) == index, x[rows], np.nan)
        result[rows, index] = np.asarray(log_value(circuit, params, alone)) == -np.inf
    return result
