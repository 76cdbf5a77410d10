"""How strongly each pair of columns depends on each other, by matrix products."""

from statistics import NormalDist

import numpy as np

from jspn.columns.discretization import one_hot
from jspn.graph.ragged import offsets_of
from jspn.graph.size import require_memory

BINARY_PAIR_BYTES, VALUE_PAIR_BYTES = 12, 16  # for each pair of binary columns, and of values of other columns


def g_statistics(codes: np.ndarray, weight: np.ndarray, at_least: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """G = 2·n·(mutual information) for all pairs, on the rows that have both, and the number of
    values that each column takes. A G below ``at_least`` may be given as 0."""
    what = f"the test of all pairs of {codes.shape[1]:,} columns"
    if codes.max() <= 1:  # binary, and NaN fails the test
        require_memory(what, BINARY_PAIR_BYTES * codes.shape[1] ** 2)
        return _binary_g(codes, weight, at_least), 1 + (np.ptp(codes, axis=0) > 0)
    features, sizes = one_hot(codes)
    require_memory(what, VALUE_PAIR_BYTES * features.shape[1] ** 2)
    starts = offsets_of(sizes)[:-1]
    joint = (features.T @ (features * weight[:, None].astype(np.float32))).astype(float)
    margin = np.add.reduceat(joint, starts, axis=0)  # (columns, values)
    own = np.add.reduceat(_xlogx(margin), starts, axis=1)
    pairs = np.add.reduceat(np.add.reduceat(_xlogx(joint), starts, axis=0), starts, axis=1)
    g = 2 * (pairs - own - own.T + _xlogx(np.add.reduceat(margin, starts, axis=1)))
    return g, np.add.reduceat(np.diag(joint) > 0, starts)


def _binary_g(x: np.ndarray, weight: np.ndarray, at_least: float) -> np.ndarray:
    x, total = x.astype(np.float32, copy=False), weight.sum()
    both = x.T @ (x * weight[:, None].astype(np.float32))
    ones = np.diag(both).astype(float)
    # G is at most twice Pearson's χ², which rules out most pairs without a logarithm.
    mean, variance = (ones / total).astype(np.float32), (ones * (total - ones) / total).astype(np.float32)
    i, j = np.nonzero(
        np.triu(
            np.square(both - np.outer(mean * total, mean))
            > np.outer(variance * np.float32(at_least / (2.01 * total)), variance),
            1,
        )
    )
    n11 = both[i, j].astype(float)
    cells = sum(_xlogx(n) for n in (n11, ones[i] - n11, ones[j] - n11, total - ones[i] - ones[j] + n11))
    own = _xlogx(ones) + _xlogx(total - ones)
    g = np.zeros(both.shape, np.float32)
    g[i, j] = g[j, i] = 2 * (cells - own[i] - own[j] + _xlogx(total))
    return g


def _xlogx(n: np.ndarray) -> np.ndarray:
    return n * np.log(np.maximum(n, 1e-30)) * (n > 0)


def default_g_factor(num_columns: int) -> float:
    """The threshold at which a column has, by chance alone, about a third of a neighbour."""
    return NormalDist().inv_cdf(0.15 / max(num_columns, 16)) ** 2 / 2


def dependent_pairs(codes: np.ndarray, weight: np.ndarray, g_factor: float) -> tuple[np.ndarray, ...]:
    """The two columns and the G of each pair that is dependent.

    A binary pair is dependent from G = 2·``g_factor``, as in the code of Gens and Domingos. Pairs
    with more values are tested at the same p-value.
    """
    from scipy import special

    g, sizes = g_statistics(codes, weight, 2 * g_factor)
    i, j = np.nonzero(g >= 2 * g_factor)
    i, j = i[i < j], j[i < j]
    freedom = np.maximum((sizes[i] - 1) * (sizes[j] - 1), 1)
    if freedom.max(initial=1) > 1:
        dependent = special.chdtrc(freedom, g[i, j]) <= special.chdtrc(1, 2 * g_factor)
        i, j = i[dependent], j[dependent]
    return i, j, g[i, j]


def independent_groups(codes: np.ndarray, weight: np.ndarray, g_factor: float) -> np.ndarray:
    """The connected component of each column in the graph of dependent pairs, by the first column in it.

    SciPy would take longer to check so small a graph than this takes to join its columns.
    """
    (i, j, _), first = dependent_pairs(codes, weight, g_factor), np.arange(codes.shape[1])
    while (are_apart := first[i] != first[j]).any():
        i, j = first[i[are_apart]], first[j[are_apart]]
        np.minimum.at(first, np.maximum(i, j), np.minimum(i, j))
        while (first[first] != first).any():
            first = first[first]
    return first


def hub_column(codes: np.ndarray, weight: np.ndarray, g_factor: float) -> int:
    """The column that most others depend on; among equals, the one with the strongest dependence."""
    i, j, g = dependent_pairs(codes, weight, g_factor)
    return int(np.bincount(np.append(i, j), np.tile(1 + g / (1 + g.sum()), 2), codes.shape[1]).argmax())


def maximum_spanning_tree(score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Prim's method from column 0. Gives the columns, parents first, and each one's parent."""
    order, parent, best = [0], np.zeros(len(score), int), score[0].astype(float)
    outside = np.arange(len(score)) > 0
    while outside.any():
        order.append(int(np.where(outside, best, -np.inf).argmax()))
        outside[order[-1]] = False
        closer = outside & (score[order[-1]] > best)
        parent[closer], best[closer] = order[-1], score[order[-1]][closer]
    return np.array(order), parent
