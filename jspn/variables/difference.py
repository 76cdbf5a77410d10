"""A variable such as ``end - start``, which takes the place of a column so that a relation always holds."""

from typing import Any, NamedTuple

import numpy as np

from jspn.arrays import array_module
from jspn.variables.relations import Balance, Cells, Rounding, quoted


class Difference(NamedTuple):
    """A variable that takes a column's place: the least remainder of some balances, which have the column on one side.

    The other columns and the difference determine the column, with a Jacobian of 1, so probabilities carry over.
    """

    column: Any  # the `Variable` of the column, whose codec has no difference
    balances: tuple[Balance, ...]
    rounding: Rounding

    @property
    def replaced(self) -> str:
        return str(self.column.name)

    @property
    def operands(self) -> list[str]:
        """The other columns that it reads."""
        return list(dict.fromkeys(name for each in self.balances for name in each.signs if name != self.replaced))

    @property
    def name(self) -> str:
        texts = [
            " - ".join([" + ".join(map(quoted, each.greater)), *map(quoted, each.lesser)]) for each in self.balances
        ]
        return texts[0] if len(texts) == 1 else f"min({', '.join(texts)})"

    def of(self, cells: Cells) -> np.ndarray:
        return np.min([self.rounding.remainder(each, cells) for each in self.balances], axis=0)

    def solved(self, name: str, value: np.ndarray | float, cells: Cells) -> np.ndarray:
        """The cells of one column, from the others and the ``value`` of the difference."""
        remainders = [each.remainder(cells, without=name) for each in self.balances]
        others = array_module(remainders).stack(remainders).min(0)
        terms = [abs(cells[own]) for own in (self.replaced, *self.operands) if own != name]
        size = sum(terms[1:], terms[0]) + array_module(value).abs(value)
        return self.rounding.applied(self.balances[0].signs[name] * (value - others), size)
