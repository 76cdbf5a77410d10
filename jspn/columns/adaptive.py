"""Fits `Bins` to a column: they follow its grid, its spikes, its skew and its range."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.columns.discretization import varies
from jspn.columns.grids import Grid, grid_of
from jspn.variables.bins import TAIL_POWER, Bins
from jspn.variables.forms import Form
from jspn.variables.variable import Variable

MIN_BINS, MAX_BINS = 4, 64
UNSEEN, UNSEEN_IN_A_ROW = 1e-5, 5e-5  # the most that a tail holds, and that one tail of each column holds
PIECES_IN_A_BIN, MIN_PIECE_ROWS = 3, 5  # so that the edges are no copy of the column
MIN_SPIKE_ROWS, MAX_SPIKES = 5, 256
NEIGHBOURS = 8  # on each side, that a value's count or a gap's width is compared with
WIDE_GAP = 30  # times the usual gap around it
OUTLIER_GAP, OUTLIER_SHARE = 20, 0.02  # so far beyond the spread of the rest, and so few
MAX_UNSEEN_SHARE, NEGATIVE_MASS = 1e-3, 1e-10  # of a bin; and of a column without negative numbers
NO_BREAKS = np.zeros(0)


class Counts(NamedTuple):
    values: np.ndarray  # distinct and sorted
    rows: np.ndarray  # how many have each
    weight: np.ndarray


def with_bins(
    x: np.ndarray, weight: np.ndarray, variables: Sequence[Variable], is_wanted: Sequence[bool], max_bins: int
) -> list[Variable]:
    """Makes the wanted variables adaptive, but for labels, empty columns, and columns of 0 and 1.

    A column that is always 0 or always 1 counts as a number if others beside it do.
    """
    is_plain = [
        variable.labels is None and (variable.form or Form()).meaning not in ("boolean", "empty")
        for variable in variables
    ]
    is_number = np.logical_and(is_wanted, is_plain)
    is_binary = np.array([variable.kind == "binary" for variable in variables])
    if not (is_number & ~is_binary).any():
        return list(variables)
    is_number &= ~(is_binary & varies(x[weight > 0]))

    result, unseen = list(variables), min(UNSEEN, UNSEEN_IN_A_ROW / is_number.sum())
    for index in np.flatnonzero(is_number).tolist():
        variable, seen = variables[index], ~np.isnan(x[:, index]) & (weight > 0)
        if seen.any():
            step = variable.form and variable.form.step
            bins = fit_bins(x[seen, index].astype(float), weight[seen], max_bins, unseen, step)
            result[index] = replace(variable, bins=bins, offset=0.0)
    return result


def fit_bins(
    cells: np.ndarray,
    weight: np.ndarray,
    max_bins: int,
    unseen: float,
    step: float | None = None,
    breaks: np.ndarray = NO_BREAKS,
) -> Bins:
    """``unseen`` is the probability of each tail, and of all gaps together. ``step`` is as in `grid_of`.

    No bin has values on both sides of one of the sorted ``breaks``.
    """
    values, inverse = np.unique(cells, return_inverse=True)
    grid = grid_of(values, step)
    if grid.step:  # values that differ only by rounding are one
        points = grid.origin + np.round((values - grid.origin) / grid.step) * grid.step
        values, inverse = np.unique(points[inverse], return_inverse=True)
    else:
        is_new = np.append(True, np.diff(values) > 4 * _half_widths(values, grid)[1:] * 1e-6)
        values, inverse = values[is_new], (np.cumsum(is_new) - 1)[inverse]
    counts = _without_outliers(
        Counts(values, np.bincount(inverse, np.maximum(weight, 1)), np.bincount(inverse, weight))
    )
    num_bins = int(np.clip(np.sqrt(counts.rows.sum()), MIN_BINS, max_bins))

    is_spike = _spikes(counts, grid, num_bins)
    is_gap = _gaps(counts.values, is_spike, grid)  # after each value but the last
    code = _codes(counts, is_spike, is_gap, num_bins)
    code = np.append(0, np.cumsum((np.diff(code) > 0) | (np.diff(np.searchsorted(breaks, counts.values)) > 0)))
    is_cut = is_gap | is_spike[1:] | is_spike[:-1] | (np.diff(code) > 0)
    return _bins_of(counts, _with_knots(is_cut, counts, num_bins), is_gap, is_spike, code, grid, unseen)


def _half_widths(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Of the piece that one value has to itself. Without a grid, it takes in the nearest float32."""
    if grid.step:
        return np.full(len(values), grid.step / 2)
    return 2e-7 * np.maximum(abs(values), np.median(abs(values)) or 1)


def _without_outliers(counts: Counts) -> Counts:
    """A few lone values far from the rest are left to the tails."""
    share = (np.cumsum(counts.rows) - counts.rows / 2) / counts.rows.sum()
    inner = counts.values[(share > OUTLIER_SHARE) & (share < 1 - OUTLIER_SHARE)]
    inner = inner if len(inner) < len(counts.values) - 1 else counts.values[1:-1]
    if len(counts.values) < 2 * NEIGHBOURS or len(inner) < NEIGHBOURS:
        return counts
    is_far = np.diff(counts.values) > OUTLIER_GAP * (inner[-1] - inner[0])
    part = np.append(0, np.cumsum(is_far))
    is_kept = (np.bincount(part, counts.rows) >= MIN_SPIKE_ROWS)[part]
    return Counts(*(array[is_kept] for array in counts))


def _around(array: np.ndarray) -> np.ndarray:
    """(entries, 2 · NEIGHBOURS + 1): each entry's window, mirrored at the ends."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(array, NEIGHBOURS, "reflect"), 2 * NEIGHBOURS + 1)


def _spikes(counts: Counts, grid: Grid, num_bins: int) -> np.ndarray:
    """The values that have a piece to themselves: all if they are few, and otherwise those that repeat unduly."""
    values, rows, _ = counts
    singles = (rows < 2).sum()
    if len(values) == 1 or (len(values) <= max(num_bins, 32) and singles <= 0.1 * rows.sum()):
        return np.ones(len(values), bool)
    candidates = np.flatnonzero(rows >= MIN_SPIKE_ROWS)
    expected = np.zeros(len(candidates))
    if grid.step:
        points_each = np.median(_around(np.gradient(values) / grid.step)[candidates], axis=1)
        expected = np.median(_around(rows)[candidates], axis=1) / points_each
    is_undue = (rows[candidates] > 2 * expected + 4 * np.sqrt(expected)) | (rows[candidates] > rows.sum() / num_bins)
    most_repeated = candidates[is_undue][np.argsort(-rows[candidates[is_undue]], kind="stable")[:MAX_SPIKES]]
    return np.isin(np.arange(len(values)), most_repeated)


def _gaps(values: np.ndarray, is_spike: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether the column has next to nothing between a value and the next."""
    half, widths = _half_widths(values, grid), np.diff(values)
    if not len(widths):
        return np.zeros(0, bool)
    is_wide = np.zeros(len(widths), bool)
    if len(widths) > 2:
        # Of so many gaps some are wide by chance, and the widest of all matter most.
        candidates = np.argsort(-widths, kind="stable")[: 4 * MAX_SPIKES]
        is_wide[candidates] = widths[candidates] > WIDE_GAP * np.median(_around(widths)[candidates], axis=1)
    return (is_wide | (is_spike[1:] & is_spike[:-1])) & (widths > 1.5 * (half[1:] + half[:-1]))


def _codes(counts: Counts, is_spike: np.ndarray, is_gap: np.ndarray, num_bins: int) -> np.ndarray:
    """The bin of each value. A heavy spike has its own, and the rest share bins of about equal weight."""
    values, _, weight = counts
    if is_spike.all() and len(values) <= max(num_bins, 32):
        return np.arange(len(values))
    is_alone = is_spike & (weight > weight.sum() / num_bins)
    shared = np.where(is_alone, 0, weight)
    size = max(shared.sum() / max(num_bins - is_alone.sum(), MIN_BINS), weight.sum() / (4 * num_bins))
    rank = np.floor((np.cumsum(shared) - shared / 2) / size)
    is_chasm = is_gap & (np.diff(values) > (values[-1] - values[0]) / 4)
    return np.append(0, np.cumsum(is_alone[1:] | is_alone[:-1] | is_chasm | (np.diff(rank) > 0)))


def _with_knots(is_cut: np.ndarray, counts: Counts, num_bins: int) -> np.ndarray:
    """Further cuts within the bins, which lie closer towards the ends, where values thin out."""
    rows, below = counts.rows.sum(), np.cumsum(counts.rows)[:-1]
    size = max(rows / (PIECES_IN_A_BIN * num_bins), MIN_PIECE_ROWS)
    ends = MIN_PIECE_ROWS * 1.5 ** np.arange(np.log(max(2 * size / MIN_PIECE_ROWS, 1)) / np.log(1.5))
    knots = np.searchsorted(below, [*ends, *np.arange(size, rows - size / 2, size), *(rows - ends)])
    knots = np.unique(knots[knots < len(below)])
    cuts = np.concatenate([[0], below[is_cut], [rows]])
    after = np.searchsorted(cuts, below[knots])
    has_room = np.minimum(cuts[after] - below[knots], below[knots] - cuts[after - 1]) >= MIN_PIECE_ROWS
    return is_cut | np.isin(np.arange(len(below)), knots[has_room])


def _bins_of(
    counts: Counts,
    is_cut: np.ndarray,
    is_gap: np.ndarray,
    is_spike: np.ndarray,
    code: np.ndarray,
    grid: Grid,
    unseen: float,
) -> Bins:
    values, weight = counts.values, counts.weight / counts.weight.sum()
    half, room = _half_widths(values, grid), np.diff(values) / 4
    if not grid.step:
        half = np.minimum(half, np.minimum(np.append([np.inf], room), np.append(room, [np.inf])))

    def middle(before: int) -> float:
        centre = values[before] / 2 + values[before + 1] / 2
        return (
            values[before] + (np.ceil((centre - values[before]) / grid.step - 1e-6) - 0.5) * grid.step
            if grid.step
            else centre
        )

    edges = [values[0] - half[0]]
    for before in np.flatnonzero(is_cut).tolist():
        tight = values[before] + half[before], values[before + 1] - half[before + 1]
        if is_gap[before]:
            edges += [tight[0], *([middle(before)] if tight[0] + half[before] < middle(before) else []), tight[1]]
        else:
            edges.append(tight[0] if is_spike[before] else tight[1] if is_spike[before + 1] else middle(before))
    edges.append(values[-1] + half[-1])

    # Pieces without a value, which are the tails and the halves of gaps, go with the nearest bin.
    cuts, piece = np.array(edges), np.searchsorted(edges, values, "right")
    mass = np.bincount(piece, weight, len(edges) + 1)
    centres = np.concatenate([cuts[:1], cuts[:-1] / 2 + cuts[1:] / 2, cuts[-1:]])
    codes = code[np.searchsorted(values[:-1] / 2 + values[1:] / 2, centres)]
    codes[piece] = code
    tail_scale = max(_spread(counts) / 2, grid.step, 1e3 * half.min() * (not grid.step))
    empty = np.where(mass > 0, 0, unseen / max((mass == 0).sum() - 2, 1))
    empty[[0, -1]] = unseen
    if values[0] >= 0:
        empty[0] = min(unseen, NEGATIVE_MASS * (1 + min(values[0] / tail_scale, 1e6)) ** TAIL_POWER)
    empty = np.minimum(empty, MAX_UNSEEN_SHARE * np.bincount(codes, mass)[codes])
    empty[1:-1] += (mass[1:-1] == 0) * _new_in_gaps(counts, is_spike) / max((mass == 0).sum() - 2, 1)
    mass += empty
    atoms = () if grid.step else values[is_spike]
    return Bins(
        tuple(edges),
        tuple(mass / np.bincount(codes, mass)[codes]),
        tuple(codes),
        tuple(atoms),
        float(tail_scale),
        *grid,
    )


def _new_in_gaps(counts: Counts, is_spike: np.ndarray) -> float:
    """The share of new rows that fall between two spikes: that of rows which would, had they been left out."""
    lone = (is_spike[:-2] & is_spike[2:] & ~is_spike[1:-1] & (counts.rows[1:-1] < 2)).sum()
    return float(lone / counts.rows.sum()) if lone >= MIN_SPIKE_ROWS else 0.0


def _spread(counts: Counts) -> float:
    """Between the quartiles of the distinct values, which no spike can make 0."""
    low, high = np.quantile(counts.values, [0.25, 0.75])
    return float(high - low)
