"""Changes single cells of a workbook. Its other cells, sheets, formulas, charts and macros stay byte for byte."""

import datetime as dt
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any
from xml.sax.saxutils import escape

from jspn.tables.files.contents import PathLike
from jspn.tables.files.libraries import optional
from jspn.tables.files.sheet import text_of
from jspn.tables.files.sheet_xml import FORMULA, Row, attribute, reference, rewritten, rows_in
from jspn.tables.files.workbook import Page, sheet_value

Changes = Mapping[int, Mapping[int, Any]]  # the new cells, by line and position


def patched_workbook(path: PathLike, workbook: bytes, page: Page, changes: Changes) -> bytes:
    has_formulas = []

    def change_cells(name: str, xml: bytes) -> bytes:
        has_formulas.append(name.startswith("xl/worksheets/") and FORMULA.search(xml) is not None)
        return _patched_sheet(path, xml, page, changes) if name == page.member else xml

    def ask_to_recalculate(name: str, xml: bytes) -> bytes:
        """The saved results of formulas may have rested on the missing cells."""
        if name != "xl/workbook.xml" or b"fullCalcOnLoad" in xml:
            return xml
        return re.sub(rb"<(?:\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', xml)

    workbook = rewritten(workbook, change_cells)
    if not changes or not any(has_formulas):
        return workbook
    warnings.warn(f"{path}: formulas keep their old results until a spreadsheet recalculates them", stacklevel=2)
    return rewritten(workbook, ask_to_recalculate)


def _patched_sheet(path: PathLike, xml: bytes, page: Page, changes: Changes) -> bytes:
    rows = list(rows_in(xml))
    styles = _usual_styles(rows)
    parts, copied = [], 0
    for row in rows:
        if row.line not in changes:
            continue
        old, prefix = row.cells(), row.match["prefix"].decode()
        cells = {position: _with_place(cell, row.line, position) for position, cell in old.items()}
        for position, value in changes[row.line].items():
            value = sheet_value(path, row.line, position, value)
            style = attribute(old[position], "s") if position in old else None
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
        kind, text = "inlineStr", escape(value or "", {"\r": "&#13;"})
        content = f'<{prefix}is><{prefix}t xml:space="preserve">{text}</{prefix}t></{prefix}is>'
    styled = f' s="{style}"' if style else ""
    return f'<{prefix}c r="{place}"{styled} t="{kind}">{content}</{prefix}c>'.encode()
