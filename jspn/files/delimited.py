"""Delimited text: splits it into cells, writes it, and changes single cells of it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate, chain, islice
from typing import Any, NamedTuple

from jspn.errors import FormatError
from jspn.files.sheet import Sheet, Verbatim
from jspn.files.source import Dialect, Line
from jspn.storage.contents import PathLike
from jspn.tables.cells import FORMULA, is_blank, is_mark
from jspn.tables.numbers import parse_amount, parse_number
from jspn.tables.texts import text_of

SAMPLE = 200  # the lines that decide the delimiter
QUOTED = r'"(?:[^"]++|"")*+"'


class Split(NamedTuple):
    lines: list[Line]  # those that are not blank
    delimiter: str
    blank_lines: list[Line]  # an empty line has no cells, and one of delimiters has empty cells


def split(path: PathLike, text: str, delimiter: str | None) -> Split:
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's hint
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    limit = csv.field_size_limit(max(min(len(text) + 2, 2**31 - 1), csv.field_size_limit()))
    try:
        delimiter = _delimiter(path, text) if delimiter is None else delimiter.replace("\\t", "\t")
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise FormatError(f"{path}: the delimiter must be one character, not {delimiter!r}")
        found = Split([], delimiter, [])
        for line in _lines(path, text, delimiter):
            (found.lines if _has_cells(line) else found.blank_lines).append(line)
        return found
    finally:
        csv.field_size_limit(limit)


def _lines(path: PathLike, text: str, delimiter: str) -> Iterator[Line]:
    lines = io.StringIO(text.rstrip("\x1a"), newline="").readlines()
    mark = re.escape(delimiter)
    skips_spaces = delimiter == " " or re.search(rf'(?:^|[{mark}\r\n]) +"', text) is not None
    # A quotation that is never closed takes in the blank line that is added, and so spans lines too.
    stream = chain(map(_without_margins, lines) if delimiter == " " else lines, ["\n"])
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=skips_spaces)
    field = rf' *+(?:{QUOTED} *?|(?!")[^{mark}\r\n]*+)'
    well_formed = re.compile(rf"{field}(?:{mark}{field})*\s*")
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and not well_formed.fullmatch("".join(lines[start - 1 : reader.line_num])):
                raise csv.Error("a quotation mark is never closed")
            yield start, [] if len(cells) == 1 and lines[start - 1].isspace() else cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(f"{path}, line {start}: {error}") from None


def _has_cells(line: Line) -> bool:
    return any(map(str.strip, line[1]))


def _without_margins(line: str) -> str:
    return line.strip() + "\n"


def _delimiter(path: PathLike, text: str) -> str:
    """The first that gives most lines the same number of cells. Commas may be decimal marks."""
    best, best_share = ",", 0.5
    for delimiter in "\t;|, ":
        try:
            sample = [cells for _, cells in islice(filter(_has_cells, _lines(path, text[: 2**22], delimiter)), SAMPLE)]
        except FormatError:
            continue
        if not sample:
            break
        width, count = Counter(map(len, reversed(sample))).most_common(1)[0]
        is_numeric = all(parse_number(cell) is not None or is_blank(cell) or is_mark(cell) for cell in sample[-1])
        share = count / len(sample) + 0.01
        if width > 1 and share > best_share + 0.1 * (best_share > 0.5) and (delimiter != " " or is_numeric):
            best, best_share = delimiter, share
    return best


def as_text(sheet: Sheet) -> str:
    dialect = sheet.dialect
    lines = (dialect.delimiter.join(_field(cell, dialect) for cell in row) or '""' for row in sheet.rows)
    return "".join(line + dialect.newline for line in lines)


def _field(cell: Any, dialect: Dialect) -> str:
    """Other delimiters are quoted too, so that a reader is not misled by them."""
    text = cell if isinstance(cell, Verbatim) else text_of(cell, dialect.decimal)
    if isinstance(cell, str | bytes) and not isinstance(cell, Verbatim):
        text = _guarded(text)
    if dialect.delimiter in text or re.search('["\r\n\t;|]', text) or (not text and dialect.delimiter == " "):
        return '"' + text.replace('"', '""') + '"'
    return text


def _guarded(text: str) -> str:
    """The text with a leading quote if a spreadsheet would run it as a formula."""
    if not FORMULA.match(text):
        return text
    is_number = any(parse(text, mark) is not None for parse in (parse_number, parse_amount) for mark in ".,")
    return text if is_number else "'" + text


def patched_text(text: str, dialect: Dialect, changes: Mapping[int, Mapping[int, str]]) -> str:
    """``changes`` has the new cells by line and position. Every other character stays."""
    starts = [0, *accumulate(map(len, io.StringIO(text, newline="")))]
    field = re.compile(rf" *+((?:{QUOTED})?[^{re.escape(dialect.delimiter)}\r\n]*+)")
    parts, copied = [], 0
    for line in sorted(changes):
        at = starts[line - 1]
        for position in range(max(changes[line]) + 1):
            match = field.match(text, at)
            assert match is not None  # it matches the empty text
            if position in changes[line]:
                parts += [text[copied : match.start(1)], _field(changes[line][position].strip(), dialect)]
                copied = match.end()
            at = match.end() + 1
    return "".join([*parts, text[copied:]])
