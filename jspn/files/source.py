"""A table together with all that its file has besides, which the command line needs to write the file again."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jspn.storage.text_encoding import Encoding
from jspn.tables.table import Table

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


class Dialect(NamedTuple):
    """How a file of delimited text is written."""

    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FileTable(Table):
    """A table that knows its place in the file that it was read from."""

    source: Source
    lines: np.ndarray | None = None  # the line of the file that each row is on
    dialect: Dialect | None = None  # if the file is text

    @property
    def line_numbers(self) -> np.ndarray:
        """The line of each row. Where a format has no lines, the rows count from 0."""
        return np.arange(len(self)) if self.lines is None else self.lines

    def can_change(self, index: int, row: int) -> bool:
        """Whether a cell may be filled. A formula is not missing, even if it shows nothing."""
        if self.source.sheet is None:
            return True
        return (self.line_numbers[row], self.source.positions[index]) not in self.source.sheet.locked
