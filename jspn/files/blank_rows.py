"""Rows with no cell at all. They are usually passed over, but where each row gets an answer they keep their place."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jspn.files.source import FileTable, Line
from jspn.tables.cells import is_blank
from jspn.tables.table import python_cells


def with_blank_rows(table: FileTable, blank_lines: Sequence[Line]) -> FileTable:
    """The table with a row of missing cells for each of the blank lines of its file that stands for a row."""
    numbers = _lines_of_rows(table, blank_lines)
    places = np.searchsorted(table.line_numbers, numbers)
    columns = tuple(
        column._replace(
            values=np.insert(column.values, places, np.nan),
            cells=np.insert(np.asarray(column.cells, object), places, ""),
        )
        for column in table.columns
    )
    return replace(table, columns=columns, lines=np.insert(table.line_numbers, places, numbers))


def is_blank_row(table: FileTable) -> np.ndarray:
    """Whether each row has no cell at all."""
    return np.all([list(map(is_blank, python_cells(column.cells))) for column in table.columns], axis=0)


def rows_between(lines: Sequence[Line]) -> list[Line]:
    """The blank rows of a sheet, which are those that its other rows skip."""
    return [(number, [None]) for (earlier, _), (later, _) in pairwise(lines) for number in range(earlier + 1, later)]


def _lines_of_rows(table: FileTable, blank_lines: Sequence[Line]) -> list[int]:
    """Delimiters or a quoted empty cell make a row. An empty line is one only in a single column, above other rows."""
    last = table.line_numbers[-1]
    start = table.source.first_line if table.names or table.source.titles else 0
    has_notes_below = any(number > last for number, _ in table.source.passed_over)
    end = last if has_notes_below else np.inf  # blank rows that set notes or totals apart are no rows
    rows = [number for number, cells in blank_lines if cells and start < number < end]
    if len(table.columns) == 1 and not _is_double_spaced(table):
        rows += [number for number, cells in blank_lines if not cells and table.source.first_line < number < last]
    return sorted(rows)


def _is_double_spaced(table: FileTable) -> bool:
    """Python's csv module saves an empty line after every row on Windows, unless it is told not to."""
    numbers = sorted({table.source.first_line, *table.line_numbers.tolist()})
    return len(numbers) > 2 and all(later - earlier == 2 for earlier, later in pairwise(numbers))
