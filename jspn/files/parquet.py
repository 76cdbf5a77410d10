"""Parquet: reads it, writes it, and changes single cells while every type and the index stay."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from jspn.columns.totals import total_rows
from jspn.errors import FormatError
from jspn.files.libraries import check_cells, optional, reading
from jspn.files.options import Options
from jspn.files.other_rows import warn_passed_over
from jspn.files.sheet import Sheet
from jspn.files.source import FileTable, Source
from jspn.storage.contents import PathLike, check_unpacked_size
from jspn.tables.arrow_arrays import arrow_array, patched_array
from jspn.tables.column import column_of
from jspn.tables.frames import as_pandas, table_of
from jspn.tables.table import python_cells
from jspn.tables.texts import text_of

CELL_BYTES = 16  # while the file is read


def read_parquet(path: PathLike, data: bytes, options: Options) -> FileTable:
    parquet = optional("pyarrow.parquet")
    with reading(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_cells(path, about.num_rows * about.num_columns, CELL_BYTES)
        unpacked = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
        check_unpacked_size(path, unpacked, len(data))
        content = file.read(use_threads=False)
        frame = as_pandas(content)
        in_index = (content.schema.pandas_metadata or {}).get("index_columns", [])
    positions = tuple(index for index, name in enumerate(content.column_names) if name not in in_index)
    table = table_of(frame, options.missing, options.dayfirst)
    totals = [
        (row, [python_cells(each.cells[[row]])[0] for each in table.columns]) for row in total_rows(table.columns)
    ]
    rows = np.delete(np.arange(len(frame)), [row for row, _ in totals])
    for row, cells in totals:
        warn_passed_over(f"{path}, row {row}", cells, "sums up other rows")
    table = table_of(frame.iloc[rows], options.missing, options.dayfirst) if totals else table
    source = Source("parquet", content, positions, passed_over=tuple(totals), levels=_index_columns(frame.index))
    return FileTable(table.names, table.columns, table.keys, lines=rows if totals else None, source=source)


def _index_columns(index: Any) -> tuple[tuple[str, list[Any]], ...]:
    if index.names == [None] and index.tolist() == list(range(len(index))):
        return ()
    levels = (column_of(index.get_level_values(level).to_series()) for level in range(index.nlevels))
    return tuple((text_of(name), python_cells(level.cells)) for name, level in zip(index.names, levels, strict=True))


def as_parquet(sheet: Sheet) -> bytes:
    names = [text_of(name) or f"column {index}" for index, name in enumerate(sheet.names or ())]
    names = names or [str(index) for index in range(len(sheet.columns))]
    return _packed(optional("pyarrow").table(list(map(arrow_array, sheet.columns)), names))


def _packed(table: Any) -> bytes:
    optional("pyarrow.parquet").write_table(table, stream := io.BytesIO())
    return stream.getvalue()


def patched_parquet(path: PathLike, table: Any, changes: Mapping[int, Mapping[int, Any]]) -> bytes:
    """``changes`` has the new cells by position and row."""
    arrow = optional("pyarrow")
    for position, cells in changes.items():
        field, old = table.field(position), table.column(position).combine_chunks()
        try:
            new = patched_array(old, cells)
        except arrow.ArrowException:
            raise FormatError(
                f"{path}, column {field.name!r}: its type {field.type} cannot hold {next(iter(cells.values()))!r}"
            ) from None
        table = table.set_column(position, field.with_type(new.type), new)
    return _packed(table)
