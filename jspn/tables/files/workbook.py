"""Excel workbooks: reads the cells of a sheet, and writes a new workbook."""

import datetime as dt
import io
import math
import re
import warnings
import zipfile
from decimal import Decimal
from typing import Any, NamedTuple

from jspn.errors import FormatError
from jspn.tables.cells import is_blank
from jspn.tables.files.contents import PathLike, check_unpacked_size
from jspn.tables.files.libraries import check_cells, optional, reading
from jspn.tables.files.sheet import Sheet, text_of
from jspn.tables.files.sheet_xml import formulas_in, merged_ranges, reference, rewritten
from jspn.tables.numbers import EXACT_DIGITS
from jspn.tables.readings import Percent
from jspn.tables.table import Line

CELL_BYTES = 256  # while the sheet is read
MAX_ROWS, MAX_COLUMNS, MAX_TEXT = 2**20, 2**14, 2**15 - 1
FIRST_DAY = dt.date(1900, 3, 1)  # Excel's calendar is wrong before it


class Page(NamedTuple):
    member: str  # its file within the workbook
    epoch: dt.datetime
    locked: frozenset[tuple[int, int]]  # by line and position: formulas, and cells that a merged cell covers


def read_sheet(path: PathLike, data: bytes, sheet: str | int | None) -> tuple[list[Line], Page]:
    openpyxl = optional("openpyxl")
    with reading(path, "an Excel workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_unpacked_size(path, sum(member.file_size for member in archive.infolist()), len(data))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        found = [
            (page, lines)
            for index, page in enumerate(book.worksheets)
            if sheet is None or sheet == page.title or (sheet not in book.sheetnames and str(sheet) == str(index))
            if (lines := _lines(path, page))
        ]
        tables = [(page, lines) for page, lines in found if sum(_width(cells) > 1 for _, cells in lines) > 1]
        if len(found) > 1 and len(tables) == 1:
            found = tables
            warnings.warn(f"{path}: only the sheet {found[0][0].title!r} has a table, so it is read", stacklevel=4)
        if len(found) != 1:
            raise FormatError(
                f"{path} has the sheets {', '.join(map(repr, book.sheetnames))}; "
                "choose one that has cells with the sheet option"
            )
        ((page, lines),) = found
        width = max(len(cells) for _, cells in lines)
        check_cells(path, width * len(lines), CELL_BYTES)
        rows = {number: cells + [None] * (width - len(cells)) for number, cells in lines}
        xml = archive.read(page._worksheet_path)
        locked = _formulas(path, xml, rows) | _spread_merged_cells(xml, rows, width)
        return list(rows.items()), Page(page._worksheet_path, book.epoch, frozenset(locked))


def _width(cells: list[Any]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def _lines(path: PathLike, page: Any) -> list[Line]:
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
        return value.replace("_x000D_", "\r")
    if type(value) not in (int, float):
        return value
    shown = cell.number_format
    if re.fullmatch("00+", shown) and isinstance(value, int) and value >= 0:
        return str(value).zfill(len(shown))
    return Percent(value) if "%" in re.sub(r'"[^"]*"|\\.', "", shown) else value


def _formulas(path: PathLike, xml: bytes, rows: dict[int, list[Any]]) -> set[tuple[int, int]]:
    has_result = formulas_in(xml)
    if unknown := [place for place, is_saved in has_result.items() if not is_saved and place[0] in rows]:
        warnings.warn(
            f"{path}, cell {reference(*unknown[0])}: {len(unknown):,} formulas were saved without their results, "
            "and count as missing; to have them, save the workbook from a spreadsheet",
            stacklevel=5,
        )
    return set(has_result)


def _spread_merged_cells(xml: bytes, rows: dict[int, list[Any]], width: int) -> set[tuple[int, int]]:
    """A cell that is merged with those below it stands in each of their rows. Returns the cells that are covered."""
    covered = set()
    for (top, left), (bottom, right) in merged_ranges(xml):
        lines = [line for line in range(top, min(bottom, max(rows)) + 1) if line in rows]
        covered |= {(line, at) for line in lines for at in range(left, min(right + 1, width))} - {(top, left)}
        for line in lines if top in rows and left < width else ():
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
            cell = book.active.cell(line, position + 1, repr(float(value)) if is_number else value)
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
    if len(text) > MAX_TEXT or re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", text):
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
