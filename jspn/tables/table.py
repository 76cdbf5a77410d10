"""Named columns of numbers or labels, from a file or a data frame."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jspn.storage.text_encoding import Encoding
from jspn.tables.cells import Column, Dialect, clean
from jspn.tables.values import natural_cells
from jspn.variables.variable import column_name

if TYPE_CHECKING:
    import pandas as pd

Line = tuple[int, list[Any]]  # a line's number, and its cells


class Source(NamedTuple):
    """The file that a table came from, and what that has besides, so that it can be written again whole."""

    format: str  # text, workbook, parquet, npy or json
    content: Any = None  # the text, the workbook's bytes, the Arrow table or the array
    positions: tuple[int, ...] = ()  # of each column among the file's
    header: list[Any] | None = None  # the cells above those columns
    titles: tuple[Line, ...] = ()
    passed_over: tuple[Line, ...] = ()  # rows below the header that are not data
    levels: tuple[tuple[str, list[Any]], ...] = ()  # the name and the cells of each level of a frame's index
    sheet: Any = None  # the `Page` of a workbook
    encoding: Encoding = Encoding()  # of text and JSON
    first_line: int = 0  # of the table within text or a sheet: that of its header, or else of its first row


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
    lines: np.ndarray | None = None  # the line of the file that each row is on
    dialect: Dialect | None = None  # if the file is text
    source: Source | None = None
    keys: tuple[Any, ...] | None = None  # a frame's own names, of any type, and even if they are 0, 1, …

    def __len__(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def line_numbers(self) -> np.ndarray:
        """Where a format has no lines, the rows count from 0."""
        return np.arange(len(self)) if self.lines is None else self.lines

    def name_of(self, index: int) -> str | None:
        return None if self.names is None else self.names[index]

    def where(self, index: int) -> str:
        return column_name(index, self.name_of(index))

    def can_change(self, index: int, row: int) -> bool:
        """A formula is not missing, even if it shows nothing."""
        if self.source is None or self.source.sheet is None:
            return True
        return (self.line_numbers[row], self.source.positions[index]) not in self.source.sheet.locked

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
