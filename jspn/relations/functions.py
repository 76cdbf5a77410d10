"""Finds the labels that are functions of another column."""

from typing import NamedTuple

import numpy as np

from jspn.errors import DataError
from jspn.relations.screening import FIRST_ROWS, bar, sample_rows
from jspn.variables.relations import Function
from jspn.variables.variable import column_name

MAX_NUMBERS, MAX_LONE_NUMBERS = 32, 0.01  # a column of numbers counts as labels if it has so few, and so few alone
MAX_THRESHOLDS, MAX_BREAKS = 64, 1000  # at which the label changes along a measured number; and along a code
MIN_CODE_ROWS, MAX_LONE_CODES = 5, 0.05  # a number counts as a code if its values have so many rows, and so few one
MAX_LONE_LABELS = 0.5  # of the rows; beyond it, the determinant is more like an identifier
MAX_ORPHANS = 0.05  # the share of rows with a label that is never seen beside a cell of the determinant


class Lookup(NamedTuple):
    """The label that goes with each value of a determinant, in the rows that have both."""

    values: np.ndarray  # sorted
    labels: np.ndarray  # in the first row with each value
    counts: np.ndarray
    conflict: tuple[int, int] | None  # two rows with one value and different labels

    @classmethod
    def of(cls, dependent: np.ndarray, determinant: np.ndarray) -> "Lookup":
        rows = np.flatnonzero(~np.isnan(dependent) & ~np.isnan(determinant))
        values, first, which, counts = np.unique(determinant[rows], True, True, True)
        labels = dependent[rows[first]]
        odd = np.flatnonzero(dependent[rows] != labels[which])
        return cls(values, labels, counts, (int(rows[first[which[odd[0]]]]), int(rows[odd[0]])) if len(odd) else None)

    @property
    def breaks(self) -> np.ndarray:
        """Midway between the neighbouring values at which the label changes."""
        return (self.values[1:] / 2 + self.values[:-1] / 2)[np.diff(self.labels) != 0]

    def log_chance(self, is_number: bool) -> float:
        """That labels which are dealt out at random agree so well, within each value or along a number."""
        totals = np.bincount(np.unique(self.labels, return_inverse=True)[1], self.counts)
        log_shares, rows, num_breaks = np.log(totals / totals.sum()), self.counts.sum(), len(self.breaks)
        lone, log_chance = (self.counts == 1).sum() / rows, 0.0
        is_code = lone <= MAX_LONE_CODES and rows >= MIN_CODE_ROWS * len(self.values) and num_breaks <= MAX_BREAKS
        if is_code if is_number else lone <= MAX_LONE_LABELS:
            counts, repeats = np.unique(self.counts, return_counts=True)
            log_chance = repeats @ np.logaddexp.reduce(np.outer(counts, log_shares), axis=1)
        if is_number and num_breaks <= MAX_THRESHOLDS:
            log_chance = min(log_chance, totals @ log_shares + (num_breaks + 1) * np.log(rows * len(totals)))
        return float(log_chance)


def find_functions(x: np.ndarray, names: list[str], is_label: np.ndarray, is_number: np.ndarray) -> list[Function]:
    """Each label gets the determinant with the fewest values, so that a chain of functions is found as a chain."""
    sample = x[sample_rows(x)]
    can_depend = is_label | [own and is_like_labels(cells) for own, cells in zip(is_number, sample.T, strict=True)]
    can_depend &= np.fmax.reduce(sample, axis=0) > np.fmin.reduce(sample, axis=0)
    pairs = [
        (dependent, determinant)
        for determinant in np.flatnonzero(is_label | is_number).tolist()
        for dependent in _unrefuted(sample, determinant, np.flatnonzero(can_depend), is_number[determinant])
    ]
    sizes = {column: len(np.unique(x[:, column])) for column in {determinant for _, determinant in pairs}}
    determinants: dict[int, int] = {}
    # Of two columns that determine each other, the label, or else the earlier one, is the determinant.
    for dependent, determinant in sorted(pairs, key=lambda pair: (sizes[pair[1]], is_number[pair[1]], pair[1])):
        if dependent in determinants or dependent in lineage(determinant, determinants):
            continue
        if is_number[dependent] and not is_like_labels(x[:, dependent]):
            continue
        lookup, cells = Lookup.of(x[:, dependent], x[:, determinant]), x[~np.isnan(x[:, dependent]), dependent]
        holds = lookup.conflict is None and 1 - np.isin(cells, lookup.labels).mean() <= MAX_ORPHANS
        if holds and lookup.log_chance(is_number[determinant]) < bar(len(names), 2):
            determinants[dependent] = determinant
    return [Function(names[dependent], names[determinants[dependent]]) for dependent in sorted(determinants)]


def lineage(column: int, determinants: dict[int, int]) -> list[int]:
    """A column, its determinant, that one's determinant, and so on."""
    columns = [column]
    while columns[-1] in determinants:
        columns.append(determinants[columns[-1]])
    return columns


def is_like_labels(cells: np.ndarray) -> bool:
    counts = np.unique(cells[~np.isnan(cells)], return_counts=True)[1]
    return len(counts) <= MAX_NUMBERS and (counts == 1).sum() <= MAX_LONE_NUMBERS * counts.sum()


def _unrefuted(sample: np.ndarray, determinant: int, dependents: np.ndarray, is_number: bool) -> list[int]:
    """Those that do not differ between neighbours with one value, once the rows are sorted by the determinant."""
    dependents = dependents[dependents != determinant]
    for rows in sample[:FIRST_ROWS], sample:
        order = np.argsort(rows[:, determinant])[: (~np.isnan(rows[:, determinant])).sum()]
        is_tie, changes = (
            np.diff(rows[order, determinant]) == 0,
            abs(np.diff(rows[order[:, None], dependents], axis=0)) > 0,
        )
        is_left = ~changes[is_tie].any(0)
        if is_number and rows is sample and not is_tie.any():
            is_left &= changes.sum(0) <= MAX_THRESHOLDS
        dependents = dependents[is_left]
    return dependents.tolist()


def check_function(function: Function, dependent: np.ndarray, determinant: np.ndarray) -> None:
    """Of one that a user listed."""
    if (conflict := Lookup.of(dependent, determinant).conflict) is not None:
        cause = f"it breaks {function}, since row {conflict[0]} has the same {function.determinant!r} and differs here"
        raise DataError.at(conflict[1], column_name(0, function.dependent), cause)
