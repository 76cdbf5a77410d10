"""Keeps what a training row says in a cell whose difference is unknown, before there is a model to ask.

A row with ``end`` but no ``start`` has no ``end - start``, so the learner would see neither column. But the difference
is tight, so ``end`` says nearly what ``start`` would. The row gets a stand-in for ``start``, from the complete row with
the nearest ``end``. Its difference stays missing.
"""

from collections.abc import Collection

import numpy as np

from jspn.variables.differences import Differences
from jspn.variables.relations import Balance, Cells


def variables_with_stand_ins(differences: Differences, x: np.ndarray, barred: Collection[str]) -> np.ndarray:
    """The variables of some rows. A ``barred`` column gets no stand-in, which could break its function."""
    x = np.array(differences.completed(x), float)
    stranded = differences.stranded(x)
    cells, rng = differences.cells(x), np.random.default_rng(0)
    for each in reversed(differences.at.values()):  # an operand, once filled, may have operands of its own
        for balance in each.balances:
            _fill_widest_terms(balance, each.replaced, cells, barred, rng)
    return np.where(stranded, np.nan, differences.variables_of(x))


def _fill_widest_terms(
    balance: Balance, replaced: str, cells: Cells, barred: Collection[str], rng: np.random.Generator
) -> None:
    """Fills one cell, in place, of each row that has the ``replaced`` column but lacks other terms of the balance.

    The donor is a complete row in which the known terms add up most nearly alike. What is left between the two rows
    goes to the widest missing term.
    """
    names, signs = list(balance.signs), np.array(list(balance.signs.values()))
    terms = np.stack([cells[name] for name in names], axis=1) * signs
    is_missing = np.isnan(terms)
    donors = terms[~is_missing.any(1)]
    waiting = np.flatnonzero(is_missing.any(1) & ~np.isnan(cells[replaced]))
    if not len(donors):
        return
    widths = np.where(np.isin(names, list(barred)), 0, donors.std(0))
    patterns, pattern_of_row = np.unique(is_missing[waiting], axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        widest, rows = int((widths * pattern).argmax()), waiting[pattern_of_row.ravel() == number]
        if not widths[widest] * pattern[widest]:
            continue
        known, of_donors = terms[rows][:, ~pattern].sum(1), donors[:, ~pattern].sum(1)
        chosen = _nearest(of_donors, known, rng)
        cells[names[widest]][rows] = signs[widest] * (donors[chosen, widest] + of_donors[chosen] - known)


def _nearest(candidates: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The position of the nearest candidate to each target. Of equal candidates, one is drawn."""
    order = np.argsort(candidates)
    values, first, counts = np.unique(candidates[order], return_index=True, return_counts=True)
    nearest = np.searchsorted(values[:-1] / 2 + values[1:] / 2, targets)
    return order[first[nearest] + rng.integers(counts[nearest])]
