"""Splits delimited text into cells, and finds the header and the decimal mark of a grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from jspn.errors import FormatError
from jspn.tables.cells import Dialect, clean, column_of, loosely, parse_number
from jspn.tables.files import PathLike
from jspn.tables.table import Table

Line = tuple[int, list[Any]]  # a line's number, and its cells
SAMPLE = 200  # the lines that decide the delimiter
MAX_TITLE_LINES = 20


def split(path: PathLike, text: str, delimiter: str | None) -> tuple[list[Line], str]:
    """The lines that are not blank, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's hint
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = _delimiter(path, text) if delimiter is None else delimiter.replace("\\t", "\t")
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise FormatError(f"{path}: the delimiter must be one character, not {delimiter!r}")
    return list(_lines(path, text, delimiter)), delimiter


def _lines(path: PathLike, text: str, delimiter: str) -> Iterator[Line]:
    stream = io.StringIO(text.rstrip("\x1a"), newline="")
    reader = csv.reader(
        map(str.strip, stream) if delimiter == " " else stream, delimiter=delimiter, skipinitialspace=True
    )
    start = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                if reader.line_num > start and text.count('"') % 2:
                    raise csv.Error("a quotation mark is never closed")
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(f"{path}, line {start}: {error}") from None


def _delimiter(path: PathLike, text: str) -> str:
    """The first that gives most lines the same number of cells. Commas may be decimal marks."""
    best, best_share = ",", 0.5
    for delimiter in "\t;|, ":
        try:
            sample = [cells for _, cells in islice(_lines(path, text[: 2**22], delimiter), SAMPLE)]
        except FormatError:
            continue
        if not sample:
            break
        width, count = Counter(map(len, reversed(sample))).most_common(1)[0]
        is_numeric = all(parse_number(cell) is not None or clean(cell, None) is None for cell in sample[-1])
        share = count / len(sample) + 0.01
        if width > 1 and share > best_share + 0.1 * (best_share > 0.5) and (delimiter != " " or is_numeric):
            best, best_share = delimiter, share
    return best


def grid_table(
    path: PathLike,
    lines: list[Line],
    header: bool | None,
    decimal: str | None,
    missing: Sequence[str] | None,
    dialect: Dialect | None,
) -> Table:
    """Finds the table among the lines of a text file or a sheet."""
    if not lines:
        raise FormatError(f"{path}, line 1: the table is empty")
    width = Counter(len(cells) for _, cells in reversed(lines[:SAMPLE])).most_common(1)[0][0]
    titles = 0
    while titles < min(len(lines) - 1, MAX_TITLE_LINES) and width > 1 and _is_title(lines, titles, width, header):
        titles += 1
    lines = lines[titles:]
    width = len(lines[0][1])
    for number, cells in lines:
        if len(cells) != width:
            if len(cells) < width or any(clean(cell, ()) is not None for cell in cells[width:]):
                raise FormatError(
                    f"{path}, line {number}: {len(cells)} cells, but line {lines[0][0]} has {width}; "
                    "is it truncated, or does it need the delimiter option?"
                )
            del cells[width:]
    has_header = _has_header(path, lines, missing) if header is None else header
    if header is None and titles and not has_header and width == 2 and dialect and dialect.delimiter == ",":
        raise FormatError(
            f"{path}, line {lines[0][0]}: this is two columns, or one with decimal commas; "
            "set the delimiter or header option"
        )
    body = lines[has_header:]
    if not body:
        raise FormatError(f"{path}, line {lines[0][0]}: the table has a header but no rows")
    grid = list(zip(*(cells for _, cells in body), strict=True))
    names = [str(clean(cell, ()) or "") for cell in lines[0][1]] if has_header else [""] * width
    names[0] = names[0].removeprefix("# ").strip()
    # A column with no name and no cells is a margin, or a delimiter at the end of each line.
    kept = [
        i
        for i in range(width)
        if names[i] or (not has_header and 0 < i < width - 1) or any(clean(cell, ()) is not None for cell in grid[i])
    ]
    marks = _decimal_marks(path, grid, body, dialect) if decimal is None else [decimal] * width
    return Table(
        tuple(names[i] or f"column {i}" for i in kept) if has_header else None,
        tuple(column_of(grid[i], missing, marks[i]) for i in kept),
        np.array([number for number, _ in body]),
        dialect and dialect._replace(decimal=max(".,", key=marks.count)),
    )


def _is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or isinstance(loosely(cell), float) or parse_number(cell, ",") is not None


def _is_title(lines: list[Line], index: int, width: int, header: bool | None) -> bool:
    cells = lines[index][1]
    filled = [cell for cell in (clean(cell, None) for cell in cells) if cell is not None]
    if not filled or any(map(_is_number, filled[:1])):
        return False
    if (len(cells) != width and len(filled) < width - 1) or len(cells) == 1:
        return True
    # One cell of text among empty ones is a row with gaps, unless a header of text follows.
    following = (
        [cell for cell in (clean(c, ()) for c in later) if cell is not None]
        for _, later in lines[index + 1 : index + MAX_TITLE_LINES]
    )
    names = next((cells for cells in following if len(cells) > 1), [])
    is_alone = sum(clean(cell, ()) is not None for cell in cells) == 1
    return (
        is_alone
        and header is not False
        and len(names) > 1
        and not any(map(_is_number, names))
        and (width > 2 or clean(cells[0], ()) is not None)
    )


def _has_header(path: PathLike, lines: list[Line], missing: Sequence[str] | None) -> bool:
    first = [clean(cell, missing) for cell in lines[0][1]]
    text_over_numbers = repeats = new_labels = numbers = 0
    for index, cell in enumerate(first):
        if cell is None:
            continue
        if _is_number(cell):
            numbers += 1
            continue
        below = Counter(clean(later, missing) for later in (cells[index] for _, cells in lines[1:]))
        del below[None]
        if cell in below:
            repeats += 1
        elif sum(count for later, count in below.items() if _is_number(later)) >= 0.9 * below.total() > 0:
            text_over_numbers += 1
        elif len(below) < below.total() / 4:
            new_labels += 1
    if text_over_numbers and text_over_numbers + new_labels >= min(numbers, 2):
        return True
    if not numbers and not repeats:
        return True
    counts_up = len(first) > 2 and [str(cell) for cell in first] == [str(index) for index in range(len(first))]
    if counts_up or text_over_numbers or new_labels > repeats:
        raise FormatError(
            f"{path}, line {lines[0][0]}: this line could be the header or a row; say which with the header option"
        )
    return False


def _decimal_marks(path: PathLike, grid: list[tuple[Any, ...]], body: list[Line], dialect: Dialect | None) -> list[str]:
    """Each column's mark: by its own cells, or else by those of the other columns."""
    evidence, doubtful = [], None
    for cells in grid:
        marks = set()
        for cell in {cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)}:
            possible = [mark for mark in ".," if parse_number(cell.strip(), mark) is not None]
            if len(possible) == 2 and ("," in cell or (dialect and dialect.delimiter == ";")):
                doubtful = doubtful or (cells, cell)
            marks.update(possible if len(possible) == 1 else [])
            if len(marks) == 1 and len(cells) > 10_000:
                break
        evidence.append(marks)
    seen = set().union(*evidence)
    if doubtful and len(seen) != 1:
        line = body[doubtful[0].index(doubtful[1])][0]
        raise FormatError(
            f"{path}, line {line}: {doubtful[1].strip()!r} could be a fraction or thousands; "
            "give the mark with the decimal option"
        )
    usual = "," if seen == {","} else "."
    return [min(marks) if len(marks) == 1 else usual for marks in evidence]
