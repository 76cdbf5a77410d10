"""Named columns of numbers or labels, from a file or a data frame."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jspn.tables.cells import Column, clean
from jspn.tables.values import natural_cells
from jspn.variables.variable import column_name

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What `read_table` returns. Every function that takes rows takes one.

    ``np.asarray(table)`` gives the numbers: NaN for missing cells, seconds for dates, and for text the
    position of each label in alphabetical order.

    Attributes:
        names: The header, or ``None`` if the file has none.

    >>> _ = (folder / "pets.csv").write_text("kind,age\\ndog,3\\ncat,NA\\n")
    >>> np.asarray(jspn.read_table(folder / "pets.csv")).tolist()
    [[1.0, 3.0], [0.0, nan]]
    """

    names: tuple[str, ...] | None
    columns: tuple[Column, ...]
    keys: tuple[Any, ...] | None = None  # a frame's own names, of any type, and even if they are 0, 1, …
    source: Any = None  # the file that it was read from, if any; only jspn.files knows what this holds

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def name_of(self, index: int) -> str | None:
        return None if self.names is None else self.names[index]

    def where(self, index: int) -> str:
        return column_name(index, self.name_of(index))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.stack([column.values for column in self.columns], axis=1).astype(dtype or float)

    def to_frame(self) -> "pd.DataFrame":
        """A DataFrame of numbers, dates and labels."""
        import pandas as pd

        frame = pd.DataFrame({index: natural_cells(column) for index, column in enumerate(self.columns)})
        return frame if self.names is None else frame.set_axis(list(self.names), axis=1)

    def __repr__(self) -> str:
        names = "" if self.names is None else f": {', '.join(self.names[:6])}{', …' * (len(self.names) > 6)}"
        return f"Table({len(self):,} rows, {len(self.columns):,} columns{names})"


def python_cells(cells: Any) -> list[Any]:
    """Those of a `Column` as Python's own values, and None for each kind of null."""
    import pandas as pd

    def python(cell: Any) -> Any:
        return cell.tolist() if isinstance(cell, np.ndarray) else clean(cell) if isinstance(cell, np.generic) else cell

    if isinstance(cells, pd.Categorical):
        categories = [*cells.categories.tolist(), None]
        return [categories[code] for code in cells.codes]
    return [None if is_null else python(cell) for cell, is_null in zip(cells, pd.isna(cells), strict=True)]
