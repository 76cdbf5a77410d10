"""What holds in every row of a table, and how it is written."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jspn.arrays import array_module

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
        """The sign with which each column enters the remainder."""
        return dict.fromkeys(self.greater, 1) | dict.fromkeys(self.lesser, -1)

    def remainder(self, cells: Cells, without: str | None = None) -> np.ndarray:
        """The greater side less the lesser one, with one column left out if it is named."""
        terms = [sign * cells[name] for name, sign in self.signs.items() if name != without]
        return sum(terms[1:], terms[0])

    def magnitude(self, cells: Cells) -> np.ndarray:
        """The sum of the absolute terms, to which the rounding error of the remainder is proportional."""
        terms = [abs(cells[name]) for name in self.signs]
        return sum(terms[1:], terms[0])

    def __str__(self) -> str:
        greater, lesser = (" + ".join(map(quoted, side)) or "0" for side in (self.greater, self.lesser))
        if len(self.greater) < len(self.lesser) + self.is_exact or not self.lesser:
            return f"{greater} {'=' if self.is_exact else '>='} {lesser}"
        return f"{lesser} {'=' if self.is_exact else '<='} {greater}"


class Rounding(NamedTuple):
    """Sums of floats miss their grid by a little: 0.3 − 0.1 − 0.2 is not 0."""

    decimals: int  # of the grid that the terms lie on, or 0 if there is none
    precision: float  # of the terms, relative to their size

    def applied(self, total: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A sum of terms of this ``size`` becomes the nearest point of the grid, if rounding explains the distance."""
        xp = array_module(total, size)
        point = xp.round(total, self.decimals) + 0.0
        return xp.where(abs(total - point) <= self.precision * size, point, total)

    def remainder(self, balance: Balance, cells: Cells) -> np.ndarray:
        return self.applied(balance.remainder(cells), balance.magnitude(cells))

    def is_broken(self, balance: Balance, cells: Cells) -> np.ndarray:
        """Whether each row breaks the balance. A row that lacks one of its cells does not."""
        remainder = self.remainder(balance, cells)
        return abs(remainder) > 0 if balance.is_exact else remainder < 0


class Order(NamedTuple):
    """A loose order, which changes no variable. Samples that break it are rejected."""

    balance: Balance
    rounding: Rounding

    def is_broken(self, cells: Cells) -> np.ndarray:
        return self.rounding.is_broken(self.balance, cells)


def quoted(name: str) -> str:
    """A column's name, between backticks if it could be taken for part of a formula."""
    is_plain = name and name == name.strip() and not re.search(r"[<>=≤≥+()`,]|(^|\s)-|-(\s|$)", name)
    return name if is_plain else "`" + name.replace("`", "``") + "`"
