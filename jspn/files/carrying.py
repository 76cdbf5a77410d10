"""Carries the cells of a file into another format, so that none changes."""

import datetime as dt
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from jspn.files.sheet import Sheet, Verbatim
from jspn.files.source import Dialect, FileTable
from jspn.tables.cells import Column, is_blank, unguarded
from jspn.tables.dates import ISO, parse_date
from jspn.tables.numbers import EXACT_DIGITS, is_code, parse_number
from jspn.tables.table import python_cells

Fills = Mapping[int, Mapping[int, Any]]  # the new cells, by column and row
USUAL_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:[.,]\d+)?(?:[eE][-+]\d+)?", re.A)


def carried(
    table: FileTable, fills: Fills, is_text: bool, numeric: Collection[int], labelled: Collection[int]
) -> Sheet:
    """For a format of text, or else of typed cells.

    The model has said of some columns that they are ``numeric`` or ``labelled``. Any other could be codes.
    """
    source = table.source
    if source.titles:
        warnings.warn(f"the title on line {source.titles[0][0]} is not carried into another format", stacklevel=2)
    order = table.line_numbers.tolist() + [line for line, _ in source.passed_over]
    columns = [cells for _, cells in source.levels]
    for index, column in enumerate(table.columns):
        cells: list[Any] = list(map(Verbatim, column.cells)) if table.dialect else python_cells(column.cells)
        for row, cell in fills.get(index, {}).items():
            cells[row] = cell
        if source.passed_over:
            position = index if source.format == "parquet" else source.positions[index]
            others = [row[position] for _, row in source.passed_over]
            cells += map(Verbatim, others) if table.dialect else others
            cells = [cells[row] for row in sorted(range(len(order)), key=order.__getitem__)]
        if table.dialect and not is_text:
            cells = _texts(cells) if index in labelled else _typed(_texts(cells), column, index in numeric)
        columns.append(cells)

    names: Any = source.header or table.names
    if names and table.dialect:
        names = list(map(Verbatim, names)) if is_text else _texts(list(map(Verbatim, names)))
    if source.levels:
        names = [name for name, _ in source.levels] + list(names or map(str, range(len(table.columns))))
    return Sheet(names, columns, table.dialect or Dialect())


def _texts(cells: list[str]) -> list[str | None]:
    return [None if is_blank(cell) else unguarded(str(cell)) if isinstance(cell, Verbatim) else cell for cell in cells]


def _typed(cells: list[str | None], column: Column, is_numeric: bool) -> list[Any]:
    """Text becomes numbers, truth values or dates only if all of it does, and loses nothing by it."""
    values: dict[str | None, Any] = {}
    for text in set(cells) - {None}:
        assert text is not None
        if column.labels is not None or not column.is_mark(text.strip()):
            values[text] = _value(text.strip(), column.decimal, is_numeric)
            if values[text] is None:
                return cells
    types = {float if type(value) is int else type(value) for value in values.values()}
    tells_apart = is_numeric or len(set(values.values())) == len(values)  # the versions 1.1 and 1.10 differ
    return [values.get(text) for text in cells] if len(types) == 1 and tells_apart else cells


def _value(text: str, decimal: str, is_numeric: bool) -> Any:
    if text in ("True", "False"):
        return text == "True"
    if ISO.fullmatch(text) and (moment := parse_date(text, True)):
        value: dt.date = moment if ":" in text else moment.date()
        return value if str(value) == text else None
    if is_code(text) or not (is_numeric or USUAL_NUMBER.fullmatch(text)):
        return None
    number = parse_number(text, decimal)
    if number is None or not number.is_integer() or re.search(f"[eE{decimal}]", text):
        return number
    return int(number) if abs(number) < 10**EXACT_DIGITS else None
