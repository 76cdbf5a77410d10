"""The gaps between the training values of a numeric determinant, where its label is not known for certain.

If 48 marks fail and 52 pass, then 49 may do either. A label is attached to a bin, so such gaps get bins of their own.
They are cut out of the learner's bins afterwards, which leaves the distribution of the determinant as it was.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jspn.relations.functions import Lookup
from jspn.variables.bins import Bins

# If the label changes between more than this share of neighbouring values, the numbers are codes and not measurements.
# A new code may then have any label, whatever its neighbours have.
MAX_CHANGING_SHARE = 1 / 3
NEW_CODE_DOUBT = 0.25  # the probability that a new code's label has nothing to do with its neighbours'
FLOAT32_MARGIN = 2e-7  # relative to a value without a grid; its nearest float32 is still that value


class Gaps(NamedTuple):
    """The bins, or pieces of bins, in which one dependent label is uncertain."""

    positions: np.ndarray  # (gaps,)
    labels: np.ndarray  # (gaps, 2): those of the training values below and above
    probs: np.ndarray  # (gaps, 2): of those two labels; for codes (gaps, 3), with the probability of any label last


class SplitBins(NamedTuple):
    """The bins of a determinant, with its gaps cut out of those that the learner saw."""

    bins: Bins
    parent: np.ndarray  # (bins,): the learner's bin that each is a part of
    share: np.ndarray  # (bins,): its probability within that
    gaps: dict[int, Gaps]  # by dependent column

    @classmethod
    def of(cls, bins: Bins, lookups: Mapping[int, Lookup]) -> "SplitBins":
        """``lookups`` has, by dependent column, the determinant's training values and the codes of their labels."""
        edges = _with_cuts(bins, np.concatenate([_cuts_in_gaps(bins, lookup) for lookup in lookups.values()]))
        old_piece = np.append(0, np.searchsorted(bins.edges, edges, "right"))
        shares, parent = bins.pieces.share[old_piece], np.array(bins.codes)[old_piece]
        shares[1:-1] *= np.diff(edges) / bins.pieces.width[old_piece[1:-1]]

        gaps = {column: _pieces_in_gaps(edges, lookup) for column, lookup in lookups.items()}
        is_gap = np.isin(np.arange(len(parent)), np.concatenate([each.positions for each in gaps.values()]))
        starts_bin = np.append(True, (np.diff(parent) != 0) | is_gap[1:] | is_gap[:-1])
        starts_bin[[1, -1]] = False  # a tail goes with its neighbour
        codes = np.cumsum(starts_bin) - 1
        share = np.bincount(codes, shares)
        return cls(
            replace(bins, edges=tuple(edges), shares=tuple(shares / share[codes]), codes=tuple(codes)),
            parent[starts_bin],
            share,
            {column: each._replace(positions=codes[each.positions]) for column, each in gaps.items()},
        )


def _are_codes(lookup: Lookup) -> bool:
    return len(lookup.breaks) > MAX_CHANGING_SHARE * (len(lookup.values) - 1)


def _is_in_doubt(lookup: Lookup) -> np.ndarray:
    """Says of each training value but the last whether the label is uncertain between it and the next."""
    return (np.diff(lookup.labels) != 0) | _are_codes(lookup)


def _cuts_in_gaps(bins: Bins, lookup: Lookup) -> np.ndarray:
    """The two ends of each gap, and its middle."""
    values = np.asarray(bins.snapped(lookup.values))
    margin = bins.step / 2 or FLOAT32_MARGIN * np.maximum(abs(values), bins.tail_scale)
    low, high = (values + margin)[:-1], (values - margin)[1:]
    is_gap = _is_in_doubt(lookup) & (high - low > bins.step / 2)
    middle = bins.snapped(low / 2 + high / 2) + bins.step / 2
    return np.concatenate([low[is_gap], middle[is_gap], high[is_gap]])


def _with_cuts(bins: Bins, cuts: np.ndarray) -> np.ndarray:
    """The edges, and the cuts that split a uniform piece. Two that differ only by rounding are one."""
    edges, cuts, tolerance = np.array(bins.edges), np.unique(cuts), bins.step / 4
    cuts = cuts[(np.diff(cuts, prepend=-np.inf) > tolerance) & (edges[0] < cuts) & (cuts < edges[-1])]
    piece = np.searchsorted(edges, cuts, "right")
    is_inside = np.minimum(cuts - edges[piece - 1], edges[piece] - cuts) > tolerance
    return np.union1d(edges, cuts[is_inside & np.isnan(bins.pieces.atom[piece])])


def _pieces_in_gaps(edges: np.ndarray, lookup: Lookup) -> Gaps:
    """A threshold is as likely anywhere in its gap, so the upper label's probability rises evenly across it."""
    values = lookup.values
    pieces = np.setdiff1d(np.arange(1, len(edges)), np.searchsorted(edges, values, "right"))
    centres = edges[pieces - 1] / 2 + edges[pieces] / 2
    above = np.searchsorted(values, centres)
    is_gap = np.concatenate([[False], _is_in_doubt(lookup), [False]])[above]
    neighbours = np.stack([above - 1, above], axis=1)[is_gap]
    low, high = values[neighbours].T
    of_upper = (centres[is_gap] - low) / (high - low)
    probs = np.stack([1 - of_upper, of_upper], axis=1)
    if _are_codes(lookup):
        probs = np.column_stack([(1 - NEW_CODE_DOUBT) * probs, np.full(len(probs), NEW_CODE_DOUBT)])
    return Gaps(pieces[is_gap], lookup.labels[neighbours].astype(int), probs)
