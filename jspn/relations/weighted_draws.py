"""Importance sampling, for the evidence that a model with differences cannot take exactly.

If ``end`` is known and ``start`` is not, the evidence is start + difference = end. All unknown variables but the
widest are drawn, that one is solved for, and the row weighs as much as its probability given the others.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jspn.data.bins import LOG_OFF_GRID
from jspn.data.differences import Differences
from jspn.data.variables import Variable
from jspn.model.params import Model
from jspn.queries.likelihood import log_value
from jspn.queries.sampling import sample

BLOCK_CELLS = 2**21  # of the draws that are made at once


class Draws(NamedTuple):
    x: np.ndarray  # (draws, rows, columns)
    log_weight: np.ndarray  # (draws, rows)
    is_usual: np.ndarray  # (draws, rows): whether all that was solved for lies on its grid, and in its range

    @classmethod
    def given(
        cls, model: Model, x: np.ndarray, key: Array, count: int, event: Mapping[int, Any] | None = None
    ) -> "Draws":
        """``x`` has rows in the user's columns. The event is of columns that no difference reads."""
        variables, differences = model.circuit.variables, Differences.of(model.circuit.variables)
        values = np.array(sample(*model, key, count, differences.variables_of(x), event=event), float)
        drawn = values.copy()  # what is not, is NaN
        patterns, pattern_of_row = np.unique(np.isnan(x), axis=0, return_inverse=True)
        for number, is_missing in enumerate(patterns):
            rows = np.flatnonzero(pattern_of_row.ravel() == number)
            values[:, rows], solved = _solved(differences, variables, values[:, rows], x[rows], is_missing)
            drawn[:, rows[:, None], solved] = np.nan
        is_solved = np.isnan(drawn)
        if not is_solved.any():
            return cls(differences.columns_of(values, x), np.zeros(values.shape[:2]), np.ones(values.shape[:2], bool))
        is_usual = np.ones(values.shape[:2], bool)
        for index in np.flatnonzero(is_solved.any((0, 1))):
            values[..., index], is_own_usual = _on_grid(variables[index], values[..., index])
            is_usual &= is_own_usual | ~is_solved[..., index]
        whole, before = (np.asarray(log_value(*model, each), float) for each in (values, drawn))
        return cls(differences.columns_of(values, x), whole - before + LOG_OFF_GRID * ~is_usual, is_usual)

    @property
    def weight(self) -> np.ndarray:
        weight = np.exp(self.log_weight - self.log_weight.max(0))
        return weight / weight.sum(0)

    @property
    def effective_count(self) -> np.ndarray:
        """For each row, how many exact draws the usual ones are worth."""
        return (self.weight * self.is_usual).sum(0) ** 2 / (self.weight**2).sum(0)


def _solved(
    differences: Differences, variables: tuple[Variable, ...], values: np.ndarray, x: np.ndarray, is_missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws that agree with the stranded cells of rows with one missing pattern, and the variables that changed."""
    stranded = np.flatnonzero(differences.stranded(x[:1])[0])
    slopes, chosen = _slopes(differences, stranded, is_missing), np.zeros(len(stranded), int)
    widths = np.array([np.std(each.bins.moments[0]) if each.bins else 0 for each in variables])
    left = np.where(np.isnan(slopes).any(0), 0, slopes)
    for row in range(len(stranded)):  # Gaussian elimination, with the widest variable of each equation as its pivot
        chosen[row] = np.where(abs(left[row]) == 1, widths, -1).argmax()
        left[row + 1 :] -= np.outer(left[row + 1 :, chosen[row]] / left[row, chosen[row]], left[row])
    if len(stranded):
        needed = differences.variables_of(differences.columns_of(values, x))
        values[..., chosen] += (needed - values)[..., stranded] @ np.linalg.inv(slopes[:, chosen]).T
    return values, chosen


def _slopes(differences: Differences, stranded: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """(stranded, variables): how each variable moves a difference away from its remainder; NaN if not in proportion."""
    identity = np.eye(len(is_missing))
    of_columns = identity * is_missing[:, None]  # a known cell does not move

    def of_operands(index: int) -> np.ndarray:
        """The least of several remainders is in proportion to a variable that moves them all alike."""
        each, slopes = differences.at[index], []
        for balance in each.balances:
            signs = {name: sign for name, sign in balance.signs.items() if name != each.replaced}
            slopes.append(list(signs.values()) @ of_columns[differences.positions(list(signs))])
        return np.where(np.ptp(slopes, axis=0) == 0, slopes[0], np.nan)

    for index, each in differences.at.items():
        if is_missing[index]:
            of_columns[index] = each.balances[0].signs[each.replaced] * (identity[index] - of_operands(index))
    return np.reshape([identity[index] - of_operands(index) for index in stranded], (-1, len(is_missing)))


def _on_grid(variable: Variable, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values without the rounding of their sums, and whether training showed any like them."""
    bins = variable.bins
    assert bins is not None
    nearest = np.asarray(bins.snapped(values))
    is_near = abs(nearest - values) <= 1e-3 * bins.step
    return np.where(is_near, nearest, values), is_near & (bins.edges[0] <= values) & (values <= bins.edges[-1])


def generator_from(key: Array) -> np.random.Generator:
    """For the choice among weighted draws, whose number varies too much to compile it."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
