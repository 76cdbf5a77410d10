"""Reads a patched file back, before it replaces anything: the new cells must be there, and all others as they were."""

import io
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from jspn.errors import FormatError
from jspn.files.delimited import split
from jspn.files.libraries import optional
from jspn.files.source import Dialect, Line, Source
from jspn.files.workbook import read_sheet
from jspn.files.workbook_patch import Changes
from jspn.storage.contents import PathLike
from jspn.storage.text_encoding import decode_text
from jspn.tables.cells import is_blank


def check_workbook(path: PathLike, source: Source, patched: bytes, changes: Changes) -> None:
    with warnings.catch_warnings(action="ignore"):  # they were given when it was first read
        (before, page), (after, _) = (read_sheet(path, data, source.sheet.title) for data in (source.content, patched))
    _compare(path, before, after, changes, page.locked)  # a cell that a merged one covers follows it


def check_text(path: PathLike, source: Source, patched: bytes, changes: Changes, dialect: Dialect) -> None:
    texts = source.content, decode_text(path, patched, source.encoding.codec)
    before, after = (split(path, text, dialect.delimiter).lines for text in texts)
    # A new cell with a line break moves the lines after it.
    _compare(path, before, [(line, cells) for (line, _), (_, cells) in zip(before, after, strict=False)], changes)


def check_parquet(path: PathLike, source: Source, patched: bytes, by_position: Changes) -> None:
    table = optional("pyarrow.parquet").read_table(io.BytesIO(patched), use_threads=False)
    for position, cells in by_position.items():
        is_missing = table.column(position).is_null(nan_is_null=True).to_numpy()
        if len(table) != len(source.content) or is_missing[list(cells)].any():
            raise _failure(path, f"column {table.column_names[position]!r}", "was not filled")


def _compare(
    path: PathLike, before: list[Line], after: list[Line], changes: Changes, following: Collection[Any] = ()
) -> None:
    old, new = _by_place(before), _by_place(after)
    filled = {(line, position): cell for line, cells in changes.items() for position, cell in cells.items()}
    for place in sorted(old.keys() | new.keys() | filled.keys()):
        is_same = old.get(place) == new.get(place)
        if place in filled:
            is_right = is_blank(filled[place]) or (place in new and (not is_same or new[place] == filled[place]))
        else:
            is_right = is_same or place in following
        if not is_right:
            where = f"line {place[0]}, column {place[1] + 1}"
            raise _failure(path, where, "was not filled" if place in filled else "would change")


def _by_place(lines: list[Line]) -> Mapping[tuple[int, int], Any]:
    return {(line, at): cell for line, cells in lines for at, cell in enumerate(cells) if not is_blank(cell)}


def _failure(path: PathLike, where: str, what: str) -> FormatError:
    return FormatError(f"{path}, {where}: read back, the cell {what}, so nothing was written; write another format")
