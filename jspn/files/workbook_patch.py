"""Changes single cells of a workbook. Its other cells, sheets, formulas, charts and macros stay byte for byte."""

import datetime as dt
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any
from xml.sax.saxutils import escape

from jspn.files.libraries import optional
from jspn.files.package import asking_to_recalculate, rewritten
from jspn.files.sheet_xml import FORMULA, Row, attribute, escaped, reference, rows_in
from jspn.files.workbook import Page, sheet_value
from jspn.storage.contents import PathLike
from jspn.tables.numbers import EXACT_DIGITS
from jspn.tables.texts import text_of

Changes = Mapping[int, Mapping[int, Any]]  # the new cells, by line and position


def patched_workbook(path: PathLike, workbook: bytes, page: Page, changes: Changes) -> bytes:
    has_formulas = []

    def change_cells(name: str, xml: bytes) -> bytes:
        has_formulas.append(name.endswith(".xml") and b"sheetData" in xml and FORMULA.search(xml))
        return _patched_sheet(path, xml, page, changes) if name == page.member and changes else xml

    workbook = rewritten(workbook, change_cells)
    if not changes or not any(has_formulas):
        return workbook
    warnings.warn(f"{path}: formulas keep their old results until a spreadsheet recalculates them", stacklevel=2)
    return asking_to_recalculate(workbook)


def _patched_sheet(path: PathLike, xml: bytes, page: Page, changes: Changes) -> bytes:
    rows = list(rows_in(xml))
    styles, numeric = _usual_styles(rows), _columns_of_numbers(rows)
    parts, copied = [], 0
    for row in rows:
        if row.line not in changes:
            continue
        old, prefix = row.cells(), row.match["prefix"].decode()
        cells = {position: _with_place(cell, row.line, position) for position, cell in old.items()}
        for position, value in changes[row.line].items():
            value = sheet_value(path, row.line, position, value)
            style = attribute(old[position], "s") if position in old else None
            if position in numeric and (number := _as_number(value, position in page.padded)) is not None:
                value, style = number, styles.get(position)  # a label, which this sheet has as a number
            if isinstance(value, dt.date | dt.time | dt.timedelta):  # only its style makes a number a date
                style = styles.get(position)
                value = optional("openpyxl.utils.datetime").to_excel(value, page.epoch) if style else text_of(value)
            cells[position] = _cell(prefix, reference(row.line, position), style or styles.get(position), value)
        parts += [xml[copied : row.match.start("content")], *(cells[position] for position in sorted(cells))]
        copied = row.match.start("content") + max(cell.end() for cell in old.values())
    return b"".join([*parts, xml[copied:]])


def _usual_styles(rows: list[Row]) -> dict[int, str | None]:
    """Of the numbers in each column."""
    styles: dict[int, Counter[str | None]] = defaultdict(Counter)
    for row in rows:
        for position, cell in row.cells().items():
            if cell["content"] and attribute(cell, "t") in (None, "n", "d"):
                styles[position][attribute(cell, "s")] += 1
    return {position: counts.most_common(1)[0][0] for position, counts in styles.items()}


def _columns_of_numbers(rows: list[Row]) -> set[int]:
    """Those that have no more texts than numbers, as with a header above one number."""
    excess = Counter[int]()
    for row in rows:
        for position, cell in row.cells().items():
            if cell["content"] and attribute(cell, "t") != "e":
                excess[position] += 1 if attribute(cell, "t") in (None, "n") else -1
    return {position for position, count in excess.items() if count >= 0}


def _as_number(value: Any, is_padded: bool) -> int | float | None:
    """Of a text that a cell with the number would show."""
    if not isinstance(value, str) or len(value) > EXACT_DIGITS:
        return None
    if re.fullmatch(r"\d+" if is_padded else r"0|-?[1-9]\d*", value, re.A):
        return int(value)
    return float(value) if re.fullmatch(r"-?(0|[1-9]\d*)\.\d*[1-9]", value, re.A) else None


def _with_place(cell: re.Match[bytes], line: int, position: int) -> bytes:
    if attribute(cell, "r"):
        return cell[0]
    after_name = len(cell["prefix"]) + len("<c")
    return cell[0][:after_name] + f' r="{reference(line, position)}"'.encode() + cell[0][after_name:]


def _cell(prefix: str, place: str, style: str | None, value: Any) -> bytes:
    if isinstance(value, int | float):
        kind = "b" if isinstance(value, bool) else "n"
        content = f"<{prefix}v>{+value!r}</{prefix}v>"
    else:
        kind, text = "inlineStr", escape(escaped(value or ""), {"\r": "&#13;"})
        content = f'<{prefix}is><{prefix}t xml:space="preserve">{text}</{prefix}t></{prefix}is>'
    styled = f' s="{style}"' if style else ""
    element = f'<{prefix}c r="{place}"{styled} t="{kind}">{content}</{prefix}c>'
    return element.encode("ascii", "xmlcharrefreplace")  # which is right whatever code page the sheet declares
