"""A table with one weight for each value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from jspn.leaves.base import Leaf


@dataclass(frozen=True, eq=False)
class Categorical(Leaf):
    """f(k) = ``probs[k]``. It is a sum over indicators, so ``probs`` need not add up to 1.

    >>> print(f"{np.exp(jspn.log_prob(*jspn.build(jspn.Categorical(0, [1, 2, 7])), [2])):.1f}")
    0.7
    """

    probs: Sequence[float]

    def check(self) -> None:
        object.__setattr__(self, "probs", tuple(map(float, self.probs)))
        self.require(all(0 <= p < math.inf for p in self.probs), "a weight is negative, infinite or NaN")
        self.require(any(self.probs), "it needs a positive weight")
