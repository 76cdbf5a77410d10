"""Tables that belong to no node, and the *readers*, whose weights are products of their entries.

A leaf that reads owns a single log-weight, its scale, which is a further factor of each of its weights. A sum that
reads owns none: it is part of a compiled network. The shared entries follow those of the nodes in ``log_weights``.
"""

from typing import NamedTuple

import numpy as np

from jspn.arrays import AnyArray, array_module
from jspn.graph.ragged import offsets_of, ranges

NO_FACTOR = -1  # pads the factors of a weight


class Layout(NamedTuple):
    """Of a network's table."""

    shape: tuple[int, ...]
    is_conditional: bool  # then it is a distribution over its last axis, and CCCP can fit it
    scope: tuple[int, ...] | None  # the variable of each axis, while the circuit is the network and nothing else


class SharedWeights(NamedTuple):
    labels: tuple[str, ...]  # of each table; empty for one without a name
    pairs: tuple[str, ...]  # as in `Naming`
    lengths: np.ndarray  # of each table
    is_reader: np.ndarray  # (nodes,)
    factors: np.ndarray  # (weights of the readers, most factors): places among the shared entries; once for a tie
    layouts: tuple[Layout | None, ...]  # None for a table that leaves read, which is one distribution

    @property
    def has_network(self) -> bool:
        return any(self.layouts)

    @property
    def is_network(self) -> bool:
        """Whether the circuit is a compiled network, and nothing else."""
        return all(layout is not None and layout.scope is not None for layout in self.layouts)

    @property
    def distribution_lengths(self) -> np.ndarray:
        """The entries in the parts that a rule normalises: each row of a conditional table, and any other whole."""
        tables = zip(self.lengths, self.layouts, strict=True)
        rows = np.array([each.shape[-1] if each and each.is_conditional else length for length, each in tables])
        return np.repeat(rows, self.lengths // rows)

    def shape_of(self, table: int) -> tuple[int, ...]:
        return (int(self.lengths[table]),) if (layout := self.layouts[table]) is None else layout.shape

    def entries_of(self, distributions: np.ndarray) -> np.ndarray:
        """The places of these distributions' entries among all shared entries."""
        return ranges(offsets_of(self.lengths)[distributions], self.lengths[distributions])


class SharedWeightsBuilder:
    """Collects them for a `Builder`, whose readers are added with their present weights, as any other node is."""

    def __init__(self) -> None:
        self._labels: list[str] = []
        self._layouts: list[Layout | None] = []
        self._log_weights: list[np.ndarray] = []
        self._readers: list[tuple[np.ndarray, np.ndarray]] = []
        self.num_entries = 0

    def distribution(self, label: str, log_weights: np.ndarray, layout: Layout | None = None) -> int:
        """Adds a shared distribution, and gives the place of its first entry."""
        self._labels.append(label)
        self._layouts.append(layout)
        self._log_weights.append(log_weights)
        self.num_entries += len(log_weights)
        return self.num_entries - len(log_weights)

    def read(self, nodes: np.ndarray, factors: np.ndarray) -> None:
        """Makes readers of these nodes. ``factors`` has a row for each of their weights."""
        if len(nodes):
            self._readers.append((nodes, factors))

    def finish(
        self, source: np.ndarray, is_owner: np.ndarray, counts: np.ndarray, pairs: list[str]
    ) -> tuple[SharedWeights, np.ndarray] | None:
        """The tables that are read, with their entries; or ``None``, and then every node keeps its own weights.

        The finished nodes were added as ``source``, and those had ``counts`` weights.
        """
        nodes = np.concatenate([source[:0], *(nodes for nodes, _ in self._readers)])
        if not (is_reader := np.isin(source, nodes)).any():
            return None
        width, first = max(factors.shape[1] for _, factors in self._readers), np.zeros(len(counts), np.int64)
        first[nodes], kept = offsets_of(counts[nodes])[:-1], source[is_reader & is_owner]
        factors = np.concatenate([with_width(factors, width) for _, factors in self._readers])
        factors = factors[ranges(first[kept], counts[kept])]

        lengths, is_read = np.array(list(map(len, self._log_weights))), np.zeros(self.num_entries + 1, bool)
        is_read[factors] = True
        is_used = np.logical_or.reduceat(is_read[:-1], offsets_of(lengths)[:-1])
        if not is_used.any():  # a part of a network may have only sums whose weights are 1
            return None
        is_kept = np.repeat(is_used, lengths)
        place = np.append(np.cumsum(is_kept) - 1, NO_FACTOR).astype(np.int32)
        labels = tuple(label for label, used in zip(self._labels, is_used, strict=True) if used)
        layouts = tuple(layout for layout, used in zip(self._layouts, is_used, strict=True) if used)
        own_pairs = tuple(sorted({*pairs} & {*labels}))
        shared = SharedWeights(labels, own_pairs, lengths[is_used], is_reader, place[factors], layouts)
        return shared, np.concatenate(self._log_weights)[is_kept]


def log_products(log_weights: AnyArray, factors: AnyArray) -> AnyArray:
    """The log of the product of each row of ``factors``, which are positions in ``log_weights`` or padding."""
    xp = array_module(log_weights)
    with_no_factor = xp.append(log_weights, xp.zeros(1, log_weights.dtype))
    return with_no_factor[factors].sum(1)


def with_width(factors: np.ndarray, width: int) -> np.ndarray:
    return np.pad(factors, ((0, 0), (0, width - factors.shape[1])), constant_values=NO_FACTOR)


def moved(factors: np.ndarray, distance: int) -> np.ndarray:
    """The factors, once all shared entries stand so much further on."""
    return np.where(factors == NO_FACTOR, NO_FACTOR, factors + distance)
