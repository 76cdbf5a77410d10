"""One set of bins in which the distributions over several sets of bins can all be written.

The line is cut at the edges of all of them, so that between the ends of its own range each is kept exactly. Its
tails are not flat, and so are cut into narrow pieces, each of which keeps its mass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jspn.variables.bins import TAIL_POWER, Bins

# The most that the logarithm of a tail's density changes within a piece, and, relative to the density that gives a
# bin its shape, within a bin. Together they keep a tail's density within 5%. Each bin adds a leaf to the circuit.
CHANGE_IN_A_PIECE, CHANGE_IN_A_BIN = 0.03, 0.04
ROUNDING = 1e-9  # log-densities that differ by less are equal


class Refinement(NamedTuple):
    """How some bins are divided among finer ones."""

    source: np.ndarray  # (finer bins,): the bin that each is a part of; it never falls
    log_share: np.ndarray  # (finer bins,): of that bin's probability


def common_bins(columns: Sequence[Bins], num_values: int = 0) -> tuple[Bins, list[Refinement]]:
    """The common bins, and how those of each column are divided among them.

    They have the columns' grid if all have the same, and otherwise none. On the grid of all whole numbers, the values
    from 0 to below ``num_values`` get a bin each.
    """
    first = columns[0]
    has_one_grid = len({each.grid for each in columns}) == 1
    step, origin, decimals = first.grid if has_one_grid else (0.0, 0.0, 0)

    def on_grid(edges: np.ndarray) -> np.ndarray:
        """Midway between points, and always as the same floats."""
        return origin + (np.round((edges - origin) / step - 0.5) + 0.5) * step if step else edges

    own_edges = [on_grid(np.array(each.edges)) if has_one_grid else edges_off_the_grid(each) for each in columns]
    of_values = np.arange(num_values + 1) - 0.5 if num_values else np.zeros(0)
    of_tails, tail_scale = _edges_of_tails(columns, of_values)
    edges = np.unique(np.concatenate([*own_edges, of_values, on_grid(of_tails)]))

    parts = [_Parts.of(each, own, edges) for each, own in zip(columns, own_edges, strict=True)]
    old_codes, shares, is_tail = map(np.array, zip(*parts, strict=True))
    shape = shares[is_tail.argmin(0), np.arange(len(edges) + 1)]  # of the first column that is within its range
    is_cut = np.isin(edges, of_values) | np.diff(old_codes).any(0) | np.diff(is_tail).any(0)
    codes = _codes(np.log(shares / shape), np.where(is_tail, CHANGE_IN_A_BIN, ROUNDING), is_cut)

    within_bins = shape / np.bincount(codes, shape)[codes]
    atoms = _atoms(columns, edges)
    bins = Bins(tuple(edges), tuple(within_bins), tuple(codes), atoms, tail_scale, step, origin, decimals)
    starts = np.unique(codes, return_index=True)[1]
    return bins, [Refinement(each.code[starts], np.log(np.bincount(codes, each.share))) for each in parts]


def edges_off_the_grid(bins: Bins) -> np.ndarray:
    """The edges, for use without the grid. A number that is on one of them stays on the side to which it is rounded."""
    if not bins.step:
        return np.array(bins.edges)
    edges = np.round(bins.edges, bins.decimals + 1)
    return np.where(bins.snapped(edges) < edges, np.nextafter(edges, np.inf), edges)


def tail_distances(scale: float, reach: float) -> np.ndarray:
    """The distances from its start, up to ``reach``, that cut a tail of this scale into nearly flat pieces."""
    growth = np.log1p(reach / scale)
    count = int(np.ceil(growth * (TAIL_POWER + 1) / CHANGE_IN_A_PIECE))
    return scale * np.expm1(np.linspace(0, growth, count + 1))


def tail_masses(scale: float, near: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The shares of a tail's mass in some pieces, which start at the distances ``near``."""
    return (1 + near / scale) ** -TAIL_POWER * -np.expm1(-TAIL_POWER * np.log1p(width / (scale + near)))


class _Parts(NamedTuple):
    """The common pieces, as parts of one column's bins."""

    code: np.ndarray
    share: np.ndarray  # of that bin
    is_tail: np.ndarray

    @classmethod
    def of(cls, bins: Bins, own_edges: np.ndarray, edges: np.ndarray) -> "_Parts":
        low, high = np.append(-np.inf, edges), np.append(edges, np.inf)
        piece = np.searchsorted(own_edges, low, "right")
        is_tail = (piece == 0) | (piece == len(own_edges))
        near = np.maximum(own_edges[0] - high, low - own_edges[-1])[is_tail]
        part = (high - low) / abs(bins.pieces.width[piece])
        part[is_tail] = tail_masses(bins.tail_scale, near, (high - low)[is_tail])
        return cls(np.array(bins.codes)[piece], part * bins.pieces.share[piece], is_tail)


def _edges_of_tails(columns: Sequence[Bins], other_edges: np.ndarray) -> tuple[np.ndarray, float]:
    """The edges that cut up the tails, and the scale of the two tails that are left beyond them.

    A tail's density is a power of the distance from its *pole*, which lies one scale before its start. Far from all
    poles, the tails of one side differ only by a factor, so that one tail can stand for them all.
    """
    scales = np.array([each.tail_scale for each in columns])
    sides = {sign: sign * np.array([each.edges[at] for each in columns]) for sign, at in [(-1, 0), (1, -1)]}
    far_scale = 0.0
    for sign, starts in sides.items():
        poles, last_edge = starts - scales, np.append(starts, sign * other_edges).max()
        far_scale = max(far_scale, np.ptp(poles) * (TAIL_POWER + 1) / CHANGE_IN_A_BIN, 2 * (last_edge - poles.min()))

    edges = []
    for sign, starts in sides.items():
        order = np.argsort(starts)
        nearest_poles = np.maximum.accumulate((starts - scales)[order])
        ends = np.append(starts[order][1:], (starts - scales).mean() + far_scale)
        for start, end, pole in zip(starts[order], ends, nearest_poles, strict=True):
            edges.append(sign * (start + tail_distances(start - pole, end - start)[1:-1]))
        edges.append(sign * ends[-1:])
    return np.concatenate(edges), float(far_scale)


def _codes(log_ratios: np.ndarray, allowed: np.ndarray, is_cut: np.ndarray) -> np.ndarray:
    """The bin of each piece. A bin ends where it ``is_cut``, or where a column's ratio to its shape would drift.

    ``log_ratios`` and the drift that is ``allowed`` are (columns, pieces). The two outer tails join their neighbours.
    """
    starts_bin = np.zeros(log_ratios.shape[1], bool)
    first = 1
    for piece in range(2, len(starts_bin) - 1):
        if is_cut[piece - 1] or (abs(log_ratios[:, piece] - log_ratios[:, first]) > allowed[:, piece]).any():
            starts_bin[piece], first = True, piece
    return np.cumsum(starts_bin)


def _atoms(columns: Sequence[Bins], edges: np.ndarray) -> tuple[float, ...]:
    """Each repeated value, once for every common piece within the widest stretch that a column gives it."""
    counts: dict[float, int] = {}
    for each in columns:
        own = each.pieces
        for atom in set(each.atoms):
            pieces = np.flatnonzero(own.atom == atom)
            first, last = np.searchsorted(edges, [each.edges[pieces[0] - 1], each.edges[pieces[-1]]])
            counts[atom] = max(counts.get(atom, 0), int(last - first))
    return tuple(atom for atom in sorted(counts) for _ in range(counts[atom]))
