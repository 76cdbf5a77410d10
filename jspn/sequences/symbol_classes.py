"""A deterministic automaton over *classes* of symbols: those that it treats alike in every state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jspn.errors import StructureError
from jspn.graph.scopes import mixed

REJECT = -1


class Automaton(NamedTuple):
    after: np.ndarray  # (states, classes): the next state, or REJECT
    is_accepting: np.ndarray  # (states,)
    class_of: np.ndarray  # (symbols,)

    @classmethod
    def of(cls, transitions: ArrayLike, accepting: Sequence[int], start: int) -> "Automaton":
        after = np.asarray(transitions)
        if after.ndim != 2 or not after.size or after.dtype.kind not in "iuf":
            raise StructureError(
                f"transitions must be whole numbers of the shape (states, symbols), not {after.dtype} {after.shape}"
            )
        states, key = f"the states are 0 to {len(after) - 1}", np.zeros(after.shape[1], np.uint64)
        for state, row in enumerate(after):
            is_good = (row >= REJECT) & (row < len(after)) & (after.dtype.kind != "f" or row == np.floor(row))
            if not is_good.all():
                place = f"transitions[{state}, {is_good.argmin()}] is {row[is_good.argmin()]}"
                raise StructureError(f"{place}, but {states}, and −1 rejects")
            key = mixed(key + row.astype(np.int64).view(np.uint64))
        ends = np.ravel(sorted(accepting) if isinstance(accepting, set | frozenset) else accepting)
        if ends.dtype == bool or not np.isin(ends, np.arange(len(after))).all():
            raise StructureError(f"accepting must list states, and {states}; it is {accepting!r}")
        if not isinstance(start, int | np.integer) or not 0 <= start < len(after):
            raise StructureError(f"start is {start!r}, but {states}")
        _, first, class_of = np.unique(key, return_index=True, return_inverse=True)
        return cls(after[:, first].astype(int), np.isin(np.arange(len(after)), ends), class_of)

    def ended_by(self, symbols: Sequence[int]) -> "Automaton":
        """The automaton of this one's strings that have none of the symbols, followed by any one of them."""
        ended = np.where(self.is_accepting, len(self.after), REJECT)
        after = np.pad(np.column_stack([self.after, ended]), ((0, 1), (0, 0)), constant_values=REJECT)
        class_of = self.class_of.copy()
        class_of[list(symbols)] = self.after.shape[1]
        return Automaton(after, np.arange(len(after)) == len(self.after), class_of)
