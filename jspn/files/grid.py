"""Finds the table among the lines of a text file or a sheet."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jspn.columns.totals import total_rows
from jspn.errors import FormatError, advised
from jspn.files.header import find_header
from jspn.files.options import Options
from jspn.files.other_rows import footnotes, further_headers, warn_passed_over
from jspn.files.source import Dialect, FileTable, Line, Source
from jspn.graph.size import require_memory
from jspn.storage.contents import PathLike
from jspn.tables.cells import Column, clean, is_blank, unguarded
from jspn.tables.column import column_of
from jspn.tables.numbers import parse_amount, parse_number
from jspn.tables.texts import text_of

DECIMAL_SAMPLE = 2000  # the distinct cells of a column that decide its decimal mark


def grid_table(
    path: PathLike, lines: list[Line], options: Options, source: Source, dialect: Dialect | None
) -> FileTable:
    if not lines:
        raise FormatError(f"{path}, line 1: the table is empty")
    titles, has_header = find_header(path, lines, options)
    first, header = lines[titles]
    below = lines[titles + has_header :]
    require_memory(f"{path}, a table of {len(below):,} × {len(header):,} cells,", 16 * len(below) * len(header))
    reasons = footnotes(below, len(header), options.expected)
    for _, cells in below[len(below) - len(reasons) :]:
        cells += [""] * (len(header) - len(cells))
    _check_widths(path, lines[titles:])
    if options.header is None and titles and not has_header and len(header) == 2 and dialect == _commas(dialect):
        raise FormatError(
            f"{path}, line {first}: this is two columns, or one with decimal commas; set the delimiter or header option"
        )
    reasons |= further_headers(header, below, options.missing) if has_header else {}
    body = [line for line in below if line[0] not in reasons]
    if not body:
        raise FormatError(f"{path}, line {first}: the table has a header but no rows")

    names = [unguarded(text_of(clean(cell))) for cell in header] if has_header else [""] * len(header)
    names[0] = names[0] if _is_expected(names[0], options) else names[0].removeprefix("# ").strip()
    # A column with no name and no cells is a margin, or a delimiter at the end of each line.
    kept = tuple(
        index
        for index, name in enumerate(names)
        if name or (not has_header and 0 < index < len(names) - 1) or any(not is_blank(row[index]) for _, row in below)
    )
    columns = _columns(path, body, kept, options, dialect)
    if totals := total_rows(columns):
        reasons |= {body[row][0]: "sums up other rows" for row in totals}
        body = [line for line in body if line[0] not in reasons]
        columns = _columns(path, body, kept, options, dialect)
    passed_over = tuple(line for line in below if line[0] in reasons)
    for number, cells in lines[:titles]:
        if sum(not is_blank(cell) for cell in cells) > 1 and len(cells) == len(header):
            warn_passed_over(f"{path}, line {number}", cells, "stands above the header")
    for number, cells in passed_over:
        warn_passed_over(f"{path}, line {number}", cells, reasons[number])

    above = [header[index] for index in kept] if has_header else None
    decimals = [column.decimal for column in columns]
    return FileTable(
        tuple(names[index] or f"column {index}" for index in kept) if has_header else None,
        columns,
        lines=np.array([number for number, _ in body]),
        dialect=dialect and dialect._replace(decimal=max(".,", key=decimals.count)),
        source=source._replace(
            positions=kept, header=above, titles=tuple(lines[:titles]), passed_over=passed_over, first_line=first
        ),
    )


def _commas(dialect: Dialect | None) -> Dialect:
    return (dialect or Dialect())._replace(delimiter=",")


def _is_expected(name: str, options: Options) -> bool:
    return any(variable.name == name for variable in options.expected)


def _check_widths(path: PathLike, lines: list[Line]) -> None:
    """Empty cells beyond the first line's last are cut off."""
    first, width = lines[0][0], len(lines[0][1])
    for number, cells in lines:
        if len(cells) != width:
            if len(cells) < width or not all(map(is_blank, cells[width:])):
                error = FormatError(f"{path}, line {number}: {len(cells)} cells, but line {first} has {width}")
                raise advised(error, "; is it truncated, or does it need {delimiter}?")
            del cells[width:]


def _columns(
    path: PathLike, body: list[Line], kept: Sequence[int], options: Options, dialect: Dialect | None
) -> tuple[Column, ...]:
    grid = list(zip(*(cells for _, cells in body), strict=True))
    decimals = [options.decimal] * len(grid) if options.decimal else _decimal_marks(path, grid, body, dialect)
    origin = "text" if dialect else "sheet"
    return tuple(column_of(grid[index], origin, options.missing, decimals[index], options.dayfirst) for index in kept)


def _decimal_marks(path: PathLike, grid: list[tuple[Any, ...]], body: list[Line], dialect: Dialect | None) -> list[str]:
    """Each column's mark: by its own cells, or else by those of the other columns."""
    evidence, doubtful = [], None
    for cells in grid:
        texts = list(dict.fromkeys(cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)))
        possible = {text: _possible_marks(text.strip()) for text in texts[:DECIMAL_SAMPLE]}
        if sum(map(bool, possible.values())) < len(possible) / 2:  # labels, of which some look like numbers
            possible = {}
        evidence.append({marks for marks in possible.values() if len(marks) == 1})
        for text, marks in possible.items():
            if len(marks) == 2 and ("," in text or (dialect and dialect.delimiter == ";")):
                doubtful = doubtful or (body[cells.index(text)][0], text)
    seen = set().union(*evidence)
    if doubtful and len(seen) != 1:
        error = FormatError(f"{path}, line {doubtful[0]}: {doubtful[1].strip()!r} could be a fraction or thousands")
        raise advised(error, "; give the mark with {decimal}")
    usual = "," if seen == {","} else "."
    return [min(marks) if len(marks) == 1 else usual for marks in evidence]


def _possible_marks(text: str) -> str:
    if re.fullmatch(r"[-(]?[$£¥₹]\d{1,3},\d{3}\)?", text):  # these currencies are not written with a decimal comma
        return "."
    return "".join(mark for mark in ".," if parse_number(text, mark) is not None or parse_amount(text, mark))
