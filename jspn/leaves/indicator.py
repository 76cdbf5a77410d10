"""The indicator of one value."""

import numbers
from dataclasses import dataclass

from jspn.errors import LimitError
from jspn.leaves.base import Leaf
from jspn.variables.variable import MAX_DOMAIN


@dataclass(frozen=True, eq=False)
class Indicator(Leaf):
    """1 where the variable has ``value`` or is missing, and 0 elsewhere. It has no parameters.

    >>> jspn.log_prob(*jspn.build(jspn.Indicator(0, 1)), [[1], [0]]).tolist()
    [0.0, -inf]
    """

    value: int

    def check(self) -> None:
        self.require(
            isinstance(self.value, numbers.Integral) and self.value >= 0, "its value must be a whole number from 0"
        )
        if self.value >= MAX_DOMAIN:
            raise LimitError(f"{self!r}: the limit is {MAX_DOMAIN:,} values of one variable")
