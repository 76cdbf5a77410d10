"""Reads a table from a file of any kind, told apart by content."""

import re
from collections.abc import Sequence

from jspn.errors import FormatError
from jspn.files.blank_rows import rows_between, with_blank_rows
from jspn.files.delimited import split
from jspn.files.grid import grid_table
from jspn.files.json_rows import is_json, read_json
from jspn.files.npy import read_npy
from jspn.files.options import Options
from jspn.files.parquet import read_parquet
from jspn.files.source import Dialect, FileTable, Source
from jspn.files.workbook import read_sheet
from jspn.storage.contents import PathLike, read_bytes
from jspn.storage.text_encoding import Encoding, decode_text
from jspn.tables.table import Table


def read_table(
    path: PathLike,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    missing: Sequence[str] | str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
) -> Table:
    """Reads delimited text, Excel, Parquet, ``.npy`` or jspn's JSON, gzipped or not.

    Each option but ``encoding`` is detected from the file. Where the file is ambiguous, a
    `FormatError` names the option that settles it.

    Args:
        path: The file.
        delimiter: Between cells.
        decimal: ``"."`` or ``","``.
        encoding: The codec of text that is not UTF-8, such as ``"cp1252"`` or ``"utf-16"``.
        header: Whether the first row has the names.
        missing: The marks of a missing cell besides nothing. By default ``NA``, ``N/A``, ``#N/A``,
            ``NaN``, ``null`` and ``?``, in any letter case.
        sheet: The name or position of a sheet, if several have cells.
        dayfirst: Whether 01/02/2024 is in February. It is asked for only when such a column is used.

    >>> _ = (folder / "survey.csv").write_text("Survey\\nheight;smokes\\n1,75;no\\n1,6;?\\n")
    >>> jspn.read_table(folder / "survey.csv")
    Table(2 rows, 2 columns: height, smokes)
    """
    marks = [missing] if isinstance(missing, str) else missing
    return read_file(path, Options(delimiter, decimal, encoding, header, marks, sheet, dayfirst))


def read_file(path: PathLike, options: Options) -> FileTable:
    if options.decimal not in (None, ".", ","):
        raise FormatError(f"{path}: the decimal mark is '.' or ',', not {options.decimal!r}")
    if options.missing is not None:
        options = options._replace(missing=[str(mark).strip().casefold() for mark in options.missing])
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        return read_npy(path, data, options)
    if data.startswith(b"PAR1"):
        return read_parquet(path, data, options)
    if data.startswith(b"PK\x03\x04"):
        lines, page = read_sheet(path, data, options.sheet)
        table = grid_table(path, lines, options, Source("workbook", data, sheet=page), None)
        return with_blank_rows(table, rows_between(lines)) if options.per_row else table
    if data.startswith(b"\x89JSPN"):
        raise FormatError(f"{path} is a model file, not a table")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FormatError(f"{path} is an old or encrypted Excel file; save it as .xlsx or .csv")
    text = decode_text(path, data, options.encoding)
    encoding = Encoding.of(data, options.encoding)
    if is_json(text):
        return read_json(path, text, options, encoding)
    lines, delimiter, blank_lines = split(path, text, options.delimiter)
    newline = re.search(r"\r\n?|\n", text)
    dialect = Dialect(delimiter, ".", encoding.codec, newline[0] if newline else "\n")
    table = grid_table(path, lines, options, Source("text", text, encoding=encoding), dialect)
    return with_blank_rows(table, blank_lines) if options.per_row else table
