"""Excel workbooks: reads the cells of a sheet, and writes a new workbook."""

import datetime as dt
import io
import math
import re
import warnings
import zipfile
from decimal import Decimal
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jspn.errors import FormatError, advised
from jspn.files.libraries import check_cells, optional, reading
from jspn.files.package import part_of_type, require_utf8, rewritten
from jspn.files.sheet import Sheet
from jspn.files.sheet_xml import Place, escaped, formula_ranges, formulas_in, merged_ranges, reference, unescaped
from jspn.files.source import Line
from jspn.storage.contents import PathLike, check_unpacked_size
from jspn.tables.cells import is_blank
from jspn.tables.numbers import EXACT_DIGITS
from jspn.tables.readings import Percent
from jspn.tables.texts import text_of

CELL_BYTES = 256  # while the sheet is read
MAX_ROWS, MAX_COLUMNS, MAX_TEXT = 2**20, 2**14, 2**15 - 1
FIRST_DAY = dt.date(1900, 3, 1)  # Excel's calendar is wrong before it


class Padded(str):
    """A whole number as its format shows it, with leading zeros."""


class Page(NamedTuple):
    title: str
    member: str  # its file within the workbook
    epoch: dt.datetime
    locked: frozenset[tuple[int, int]]  # by line and position: formulas, and cells that a merged cell covers
    padded: frozenset[int]  # the positions of the columns that have `Padded` numbers


def read_sheet(path: PathLike, data: bytes, sheet: str | int | None) -> tuple[list[Line], Page]:
    openpyxl = optional("openpyxl")
    with reading(path, "an Excel workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_unpacked_size(path, sum(member.file_size for member in archive.infolist()), len(data))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        require_utf8(path, archive, (page._worksheet_path for page in book.worksheets))
        strings = _shared_strings(archive)
        found = [
            (page, lines)
            for index, page in enumerate(book.worksheets)
            if sheet is None or sheet == page.title or (sheet not in book.sheetnames and str(sheet) == str(index))
            if (lines := _lines(path, page, strings))
        ]
        tables = [(page, lines) for page, lines in found if sum(_width(cells) > 1 for _, cells in lines) > 1]
        if len(found) > 1 and len(tables) == 1:
            found = tables
            warnings.warn(f"{path}: only the sheet {found[0][0].title!r} has a table, so it is read", stacklevel=4)
        if len(found) != 1:
            error = FormatError(f"{path} has the sheets {', '.join(map(repr, book.sheetnames))}")
            raise advised(error, "; choose one that has cells with {sheet}")
        ((page, lines),) = found
        width = max(len(cells) for _, cells in lines)
        check_cells(path, width * len(lines), CELL_BYTES)
        rows = {number: cells + [None] * (width - len(cells)) for number, cells in lines}
        xml = archive.read(page._worksheet_path)
        locked = _formulas(path, xml, rows) | _spread_merged_cells(xml, rows, width)
        locked |= {place for corners in formula_ranges(xml) for place in _places(*corners, rows, width)}
        padded = {at for cells in rows.values() for at, cell in enumerate(cells) if isinstance(cell, Padded)}
        return list(rows.items()), Page(
            page.title, page._worksheet_path, book.epoch, frozenset(locked), frozenset(padded)
        )


def _shared_strings(archive: zipfile.ZipFile) -> list[str]:
    """As they are written. openpyxl undoes one escape itself, after which the others cannot be told from text."""
    if (name := part_of_type(archive, "sharedStrings+xml")) is None:
        return []
    items = ElementTree.fromstring(archive.read(name)).iterfind("{*}si")
    return ["".join(part.text or "" for part in [*item.findall("{*}t"), *item.findall("{*}r/{*}t")]) for item in items]


def _width(cells: list[Any]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def _lines(path: PathLike, page: Any, strings: list[str]) -> list[Line]:
    page._shared_strings = strings
    page.reset_dimensions()  # the declared size is often wrong
    lines, count = [], 0
    for number, row in enumerate(page.iter_rows(), 1):
        check_cells(path, count := count + len(row) + 8, CELL_BYTES)
        cells = list(map(_value, row))
        if not all(map(is_blank, cells)):
            lines.append((number, cells))
    return lines


def _value(cell: Any) -> Any:
    """A number's format may make it a percentage, or a code with leading zeros."""
    value = cell.value
    if isinstance(value, str):
        return unescaped(value)
    if type(value) not in (int, float):
        return value
    # Without literal text, room for a character, filling, colours and conditions; and then the section for its sign.
    sections = re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", cell.number_format).split(";")
    shown = sections[1 if value < 0 and len(sections) > 1 else 0]
    if re.fullmatch("00+", cell.number_format.split(";")[0]) and isinstance(value, int) and value >= 0:
        return Padded(str(value).zfill(len(shown)))
    return Percent(value) if "%" in shown else value


def _formulas(path: PathLike, xml: bytes, rows: dict[int, list[Any]]) -> set[tuple[int, int]]:
    has_result = formulas_in(xml)
    if unknown := [place for place, is_saved in has_result.items() if not is_saved and place[0] in rows]:
        warnings.warn(
            f"{path}, cell {reference(*unknown[0])}: {len(unknown):,} formulas were saved without their results, "
            "and count as missing; to have them, save the workbook from a spreadsheet",
            stacklevel=5,
        )
    return set(has_result)


def _places(first: Place, last: Place, rows: dict[int, list[Any]], width: int) -> set[Place]:
    """Those of a range that lie in the table."""
    lines = [line for line in range(first[0], min(last[0], next(reversed(rows))) + 1) if line in rows]
    return {(line, at) for line in lines for at in range(first[1], min(last[1] + 1, width))}


def _spread_merged_cells(xml: bytes, rows: dict[int, list[Any]], width: int) -> set[Place]:
    """A cell that is merged with those below it stands in each of their rows. Returns the cells that are covered."""
    covered = set()
    for (top, left), last in merged_ranges(xml):
        covered |= (places := _places((top, left), last, rows, width)) - {(top, left)}
        for line in (line for line, at in places if at == left and top in rows):
            rows[line][left] = rows[top][left]
    return covered


def as_workbook(path: PathLike, sheet: Sheet) -> bytes:
    openpyxl, rows = optional("openpyxl"), sheet.rows
    if len(rows) > MAX_ROWS or len(sheet.columns) > MAX_COLUMNS:
        raise FormatError(f"{path}: the table is larger than an Excel sheet; write .csv or .parquet")
    book = openpyxl.Workbook()
    for line, cells in enumerate(rows, 1):
        for position, value in enumerate(cells):
            value = sheet_value(path, line, position, value)
            is_number = isinstance(value, float)  # it goes in as text, since openpyxl would keep only 16 digits
            written = repr(float(value)) if is_number else escaped(value) if isinstance(value, str) else value
            cell = book.active.cell(line, position + 1, written)
            if isinstance(cell.value, str):
                cell.data_type = "n" if is_number else "s"  # never a formula
    book.save(stream := io.BytesIO())
    # XML reads a bare carriage return as a line feed.
    return rewritten(stream.getvalue(), lambda _, xml: xml.replace(b"\r", b"&#13;"))


def sheet_value(path: PathLike, line: int, position: int, value: Any) -> Any:
    """The value if Excel holds it exactly, and otherwise its text."""
    if isinstance(value, Decimal) and Decimal(repr(float(value))) == value:
        return float(value)
    if value is None or _fits(value):
        return value
    text = text_of(value)
    if len(escaped(text)) > MAX_TEXT or re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", text):
        where = f"{path}, cell {reference(line, position)}"
        raise FormatError(f"{where}: Excel cannot hold {text[:40]!r}; write .csv or .parquet")
    return text or None


def _fits(value: Any) -> bool:
    if isinstance(value, int | float):
        return abs(value) < 10**EXACT_DIGITS if isinstance(value, int) else math.isfinite(value)
    if not isinstance(value, dt.date | dt.time | dt.timedelta) or getattr(value, "tzinfo", None):
        return False
    below_a_second = getattr(value, "microsecond", 0) + getattr(value, "microseconds", 0)
    if below_a_second % 1000 or getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0):
        return False
    if isinstance(value, dt.timedelta):
        return value.days >= 0
    return isinstance(value, dt.time) or value.toordinal() >= FIRST_DAY.toordinal()
