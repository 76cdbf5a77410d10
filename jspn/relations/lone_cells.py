"""Exact answers for a *lone cell*: the only missing cell that a row's relations need, such as ``start`` beside ``end``.

Each variable is uniform between the edges of its bins. So the probability of the row, as a function of that cell, is
constant on *stretches*, which end wherever the cell or a difference meets an edge. One evaluation for each stretch
gives both the sum over the cell and its most probable value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jspn.model.params import Model
from jspn.queries.likelihood import log_value
from jspn.relations.breaks import broken_balances
from jspn.relations.weighted_draws import in_blocks
from jspn.variables.bins import Bins
from jspn.variables.differences import Differences, orders_of
from jspn.variables.relations import Balance
from jspn.variables.variable import bins_of, names_of

# A tail is not uniform, so it is cut at these multiples of its scale. That sums it to about 5%, and leaves out 1e-8.
TAIL_CUTS = 1.25 ** np.arange(1, 21) - 1


class Stretches(NamedTuple):
    """Those of some rows that have the same lone cell."""

    rows: np.ndarray  # (rows,): their numbers
    filled: np.ndarray  # (rows, stretches, columns): each row, with the middle of a stretch in its lone cell
    log_value: np.ndarray  # (rows, stretches), of the filled rows; −∞ for a stretch that holds no value
    size: np.ndarray  # (rows, stretches): its length, or for whole numbers their count


def needed_cells(differences: Differences, x: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """The missing cells among the wanted ones and their operands, which may have operands of their own."""
    is_needed = is_wanted.copy()
    for index, each in reversed(differences.at.items()):
        is_needed[:, differences.positions(each.operands)] |= is_needed[:, [index]]
    return is_needed & np.isnan(x)


def log_sums_over_lone_cells(model: Model, x: np.ndarray) -> np.ndarray:
    """`log_value` of each row whose stranded cells need a lone cell, with that summed out. Other rows get NaN."""
    differences, result = Differences.of(model.circuit.variables), np.full(len(x), np.nan)
    for each in _stretches(model, x, needed_cells(differences, x, differences.stranded(x))):
        log_sizes = np.log(np.where(each.size > 0, each.size, 1))
        result[each.rows] = np.logaddexp.reduce(each.log_value + log_sizes, axis=1)
    return result


def with_modes_of_lone_cells(model: Model, x: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
    """The rows, in which each lone cell has the most probable of the values that break the fewest relations."""
    x = np.array(x, float)
    for each in _stretches(model, x, is_needed):
        num_broken = np.sum(list(broken_balances(model, each.filled).values()), axis=0)
        best = np.lexsort((-each.log_value, num_broken, each.size == 0))[:, 0]
        x[each.rows] = each.filled[np.arange(len(best)), best]
    return x


def _stretches(model: Model, x: np.ndarray, is_needed: np.ndarray) -> Iterator[Stretches]:
    differences = Differences.of(model.circuit.variables)
    is_lone = is_needed & (is_needed.sum(1, keepdims=True) == 1)
    for column in np.flatnonzero(is_lone.any(0)).tolist():
        bins = differences.columns[column].bins
        if bins is None or not _stays_on_grids(model, differences, column, bins):
            continue
        edges = _edges(model, differences, column, bins)
        for rows in in_blocks(np.flatnonzero(is_lone[:, column]), sum(map(len, edges.values())) * x.shape[1]):
            middle, size = _middles_and_sizes(bins, _ends(differences, x[rows], column, edges))
            filled = np.repeat(x[rows, None], middle.shape[1], axis=1)
            filled[..., column] = middle
            log_values = np.full(size.shape, -np.inf)
            log_values[size > 0] = log_value(*model, differences.variables_of(filled[size > 0]))
            yield Stretches(rows, filled, log_values, size)


def _stays_on_grids(model: Model, differences: Differences, column: int, bins: Bins) -> bool:
    """Whether each difference that reads the column has the grid of the one that it replaced, and moves along it."""
    name = names_of(differences.columns)[column]
    for index, each in differences.at.items():
        if name in (each.replaced, *each.operands):
            own, replaced = bins_of(model.circuit.variables[index]), each.column.bins
            if replaced is None or (own.step, own.is_whole) != (replaced.step, replaced.is_whole):
                return False
            if own.step and (not bins.step or round(bins.step / own.step, 6) % 1):
                return False
    return True


def _edges(model: Model, differences: Differences, column: int, bins: Bins) -> dict[Balance, np.ndarray]:
    """The values at which a stretch ends: of the remainder of each of the column's balances, and of the column."""
    name = names_of(differences.columns)[column]
    around_zero = np.array([-1e-3, 1e-3]) * bins.step  # where a balance starts to hold
    edges = {order.balance: around_zero for order in orders_of(model.circuit.variables)}
    for index, each in differences.at.items():
        edges |= dict.fromkeys(
            each.balances, np.append(_with_tails(bins_of(model.circuit.variables[index])), around_zero)
        )
    if column not in differences.at:
        edges[Balance((name,), ())] = _with_tails(bins)
    return {balance: own for balance, own in edges.items() if name in balance.signs}


def _with_tails(bins: Bins) -> np.ndarray:
    distances = bins.tail_scale * TAIL_CUTS
    return np.concatenate([bins.edges[0] - distances, bins.edges, bins.edges[-1] + distances])


def _ends(differences: Differences, x: np.ndarray, column: int, edges: dict[Balance, np.ndarray]) -> np.ndarray:
    """(rows, ends), rising. A balance that lacks another cell says nothing, and only repeats the last end."""
    name = names_of(differences.columns)[column]
    cells = differences.cells(x) | {name: np.zeros(len(x))}
    ends = np.hstack([each.signs[name] * (own - each.remainder(cells)[:, None]) for each, own in edges.items()])
    return np.fmax.accumulate(np.sort(ends, axis=1), axis=1)


def _middles_and_sizes(bins: Bins, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not bins.step:
        return ends[:, :-1] / 2 + ends[:, 1:] / 2, np.diff(ends)
    first = np.ceil((ends - bins.origin) / bins.step)  # the number of the first point of the grid after each end
    count = np.diff(first)
    middle = np.asarray(bins.snapped(bins.origin + (first[:, :-1] + count // 2) * bins.step))
    return middle, count if bins.is_whole else count * bins.step
