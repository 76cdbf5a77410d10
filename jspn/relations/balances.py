"""Finds the orders and sums that hold among columns of like units."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from jspn.relations.screening import FIRST_ROWS, SAMPLE_ROWS, bar, sample_rows
from jspn.variables.forms import Form
from jspn.variables.relations import Balance, Cells

MIN_BROKEN = 0.01  # independent columns would break a balance in this share of rows, or it says too little
MAX_TERMS, NUM_STARTS, MIN_OVERLAP = 64, 3, 10
NEAREST = 4  # orders that are tried on each side of a column; the others mostly follow from these
SHUFFLED_ROWS = 20_000


def units_of(form: Form | None) -> str:
    """Columns can be compared if these are equal."""
    form = form or Form()
    return "seconds" if form.is_temporal else "fraction" if form.meaning == "fraction" else f"in {form.unit.name}"


def is_like(balance: Balance, forms: dict[str, Form]) -> bool:
    """Whether its columns have one unit, and any dates or times of day cancel, so that a duration remains."""
    moments = [(forms[name].meaning, sign) for name, sign in balance.signs.items()]
    cancel = all(sum(sign for own, sign in moments if own == meaning) == 0 for meaning in ("date", "time"))
    return cancel and len({units_of(forms[name]) for name in balance.signs}) == 1


def find_balances(x: np.ndarray, forms: dict[str, Form], candidates: list[str]) -> list[Balance]:
    """Candidates that seem to hold in a sample: first the exact ones, and then the tighter before the looser."""
    sample = dict(zip(forms, x[sample_rows(x)].T, strict=True))
    groups, found = defaultdict(list), {}
    for name in candidates:
        if np.fmax.reduce(sample[name]) > np.fmin.reduce(sample[name]):
            groups[units_of(forms[name])].append(name)
    for names in (names for names in groups.values() if len(names) > 1):
        cells = np.stack([sample[name] for name in names], axis=1)
        for signs in [*_orders(cells), *_sums(cells)]:
            greater, lesser = (tuple(names[at] for at in np.flatnonzero(signs == own)) for own in (1, -1))
            balance = Balance(greater, lesser)
            if balance not in found and balance.greater and balance.lesser and is_like(balance, forms):
                remainder = balance.remainder(sample)
                is_exact = np.nanmax(remainder) <= 1e-3 * min(np.nanstd(sample[name]) for name in balance.signs)
                found[balance] = not is_exact, len(balance.signs) * (1 if is_exact else -1), np.nanmean(remainder)
    return sorted(found, key=found.__getitem__)


def _orders(cells: np.ndarray) -> Iterator[np.ndarray]:
    """The signs of pairs that are in order in every row, but often not in rows that are paired at random."""
    count, first, others = cells.shape[1], cells[:FIRST_ROWS], np.roll(cells[:SAMPLE_ROWS], 1, axis=0)
    low, high = np.fmin.reduce(cells, axis=0), np.fmax.reduce(cells, axis=0)
    slack = np.full((count, count), np.inf)
    for greater in range(count):
        lesser = np.flatnonzero(~(first > first[:, [greater]]).any(0) & (high > low[greater]))
        lesser = lesser[~(cells[:, lesser] > cells[:, [greater]]).any(0) & (lesser != greater)]
        has_both = ~np.isnan(others[:, lesser] + cells[:SAMPLE_ROWS, [greater]])
        broken = (others[:, lesser] > cells[:SAMPLE_ROWS, [greater]]).sum(0)
        lesser = lesser[broken > MIN_BROKEN / 2 * has_both.sum(0)]
        lesser = lesser[(~np.isnan(cells[:, lesser] + cells[:, [greater]])).sum(0) >= MIN_OVERLAP]
        slack[greater, lesser] = np.nanmean(cells[:, [greater]] - cells[:, lesser], axis=0)
    is_near = np.minimum(slack.argsort(0).argsort(0), slack.argsort(1).argsort(1)) < NEAREST
    for greater, lesser in np.argwhere(is_near & (slack < np.inf)):
        yield (np.arange(count) == greater).astype(int) - (np.arange(count) == lesser)


def _sums(cells: np.ndarray) -> Iterator[np.ndarray]:
    """Matching pursuit from every column at once: each step adds or subtracts the column that cancels most of it.

    It yields the signs wherever the remainder keeps to one side of 0, and would not with the last term shuffled. A near
    copy of a total can lead it astray, so it starts again without the first terms that it took.
    """
    count, is_seen = cells.shape[1], ~np.isnan(cells)
    centred, seen = np.nan_to_num(cells - np.nanmean(cells, axis=0)), is_seen.astype(float)
    is_banned, tolerance = np.eye(count, dtype=bool), 1e-6 * np.nanmax(abs(cells), axis=0)
    for _ in range(NUM_STARTS):
        start, signs, remainders = np.arange(count), np.eye(count, dtype=int), cells
        for step in range(MAX_TERMS):
            left, direction = _after_a_term(remainders, centred, seen)
            left[is_banned[start] | (abs(signs + direction) > 1)] = np.inf
            term, goes_on = left.argmin(1), left.min(1) < 1 - 1e-6
            move = direction[np.arange(len(start)), term][goes_on]
            start, signs, term = start[goes_on], signs[goes_on], term[goes_on]
            if not len(start):
                break
            signs[np.arange(len(start)), term] += move
            remainders = remainders[:, goes_on] + move * cells[:, term]
            if not step:
                first_terms = start, term
            shuffled = remainders + move * (np.roll(cells[:, term], 1, axis=0) - cells[:, term])
            for side in 1, -1:
                least, if_shuffled = (np.fmin.reduce(side * own, axis=0) for own in (remainders, shuffled))
                yield from side * signs[(least >= -tolerance[start]) & (if_shuffled < np.minimum(least, 0))]
        if not step:
            return
        is_banned[first_terms] = True


def _after_a_term(remainders: np.ndarray, centred: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(remainders, columns): the share of each one's variance that is left with each column, and the sign for that."""
    own = np.nan_to_num(remainders - np.nanmean(remainders, axis=0))
    covariance = own.T @ centred
    if seen.all():
        before, added, rows = (own**2).sum(0)[:, None], (centred**2).sum(0)[None], np.array(len(own))
    else:  # on the rows that have both
        has_own = (~np.isnan(remainders)).T.astype(float)
        before, added, rows = (own**2).T @ seen, has_own @ centred**2, has_own @ seen
    left = 1 + (added - 2 * abs(covariance)) / np.maximum(before, 1e-300 + 1e-30 * added)
    return np.where(rows >= MIN_OVERLAP, left, np.inf), -np.sign(covariance).astype(int)


def is_beyond_chance(balance: Balance, remainder: np.ndarray, cells: Cells) -> bool:
    """Whether it would break if a column were shuffled. Unless it is exact, that must be so for each of them."""
    rows = np.flatnonzero(~np.isnan(remainder))
    some, broken = rows[:: len(rows) // SHUFFLED_ROWS + 1], []
    for name, sign in balance.signs.items():
        term = sign * cells[name][some]
        needed, others, margin = term - remainder[some], np.sort(term), 1e-6 * term.std()
        holds = len(some) - np.searchsorted(others, needed - margin)
        if balance.is_exact:
            holds -= len(some) - np.searchsorted(others, needed + margin, "right")
        broken.append(1 - holds.mean() / len(some))
    log_chances = len(rows) * np.log1p(-np.minimum(broken, 1 - 1e-9))
    if balance.is_exact:
        return bool(log_chances.min() < bar(len(cells), len(broken)))
    is_each_needed = log_chances.max() < bar(len(cells), 1) / 2
    return bool(max(broken) >= MIN_BROKEN and is_each_needed and log_chances.min() < bar(len(cells), len(broken)))
