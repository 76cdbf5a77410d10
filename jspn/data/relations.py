"""What holds in every row of a table, and how it is written."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jspn.data.variables import Variable

Cells = Mapping[str, np.ndarray]  # the columns of some rows, by name


class Function(NamedTuple):
    """A label that the value of another column determines."""

    dependent: str
    determinant: str

    def __str__(self) -> str:
        return f"{quoted(self.dependent)} = f({quoted(self.determinant)})"


class Balance(NamedTuple):
    """An order or a sum: the ``greater`` columns add up to at least the ``lesser`` ones, or to exactly as much."""

    greater: tuple[str, ...]
    lesser: tuple[str, ...]
    is_exact: bool = False

    @property
    def signs(self) -> dict[str, int]:
        """Of each column in the remainder."""
        return dict.fromkeys(self.greater, 1) | dict.fromkeys(self.lesser, -1)

    def remainder(self, cells: Cells, without: str | None = None) -> np.ndarray:
        """The greater side less the lesser one, with one column left out if it is named."""
        return np.sum([sign * cells[name] for name, sign in self.signs.items() if name != without], axis=0)

    def __str__(self) -> str:
        greater, lesser = (" + ".join(map(quoted, side)) for side in (self.greater, self.lesser))
        if len(self.greater) < len(self.lesser) + self.is_exact:
            return f"{greater} {'=' if self.is_exact else '>='} {lesser}"
        return f"{lesser} {'=' if self.is_exact else '<='} {greater}"


class Rounding(NamedTuple):
    """Sums of floats miss their grid by a little: 0.3 − 0.1 − 0.2 is not 0."""

    decimals: int  # of the grid that the terms lie on, or 0 if there is none
    precision: float  # of the terms, relative to their size

    def applied(self, total: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A sum of terms of this ``size`` becomes the nearest point of the grid, if rounding explains the distance."""
        point = np.round(total, self.decimals) + 0.0
        return np.where(abs(total - point) <= self.precision * size, point, total)

    def remainder(self, balance: Balance, cells: Cells) -> np.ndarray:
        return self.applied(balance.remainder(cells), np.sum([abs(cells[name]) for name in balance.signs], axis=0))


class Difference(NamedTuple):
    """A variable that takes a column's place: the least remainder of some balances, which have the column on one side.

    The other columns and the difference determine the column, with a Jacobian of 1, so probabilities carry over.
    """

    column: "Variable"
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
        others = np.min([each.remainder(cells, without=name) for each in self.balances], axis=0)
        size = abs(value) + np.sum([abs(cells[own]) for own in (self.replaced, *self.operands) if own != name], axis=0)
        return self.rounding.applied(self.balances[0].signs[name] * (value - others), size)


def quoted(name: str) -> str:
    """A column's name, between backticks if it could be taken for part of a formula."""
    is_plain = name and name == name.strip() and not re.search(r"[<>=≤≥+()`,]|(^|\s)-|-(\s|$)", name)
    return name if is_plain else "`" + name.replace("`", "``") + "`"
