"""Named columns of numbers or labels, from a file or a DataFrame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jspn.tables.cells import Column, Dialect, column_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What `read_table` returns. Every function that takes rows takes one.

    ``np.asarray(table)`` gives the numbers: NaN for missing cells, and for text the position of
    each label in alphabetical order.

    Attributes:
        names: The header, or ``None`` if the file has none.

    >>> _ = (folder / "pets.csv").write_text("kind,age\\ndog,3\\ncat,NA\\n")
    >>> np.asarray(jspn.read_table(folder / "pets.csv")).tolist()
    [[1.0, 3.0], [0.0, nan]]
    """

    names: tuple[str, ...] | None
    columns: tuple[Column, ...]
    lines: np.ndarray | None = None  # the line of the file that each row is on
    dialect: Dialect | None = None  # if the file is text

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def name_of(self, index: int) -> str | None:
        return None if self.names is None else self.names[index]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.stack([column.values for column in self.columns], axis=1).astype(dtype or float)

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame of numbers and labels."""
        import pandas as pd

        frame = pd.DataFrame({index: column.decoded() for index, column in enumerate(self.columns)})
        return frame if self.names is None else frame.set_axis(list(self.names), axis=1)

    def __repr__(self) -> str:
        names = "" if self.names is None else f": {', '.join(self.names[:6])}{', …' * (len(self.names) > 6)}"
        return f"Table({len(self):,} rows, {len(self.columns):,} columns{names})"


def is_frame(x: Any) -> bool:
    return hasattr(x, "columns") and hasattr(x, "iloc")


def table_of(x: Any, missing: Sequence[str] | None = None) -> Table:
    """A DataFrame, a Series as one row, or an array of any objects."""
    if isinstance(x, Table):
        return x
    import pandas as pd

    frame = x.to_frame().T if isinstance(x, pd.Series) else x if is_frame(x) else pd.DataFrame(np.atleast_2d(x))
    is_named = list(frame.columns) != list(range(frame.shape[1]))
    names = tuple(map(str, frame.columns)) if is_named else None
    return Table(names, tuple(column_of(frame.iloc[:, index], missing) for index in range(frame.shape[1])))
