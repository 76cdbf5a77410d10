"""The offset of a real column: what is taken off its cells in float64, so that float32 keeps their digits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jspn.leaves.base import Family

# Both count a leaf's spreads between its centre and the offset.
NEAR = 2**10  # float32 then places a cell to within 6e-5 of a spread, so no other offset is needed
FAR = 2**16  # and here to within 0.004, which is about 0.01 nats in the leaf's tails
HALVINGS = 100


def offset_for(centre: float, spread: float) -> float:
    """For a column as a whole: none, unless float32 would lose digits that matter."""
    return float(centre) if abs(centre) > 16 * spread else 0.0


class Extents(NamedTuple):
    """Where some parametric leaves lie. One that cannot shift, as a Gamma cannot, has NaN for both."""

    variable: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, variable: np.ndarray, leaves: Iterable[Family]) -> "Extents":
        pairs = np.array([leaf.extent() or (np.nan, np.nan) for leaf in leaves], float).reshape(-1, 2)
        return cls(variable, *pairs.T)

    def distances(self, offsets: np.ndarray) -> np.ndarray:
        """For each variable, how many of its spreads the farthest leaf is from the variable's offset."""
        result = np.zeros(len(offsets))
        np.fmax.at(result, self.variable, abs(self.centre - offsets[self.variable]) / self.spread)
        return result

    def best_offsets(self, group: np.ndarray) -> np.ndarray:
        """For each variable, the offset that makes the largest of the `distances` in its ``group`` least.

        Variables of one group get one offset. It is 0 if that is near enough, or if a leaf cannot shift.
        """
        own, count = group[self.variable], int(group.max()) + 1

        def largest(values: np.ndarray) -> np.ndarray:
            result = np.full(count, -np.inf)
            np.fmax.at(result, own, values)
            return result

        def within(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The ends of the range of offsets that are so near to all leaves."""
            reach = distance[own] * self.spread
            return largest(self.centre - reach), -largest(-self.centre - reach)

        from_zero = largest(abs(self.centre) / self.spread)
        needs_none = (from_zero <= NEAR) | (np.bincount(own, np.isnan(self.centre), count) > 0)
        too_near, enough = np.zeros(count), np.where(needs_none, 0, from_zero)
        for _ in range(0 if needs_none.all() else HALVINGS):
            middle = (too_near + enough) / 2
            is_enough = np.less_equal(*within(middle))
            too_near, enough = np.where(is_enough, too_near, middle), np.where(is_enough, middle, enough)
        low, high = (np.where(needs_none, 0, end) for end in within(enough))
        return (low / 2 + high / 2)[group]
