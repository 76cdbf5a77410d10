"""The leaves of an adaptive column as densities, for a model that is mixed with one whose column is real."""

import numpy as np

from jspn.algebra.recoding import Rewriter, log_values_at
from jspn.columns.common_bins import edges_off_the_grid, tail_distances, tail_masses
from jspn.leaves.histogram import Histogram
from jspn.model.builder import Builder, log
from jspn.model.inspect import Nodes
from jspn.variables.bins import Bins

TAIL_REACH = 1e6  # in units of its scale; 10⁻²⁴ of a tail's mass lies beyond
PIECES_IN_A_HISTOGRAM = 256  # all histograms of a circuit are padded to the longest, so a tail is cut into several


def as_densities(bins: Bins) -> Rewriter:
    """The rewriter that turns a leaf into a sum of a histogram over the range, and two tails that all leaves share."""
    edges = edges_off_the_grid(bins)
    shares, codes = np.array(bins.shares), np.array(bins.codes)

    def rewrite(builder: Builder, model: Nodes, leaves: np.ndarray) -> np.ndarray:
        variables = model.graph.variable[leaves].tolist()
        tails = {
            variable: [_tail(builder, variable, start, sign, bins) for start, sign in [(edges[0], -1), (edges[-1], 1)]]
            for variable in set(variables)
        }
        added = []
        for variable, log_masses in zip(variables, log_values_at(model, leaves, codes) + np.log(shares), strict=True):
            log_inner = np.logaddexp.reduce(log_masses[1:-1])
            masses = np.exp(log_masses[1:-1] - log_inner) if log_inner > -np.inf else shares[1:-1]
            inner = builder.leaf(Histogram(variable, edges.tolist(), (masses / np.diff(edges)).tolist()))
            added.append(builder.sum([inner, *tails[variable]], [log_inner, log_masses[0], log_masses[-1]]))
        return np.array(added)

    return rewrite


def _tail(builder: Builder, variable: int, start: float, sign: int, bins: Bins) -> int:
    distances = tail_distances(bins.tail_scale, TAIL_REACH * bins.tail_scale)
    histograms, totals = [], []
    for first in range(0, len(distances) - 1, PIECES_IN_A_HISTOGRAM):
        own = distances[first : first + PIECES_IN_A_HISTOGRAM + 1]
        masses = tail_masses(bins.tail_scale, own[:-1], np.diff(own))
        breaks, densities = start + sign * own, masses / masses.sum() / np.diff(own)
        histograms.append(builder.leaf(Histogram(variable, breaks[::sign].tolist(), densities[::sign].tolist())))
        totals.append(masses.sum())
    return builder.sum(histograms, log(totals))
