"""What a column holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jspn.errors import DataError
from jspn.tracing import array_module
from jspn.variables.bins import Bins
from jspn.variables.forms import Form
from jspn.variables.relations import Balance, Cells, Order, Rounding, quoted

KINDS = ("binary", "categorical", "count", "real")
MAX_DOMAIN = 1_000_000


@dataclass(frozen=True)
class Variable:
    """One column of a model: its name, its kind and its domain.

    Attributes:
        name: Matches the column of a DataFrame or table. ``None`` matches by position.
        kind: ``"binary"``, ``"categorical"``, ``"count"`` or ``"real"``.
        size: The values are 0, …, size − 1. ``None`` if the domain is not finite.
        labels: The label of each value, if values stand for labels.
        offset: Subtracted from a real column in float64, so that float32 keeps its digits.
            The locations in `Params` are relative to it.
        scale: The spread of a real column, to which the floor on variances is relative.
        form: What the column was, such as dates or amounts. The learners set it, so that cells come back so.
        bins: Of an adaptive column, whose leaves are tables over them. It takes any finite number, and its kind
            and size only describe those of training.
        channels: Set by `hmm`, whose variables are the steps of a sequence: the name of each channel of a step, or
            ``None`` for one without. It is empty if steps have no axis of channels.
        determinant: Set by the learners, for a label that is built into the circuit as a function of this column.
        difference: Set by the learners, for a variable such as ``end - start`` that has taken the place of a column.
        orders: Set by the learners: the loose orders, such as ``toll <= fare``, that have this column first on
            their greater side. `sample` rejects the rows that break one.

    >>> jspn.Variable("colour", "categorical", labels=("red", "green", "blue")).size
    3
    """

    name: str | None = None
    kind: str = "binary"
    size: int | None = None
    labels: tuple[Any, ...] | None = None
    offset: float = 0.0
    scale: float | None = None
    form: Form | None = field(default=None, compare=False, repr=False)
    bins: Bins | None = None
    channels: tuple[str | None, ...] | None = field(default=None, compare=False, repr=False)
    determinant: str | None = field(default=None, compare=False, repr=False)
    difference: "Difference | None" = field(default=None, repr=False)
    orders: tuple[Order, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        where = "a variable" if self.name is None else f"variable {self.name!r}"
        if self.kind not in KINDS:
            raise DataError(f"{where} has the kind {self.kind!r}; use one of {', '.join(KINDS)}")
        if self.labels is not None:
            object.__setattr__(self, "labels", tuple(self.labels))
            if not self.is_table or len(set(self.labels)) != len(self.labels):
                raise DataError(f"{where}: labels must differ, and need a binary or categorical kind")
        if self.size is None and self.kind == "binary":
            object.__setattr__(self, "size", 2)
        if self.size is None and self.labels is not None:
            object.__setattr__(self, "size", len(self.labels))
        if self.size is not None:
            fits = {"binary": self.size == 2, "real": False}.get(self.kind, 0 < self.size <= MAX_DOMAIN)
            if not fits or (self.labels is not None and len(self.labels) != self.size):
                raise DataError(f"{where} is {self.kind}, and cannot have {self.size} values")
        if not math.isfinite(self.offset) or (self.offset and self.kind != "real"):
            raise DataError(f"{where} is {self.kind}, and cannot have the offset {self.offset}")
        if self.bins is not None and (self.labels is not None or self.offset):
            raise DataError(f"{where} has bins, and so neither labels nor an offset")
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise DataError(f"{where} needs a positive scale, not {self.scale}")

    @property
    def is_table(self) -> bool:
        """Whether its leaves are tables, with one entry a value."""
        return self.kind in ("binary", "categorical") and self.bins is None

    @property
    def coded(self) -> "Variable":
        """The variable as leaves see it: the values of an adaptive column are the numbers of its bins."""
        return self if self.bins is None else Variable(self.name, "categorical", self.bins.size)

    @property
    def domain(self) -> str:
        """The domain in words."""
        if self.kind == "real" or self.bins is not None:
            return "the finite numbers"
        if self.size is None:
            return "the whole numbers from 0"
        return {1: "only 0", 2: "0 or 1"}.get(self.size, f"the whole numbers from 0 to {self.size - 1}")

    @property
    def values_in_words(self) -> str:
        """What the numbers stand for, or the first labels, or else the domain."""
        if self.form is not None and self.form.in_words:
            return self.form.in_words
        if self.bins is not None:
            return self.bins.in_words
        if self.labels is None:
            return self.domain
        return ", ".join(map(str, self.labels[:10])) + ", …" * (len(self.labels) > 10)


class Difference(NamedTuple):
    """A variable that takes a column's place: the least remainder of some balances, which have the column on one side.

    The other columns and the difference determine the column, with a Jacobian of 1, so probabilities carry over.
    """

    column: Variable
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


def column_name(index: int, name: str | None) -> str:
    return f"column {index}" if name is None else f"column {name!r}"


def names_of(variables: Sequence[Variable]) -> list[str]:
    """A variable without a name goes by its position."""
    return [variable.name or str(index) for index, variable in enumerate(variables)]
