"""Finds the header of a grid, below any titles."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from jspn.errors import FormatError, advised
from jspn.files.options import Options
from jspn.files.source import Line
from jspn.storage.contents import PathLike
from jspn.tables.cells import clean, is_blank, is_mark, loosely
from jspn.tables.matching import Finder
from jspn.tables.readings import TRUTHS, sort_of
from jspn.variables.variable import Variable

SAMPLE, MAX_TITLE_LINES = 200, 20
HEADER_SAMPLE = 5000  # the rows that show whether the cells under the first are numbers


def find_header(path: PathLike, lines: list[Line], options: Options) -> tuple[int, bool]:
    """How many lines are titles, and whether the next has the names."""
    if options.header is not False and (names := {loosely(each.name) for each in options.expected if each.name}):
        for index, (_, cells) in enumerate(lines[:MAX_TITLE_LINES]):
            if names <= set(map(loosely, cells)) and len(cells) >= len(lines[-1][1]) - 1:
                return index, True
    width = Counter(len(cells) for _, cells in reversed(lines[:SAMPLE])).most_common(1)[0][0]
    if options.header is None and _is_row_of(options.expected, lines[0][1]):
        return 0, False
    titles = 0
    while titles < min(len(lines) - 1, MAX_TITLE_LINES) and width > 1 and _is_title(lines, titles, width, options):
        titles += 1
    if options.header is not False and _names_groups(lines[titles:]):
        return titles + 1, True
    return titles, _has_header(path, lines[titles:], options.missing) if options.header is None else options.header


def is_value(cell: Any) -> bool:
    """Whether a cleaned cell is a number, an amount, a date or a truth value, as no name is."""
    if not isinstance(cell, str):
        return True
    return cell.casefold() in TRUTHS or any(sort_of(cell, mark, is_number=True) for mark in ".,")


def filled_cells(cells: Sequence[Any]) -> list[Any]:
    return [clean(cell) for cell in cells if not is_blank(cell)]


def _is_row_of(variables: Sequence[Variable], cells: list[Any]) -> bool:
    """Whether the cells are labels of variables that have no names to look for."""
    if len(cells) != len(variables) or any(each.name or not each.labels for each in variables):
        return False
    return all(Finder(variable.labels or ())(cell) for variable, cell in zip(variables, cells, strict=True))


def _is_title(lines: list[Line], index: int, width: int, options: Options) -> bool:
    cells = lines[index][1]
    filled = [cell for cell in filled_cells(cells) if not is_mark(cell)]
    if not filled or is_value(filled[0]):
        return False
    if (len(cells) != width and len(filled) < width - 1) or len(cells) == 1:
        return True
    # One cell of text among empty ones is a row with missing cells, unless a header of text follows.
    following = (filled_cells(later) for _, later in lines[index + 1 : index + MAX_TITLE_LINES])
    names = next((cells for cells in following if len(cells) > 1), [])
    return (
        len(filled_cells(cells)) == 1
        and options.header is not False
        and len(names) > 1
        and not any(map(is_value, names))
        and (width > 2 or not is_blank(cells[0]))
    )


def _names_groups(lines: list[Line]) -> bool:
    """Whether the first line has a few names, each for several columns, and the second has one for each."""
    if len(lines) < 4:
        return False
    groups, names, rows = (
        filled_cells(lines[0][1]),
        filled_cells(lines[1][1]),
        [filled_cells(cells) for _, cells in lines[2:SAMPLE]],
    )
    if not len(groups) <= 2 / 3 * len(names) or len(set(names)) < max(map(len, rows)) or any(map(is_value, names)):
        return False
    return not any(map(is_value, groups)) and all(any(map(is_value, row)) and not {*row} & {*names} for row in rows[:5])


def _has_header(path: PathLike, lines: list[Line], missing: Sequence[str] | None) -> bool:
    def is_observed(cell: Any) -> bool:
        return not is_blank(cell) and not is_mark(cell, missing)

    first = [clean(cell) for cell in lines[0][1]]
    body = [cells for _, cells in lines[1:] if len(cells) >= len(first)]
    others = [cells for cells in body if cells != lines[0][1]]
    if len(first) > 1 and len(others) >= 0.95 * len(body):  # files that were joined repeat their header
        body = others
    text_over_values = repeats = new_labels = values = 0
    for index, cell in enumerate(first):
        if not is_observed(cell):
            continue
        if is_value(cell):
            values += 1
            continue
        below = Counter(filter(is_observed, (clean(cells[index]) for cells in others[:HEADER_SAMPLE])))
        if sum(count for later, count in below.items() if is_value(later)) >= 0.9 * below.total() > 0 and (
            cell not in below and len(others) >= 0.7 * len(body)
        ):
            text_over_values += 1
        elif cell in map(clean, {cells[index] for cells in body}):
            repeats += 1
        elif len(below) < below.total() / 4:
            new_labels += 1
    if (text_over_values and text_over_values + new_labels >= min(values, 2)) or not (values or repeats):
        return True
    if _is_above_an_index(first, others):
        return True
    counts_up = len(first) > 2 and [str(cell) for cell in first] == [str(index) for index in range(len(first))]
    if counts_up and body and all("." in str(cell) or is_blank(cell) for cells in body[:SAMPLE] for cell in cells):
        return True  # as pandas saves a frame of floats that has no names
    if counts_up or _are_years(first[1:]) or text_over_values or new_labels > repeats:
        error = FormatError(f"{path}, line {lines[0][0]}: this line could be the header or a row")
        raise advised(error, "; say which with {header}")
    return False


def _is_above_an_index(first: list[Any], body: list[list[Any]]) -> bool:
    """An empty corner, above labels or numbers of the rows, and beside names that may be numbers."""
    index = [str(clean(cells[0])) for cells in body if not is_blank(cells[0])]
    if not is_blank(first[0]) or not len(set(index)) == len(body) > 1 or len(set(filled_cells(first))) < len(first) - 1:
        return False
    numbers_the_rows = any(index == [str(start + row) for row in range(len(index))] for start in (0, 1))
    return numbers_the_rows or not any(map(is_value, index))


def _are_years(cells: list[Any]) -> bool:
    years = [int(str(cell)) for cell in cells if re.fullmatch(r"(?:19|20)\d\d", str(cell))]
    return len(years) == len(cells) > 1 and len({late - early for early, late in pairwise(years)} - {0}) == 1
