"""The codec of a variable: all that it knows of its column, beyond the numbers that its leaves see."""

from dataclasses import dataclass, field
from typing import Any

from jspn.variables.bins import Bins
from jspn.variables.codebook import Codebook
from jspn.variables.difference import Difference
from jspn.variables.forms import Form
from jspn.variables.relations import Order

MAX_LABELS_SHOWN = 10


@dataclass(frozen=True)
class Codec:
    """How the cells of a column become numbers, and come back. `Variable` describes each field.

    The fields are for tables, learners and files. The floors of numbers, from `data/` to `runtime/`, read only
    ``offset`` and the members below, and so a new kind of column changes none of them.
    """

    labels: tuple[Any, ...] | None = None
    offset: float = 0.0
    form: Form | None = field(default=None, compare=False)
    bins: Bins | None = None
    channels: tuple[str | None, ...] | None = field(default=None, compare=False)
    determinant: str | None = field(default=None, compare=False)
    difference: Difference | None = None
    orders: tuple[Order, ...] = ()

    @property
    def codebook(self) -> Codebook | None:
        """The codes that leaves see, or ``None`` if they see the values themselves, less the offset."""
        return self.bins

    @property
    def replaced_column(self) -> str | None:
        """The name of the column whose place the variable has taken, if there is one."""
        return None if self.difference is None else self.difference.replaced

    @property
    def in_words(self) -> str | None:
        """What the numbers stand for, or ``None`` if they stand for themselves."""
        if self.form is not None and self.form.in_words:
            return self.form.in_words
        if self.bins is not None:
            return self.bins.in_words
        if self.labels is None:
            return None
        shown = ", ".join(map(str, self.labels[:MAX_LABELS_SHOWN]))
        return f"{shown}, …" if len(self.labels) > MAX_LABELS_SHOWN else shown

    def caption(self, name: str, code: int) -> str:
        """Says that the variable of this name has a code, as in ``colour = red``."""
        if self.bins is not None:
            return f"{name} ≈ {self.bins.modes[code]:.4g}"
        return f"{name} = {self.labels[code] if self.labels else code}"
