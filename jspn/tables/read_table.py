"""Reads a table from a file of any kind, told apart by content."""

import importlib
import io
import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

import numpy as np

from jspn.errors import FormatError
from jspn.tables.cells import Dialect, clean
from jspn.tables.delimited import Line, grid_table, split
from jspn.tables.files import PathLike, check_unpacked_size, decode_text, read_bytes
from jspn.tables.table import Table, table_of

MAX_CELLS, MAX_SHEET_CELLS = 2**30, 2**26


def read_table(
    path: PathLike,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    missing: Sequence[str] | str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Reads delimited text, Excel, Parquet or ``.npy``, gzipped or not.

    Each option is detected from the file. Where the file is ambiguous, a `FormatError` names the
    option that settles it.

    Args:
        path: The file.
        delimiter: Between cells.
        decimal: ``"."`` or ``","``.
        encoding: A Python codec, such as ``"cp1251"``.
        header: Whether the first row has the names.
        missing: The marks of a missing cell besides nothing. By default ``NA``, ``N/A``, ``#N/A``,
            ``NaN``, ``null`` and ``?``, in any letter case.
        sheet: The name or position of a sheet, if several have cells.

    >>> _ = (folder / "survey.csv").write_text("Survey\\nheight;smokes\\n1,75;no\\n1,6;?\\n")
    >>> jspn.read_table(folder / "survey.csv")
    Table(2 rows, 2 columns: height, smokes)
    """
    if decimal not in (None, ".", ","):
        raise FormatError(f"{path}: the decimal mark is '.' or ',', not {decimal!r}")
    if missing is not None:
        missing = [str(mark).strip().casefold() for mark in ([missing] if isinstance(missing, str) else missing)]
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        return table_of(_npy(path, data), missing)
    if data.startswith(b"PAR1"):
        return table_of(_parquet(path, data), missing)
    if data.startswith(b"PK\x03\x04"):
        return grid_table(path, _sheet(path, data, sheet), header, decimal, missing, None)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x89JSPN")):
        what = (
            "a model file, not a table"
            if data[0] == 0x89
            else "an old or encrypted Excel file; save it as .xlsx or .csv"
        )
        raise FormatError(f"{path} is {what}")
    text, encoding = decode_text(path, data, encoding)
    lines, delimiter = split(path, text, delimiter)
    newline = re.search(r"\r\n?|\n", text)
    return grid_table(
        path, lines, header, decimal, missing, Dialect(delimiter, ".", encoding, newline[0] if newline else "\n")
    )


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f'this needs {module}: install jspn with its extra, as in pip install ".[{extra}]"') from None


@contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except (FormatError, MemoryError):
        raise
    except Exception as error:  # each library has its own many ways to fail on a damaged file
        raise FormatError(f"{path} cannot be read as {kind}: {str(error)[:200] or type(error).__name__}") from None


def _check_cells(path: PathLike, cells: int, limit: int) -> None:
    if cells > limit:
        raise FormatError(f"{path} declares more cells than the limit of {limit:,}")


def _npy(path: PathLike, data: bytes) -> object:
    import pandas as pd

    with _reading(path, "a NumPy array"):
        stream = io.BytesIO(data)
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(
            stream
        )
        if len(shape) not in (1, 2) or not 0 < math.prod(shape) * dtype.itemsize <= len(data) - stream.tell():
            raise ValueError(f"its shape {shape} is not that of a table, or the file is truncated")
        array = np.load(io.BytesIO(data), allow_pickle=False)
        if array.dtype.kind == "c":
            raise ValueError("its numbers are complex")
        return pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))


def _parquet(path: PathLike, data: bytes) -> object:
    parquet = optional("pyarrow.parquet", "tables")
    with _reading(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        _check_cells(path, about.num_rows * about.num_columns, MAX_CELLS)
        check_unpacked_size(
            path, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)), len(data)
        )
        return file.read(use_threads=False).to_pandas(use_threads=False)


def _sheet(path: PathLike, data: bytes, sheet: str | int | None) -> list[Line]:
    openpyxl = optional("openpyxl", "tables")
    with _reading(path, "an Excel workbook"):
        check_unpacked_size(
            path, sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()), len(data)
        )
        book, found, count = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), {}, 0
        for index, page in enumerate(book.worksheets):
            if sheet is not None and sheet != page.title and (sheet in book.sheetnames or str(sheet) != str(index)):
                continue
            page.reset_dimensions()  # the declared size is often wrong
            lines = []
            for number, cells in enumerate(page.iter_rows(values_only=True), 1):
                _check_cells(path, count := count + len(cells) + 8, MAX_SHEET_CELLS)
                if any(clean(cell, ()) is not None for cell in cells):
                    lines.append((number, list(cells)))
            if lines:
                found[page.title] = lines
        if len(found) != 1:
            raise FormatError(
                f"{path} has the sheets {', '.join(map(repr, book.sheetnames))}; "
                "choose one that has cells with the sheet option"
            )
        (lines,) = found.values()
        width = max(len(cells) for _, cells in lines)
        _check_cells(path, width * len(lines), MAX_SHEET_CELLS)
        return [(number, cells + [None] * (width - len(cells))) for number, cells in lines]
