"""Writes cells as delimited text, Excel, Parquet or ``.npy``."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jspn.errors import FormatError
from jspn.tables.cells import FORMULA_STARTS, Dialect, clean, column_of, parse_number
from jspn.tables.files import PathLike, replacing
from jspn.tables.read_table import optional


class Verbatim(str):
    """A cell as it stood in a text file, which goes back into one unchanged."""


class Sheet(NamedTuple):
    names: Sequence[str] | None
    columns: list[list[Any]]  # numbers, text, or None
    dialect: Dialect = Dialect()


def as_text(sheet: Sheet) -> str:
    def text(cell: Any) -> str:
        if isinstance(cell, Verbatim):
            return cell
        if isinstance(cell, str):  # a spreadsheet would run it as a formula
            return (
                "'" + cell if cell.startswith(FORMULA_STARTS) and len(cell) > 1 and parse_number(cell) is None else cell
            )
        if isinstance(cell, float):
            return "" if np.isnan(cell) else repr(float(cell)).removesuffix(".0").replace(".", sheet.dialect.decimal)
        return "" if cell is None else str(cell)

    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=sheet.dialect.delimiter, lineterminator=sheet.dialect.newline)
    writer.writerows([] if sheet.names is None else [map(text, sheet.names)])
    writer.writerows(zip(*(map(text, column) for column in sheet.columns), strict=True))
    return stream.getvalue()


def write_table(path: PathLike, sheet: Sheet) -> None:
    """The ending chooses the format. Text keeps the dialect of the table that it came from."""
    ending = Path(Path(path).name.lower().removesuffix(".gz")).suffix
    with replacing(path) as stream:
        if ending == ".xlsx":
            stream.write(_workbook(path, sheet))
        elif ending in (".parquet", ".npy"):
            columns = [column_of(cells, None, sheet.dialect.decimal) for cells in sheet.columns]
            if ending == ".parquet":
                names = sheet.names or [str(index) for index in range(len(columns))]
                arrays = [
                    _arrow_array(cells, column.decoded()) for cells, column in zip(sheet.columns, columns, strict=True)
                ]
                optional("pyarrow.parquet", "tables").write_table(
                    optional("pyarrow", "tables").table(arrays, list(names)), stream
                )
            elif any(column.labels for column in columns):
                raise FormatError(f"{path}: .npy cannot hold labels; write .csv, .xlsx or .parquet")
            else:
                np.save(stream, np.stack([column.values for column in columns], axis=1))
        else:
            delimiter = (
                "\t"
                if ending == ".tsv"
                else ","
                if ending == ".csv" and sheet.dialect.delimiter in "\t "
                else sheet.dialect.delimiter
            )
            text = as_text(sheet._replace(dialect=sheet.dialect._replace(delimiter=delimiter)))
            try:
                stream.write(text.encode(sheet.dialect.encoding))
            except UnicodeEncodeError:
                stream.write(text.encode("utf-8-sig"))


def _arrow_array(cells: list[Any], parsed: np.ndarray) -> Any:
    """Typed cells keep their type; text, or a mixture of types, is parsed."""
    arrow = optional("pyarrow", "tables")
    if not any(isinstance(cell, Verbatim) for cell in cells):
        try:
            return arrow.array(cells, from_pandas=True)
        except (arrow.ArrowInvalid, arrow.ArrowTypeError):
            pass
    return arrow.array(parsed, from_pandas=True)


def _workbook(path: PathLike, sheet: Sheet) -> bytes:
    openpyxl = optional("openpyxl", "tables")
    if len(sheet.columns[0]) >= 2**20 or len(sheet.columns) > 2**14:
        raise FormatError(f"{path}: the table is larger than an Excel sheet; write .csv or .parquet")
    book = openpyxl.Workbook()

    def typed(cell: Any) -> Any:
        if isinstance(cell, Verbatim):  # 007 and long identifiers stay text
            number, digits = parse_number(cell.strip(), sheet.dialect.decimal), cell.strip()
            if (
                number is not None
                and np.isfinite(number)
                and not (digits.isdigit() and (len(digits) > 15 or digits != str(int(digits))))
            ):
                return number
        return str(cell) or None if isinstance(cell, str) else None if clean(cell, ()) is None else cell

    rows = [*([] if sheet.names is None else [sheet.names]), *zip(*sheet.columns, strict=True)]
    for row, cells in enumerate(rows, 1):
        for column, value in enumerate(cells, 1):
            try:
                cell = book.active.cell(row, column, typed(value))
            except (openpyxl.utils.exceptions.IllegalCharacterError, ValueError):
                raise FormatError(f"{path}, row {row}: Excel cannot hold {value!r}; write .csv or .parquet") from None
            if isinstance(cell.value, str):
                cell.data_type = "s"  # never a formula
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
