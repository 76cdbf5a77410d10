"""NumPy's format, for tables of numbers alone."""

import io
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from jspn.errors import FormatError
from jspn.files.libraries import reading
from jspn.files.options import Options
from jspn.files.sheet import Sheet
from jspn.files.source import FileTable, Source
from jspn.storage.contents import PathLike
from jspn.tables.frames import table_of


def read_npy(path: PathLike, data: bytes, options: Options) -> FileTable:
    import pandas as pd

    with reading(path, "a NumPy array"):
        stream = io.BytesIO(data)
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if len(shape) not in (1, 2) or not 0 < math.prod(shape) * dtype.itemsize <= len(data) - stream.tell():
            raise ValueError(f"its shape {shape} is not that of a table, or the file is truncated")
        array = np.load(io.BytesIO(data), allow_pickle=False)
        if array.dtype.kind == "c":
            raise ValueError("its numbers are complex")
        frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    table = table_of(frame, options.missing)
    return FileTable(table.names, table.columns, source=Source("npy", array, tuple(range(frame.shape[1]))))


def as_npy(path: PathLike, sheet: Sheet) -> bytes:
    for index, cells in enumerate(sheet.columns):
        for cell in cells:
            is_exact = isinstance(cell, float) or (
                isinstance(cell, int | Decimal) and Decimal(repr(float(cell))) == cell
            )
            if cell is not None and not is_exact:
                name = index if sheet.names is None else sheet.names[index]
                raise FormatError(
                    f"{path}: .npy cannot hold {cell!r}, in column {name!r}; write .csv, .xlsx or .parquet"
                )
    return _packed(np.array(sheet.columns, float).T.copy())


def patched_npy(array: np.ndarray, changes: Mapping[int, Mapping[int, Any]]) -> bytes:
    """``changes`` has the new cells by position and row."""
    array = array.copy()
    for position, cells in changes.items():
        array.reshape(len(array), -1)[list(cells), position] = list(cells.values())
    return _packed(array)


def _packed(array: np.ndarray) -> bytes:
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()
