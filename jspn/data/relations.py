"""What holds in every row of a table, and how it is written."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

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


def quoted(name: str) -> str:
    """A column's name, between backticks if it could be taken for part of a formula."""
    is_plain = name and name == name.strip() and not re.search(r"[<>=≤≥+()`,]|(^|\s)-|-(\s|$)", name)
    return name if is_plain else "`" + name.replace("`", "``") + "`"
