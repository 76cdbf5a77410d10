"""Importance sampling, for the evidence that a model with differences cannot take exactly.

If ``end`` is known and ``start`` is not, the evidence is start + difference = end. All unknown variables but the
widest are drawn, that one is solved for, and the row weighs as much as its probability given the others.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jspn.model.params import Model
from jspn.queries.likelihood import log_value
from jspn.queries.sampling import samples_given_orders
from jspn.variables.bins import LOG_OFF_GRID
from jspn.variables.differences import Differences, orders_of
from jspn.variables.variable import Variable, bins_of

BLOCK_CELLS = 2**21  # of the draws that are made at once


class SolvedDraws(NamedTuple):
    """Draws of the variables that agree with all known cells of some rows, since some variables were solved for."""

    values: np.ndarray  # (draws, rows, variables)
    is_solved: np.ndarray  # (rows, variables)
    is_on_grid: np.ndarray  # (draws, rows): whether all that was solved for lies on its grid
    keeps_signs: np.ndarray  # (draws, rows): whether none of it is negative in a column that never was

    @classmethod
    def given(
        cls,
        model: Model,
        x: np.ndarray,
        key: Array,
        count: int,
        widths: np.ndarray,
        event: Mapping[int, Any] | None = None,
    ) -> "SolvedDraws":
        """``x`` has rows in the user's columns. Each equation is solved for its widest variable, by ``widths``."""
        differences = Differences.of(model.circuit.variables)
        values = np.array(samples_given_orders(*model, key, count, differences.variables_of(x), event), float)
        is_solved = np.zeros(x.shape, bool)
        patterns, pattern_of_row = np.unique(np.isnan(x), axis=0, return_inverse=True)
        for number, is_missing in enumerate(patterns):
            rows = np.flatnonzero(pattern_of_row.ravel() == number)
            values[:, rows], solved = _solved(differences, widths, values[:, rows], x[rows], is_missing)
            is_solved[rows[:, None], solved] = True
        is_on_grid, keeps_signs = np.ones((2, *values.shape[:2]), bool)
        for index in np.flatnonzero(is_solved.any(0)).tolist():
            rows, bins = np.flatnonzero(is_solved[:, index]), bins_of(model.circuit.variables[index])
            own, nearest = values[:, rows, index], np.asarray(bins.snapped(values[:, rows, index]))
            is_near = abs(nearest - own) <= 1e-3 * bins.step  # sums of floats miss their grid by a little
            values[:, rows, index] = np.where(is_near, nearest, own)
            is_on_grid[:, rows] &= is_near
            keeps_signs[:, rows] &= ~is_newly_negative(model.circuit.variables[index], values[:, rows, index])
        return cls(values, is_solved, is_on_grid, keeps_signs)


class Draws(NamedTuple):
    x: np.ndarray  # (draws, rows, columns)
    log_weight: np.ndarray  # (draws, rows)
    # (draws, rows): whether it breaks no order, and what was solved for is on its grid, with its sign
    is_usual: np.ndarray

    @classmethod
    def given(
        cls,
        model: Model,
        x: np.ndarray,
        key: Array,
        count: int,
        widths: np.ndarray,
        event: Mapping[int, Any] | None = None,
    ) -> "Draws":
        """The arguments are those of `SolvedDraws.given`. The event is of columns that no difference reads."""
        variables, differences = model.circuit.variables, Differences.of(model.circuit.variables)
        values, is_solved, is_on_grid, keeps_signs = SolvedDraws.given(model, x, key, count, widths, event)
        columns, is_usual = differences.columns_of(values, x), is_on_grid & keeps_signs
        for order in orders_of(variables):  # no draw can mend one that the known cells break
            is_usual &= ~order.is_broken(differences.cells(columns)) | order.is_broken(differences.cells(x))
        log_weight = LOG_OFF_GRID * ~is_usual
        if is_solved.any():
            whole, drawn = (
                np.asarray(log_value(*model, each), float) for each in (values, np.where(is_solved, np.nan, values))
            )
            log_weight += whole - drawn
        return cls(columns, log_weight, is_usual)

    @property
    def weight(self) -> np.ndarray:
        weight = np.exp(self.log_weight - self.log_weight.max(0))
        return weight / weight.sum(0)

    @property
    def effective_count(self) -> np.ndarray:
        """For each row, how many exact draws the usual ones are worth."""
        return (self.weight * self.is_usual).sum(0) ** 2 / (self.weight**2).sum(0)


def is_newly_negative(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Whether each value is negative, though no training value was. The first edge lies a little below those."""
    bins = variable.bins
    if bins is None:  # nothing is known of its training values
        return np.zeros(np.shape(values), bool)
    margin = bins.step / 2 + 1e-5 * bins.tail_scale
    return (values < min(bins.edges[0], 0)) & (bins.edges[0] > -margin)


def spreads_of(variables: Sequence[Variable]) -> np.ndarray:
    """The deviation of the means of each adaptive variable's bins, and 0 for any other."""
    return np.array([np.std(each.bins.moments[0]) if each.bins else 0.0 for each in variables])


def widths_with_differences_first(variables: Sequence[Variable]) -> np.ndarray:
    """Widths by which each inexact difference is solved for, and its operands are drawn."""
    spreads = spreads_of(variables)
    is_inexact = [each.difference is not None and not each.difference.balances[0].is_exact for each in variables]
    return spreads + 2 * spreads.max() * np.array(is_inexact)


def in_blocks(rows: np.ndarray, cells_each: int) -> list[np.ndarray]:
    """Row numbers in parts, so that the draws of a part fit in memory."""
    size = max(BLOCK_CELLS // cells_each, 1)
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _solved(
    differences: Differences, widths: np.ndarray, values: np.ndarray, x: np.ndarray, is_missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Changes draws to agree with the stranded cells of rows that lack the same columns, and says which it changed."""
    stranded = np.flatnonzero(differences.stranded(x[:1])[0])
    slopes, chosen = _slopes(differences, stranded, is_missing), np.zeros(len(stranded), int)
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


def generator_from(key: Array) -> np.random.Generator:
    """For the choice among weighted draws, whose number varies too much to compile it."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
