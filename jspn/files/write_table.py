"""Writes a table in the format that a file's ending names: a new one, or one that was read and then imputed."""

import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jspn.files.carrying import Fills, carried
from jspn.files.delimited import as_text, patched_text
from jspn.files.json_rows import as_json
from jspn.files.npy import as_npy, patched_npy
from jspn.files.package import MAIN_TYPES, with_ending
from jspn.files.parquet import as_parquet, patched_parquet
from jspn.files.read_back import check_parquet, check_text, check_workbook
from jspn.files.sheet import Sheet
from jspn.files.source import Dialect, FileTable
from jspn.files.workbook import as_workbook
from jspn.files.workbook_patch import patched_workbook
from jspn.storage.contents import PathLike
from jspn.storage.replacing import replacing
from jspn.storage.text_encoding import Encoding
from jspn.variables.variable import Variable

FORMATS = dict.fromkeys(MAIN_TYPES, "workbook") | {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".npy": "npy",
    ".json": "json",
}


class Filled(NamedTuple):
    """A table that was read from ``path``, and the cells for its missing cells."""

    path: PathLike
    table: FileTable
    fills: Fills
    variables: Mapping[int, Variable]  # by column

    def as_sheet(self, is_text: bool) -> Sheet:
        labelled = {at for at, each in self.variables.items() if any(isinstance(x, str) for x in each.labels or ())}
        return carried(self.table, self.fills, is_text, self.variables.keys() - labelled, labelled)

    def by_position(self) -> dict[int, dict[int, Any]]:
        """The new cells by their place in the file: position, then line."""
        positions, lines = self.table.source.positions, self.table.line_numbers.tolist()
        return {positions[at]: {lines[row]: new[row] for row in new} for at, new in self.fills.items() if new}

    def by_line(self) -> dict[int, dict[int, Any]]:
        changes: dict[int, dict[int, Any]] = defaultdict(dict)
        for position, cells in self.by_position().items():
            for line, cell in cells.items():
                changes[line][position] = cell
        return changes


def printed(rows: Sheet | Filled, is_json: bool) -> str:
    if isinstance(rows, Filled):
        table = rows.table
        if table.dialect and not is_json:
            return patched_text(table.source.content, table.dialect, rows.by_line())
        rows = rows.as_sheet(not is_json)
    return as_json(rows) if is_json else as_text(rows)


def write_table(path: PathLike, rows: Sheet | Filled) -> None:
    content = _new_file(path, rows, Encoding()) if isinstance(rows, Sheet) else _filled_file(path, rows)
    with replacing(path) as stream:
        stream.write(content)


def _ending(path: PathLike) -> str:
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def _dialect_for(path: PathLike, dialect: Dialect) -> Dialect:
    if _ending(path) == ".tsv":
        return dialect._replace(delimiter="\t")
    return dialect._replace(delimiter=",") if _ending(path) == ".csv" and dialect.delimiter in "\t " else dialect


def _new_file(path: PathLike, sheet: Sheet, encoding: Encoding) -> bytes:
    """The encoding is for delimited text. Other programs expect JSON in UTF-8."""
    match FORMATS.get(_ending(path)):
        case "workbook":
            return with_ending(path, as_workbook(path, sheet), _ending(path))
        case "parquet":
            return as_parquet(sheet)
        case "npy":
            return as_npy(path, sheet)
        case "json":
            return as_json(sheet).encode()
    return encoding.encode(path, as_text(sheet._replace(dialect=_dialect_for(path, sheet.dialect))))


def _filled_file(path: PathLike, filled: Filled) -> bytes:
    """In its own format a file is patched, so that all else in it stays. It keeps that format if it is replaced."""
    source, dialect = filled.table.source, filled.table.dialect
    is_same_name = _ending(path) == _ending(filled.path) and _ending(path) not in (".csv", ".tsv", *FORMATS)
    keeps_format = is_same_name or (os.path.exists(path) and os.path.samefile(path, filled.path))
    format = source.format if keeps_format else FORMATS.get(_ending(path), "text")
    match format if format == source.format else None:
        case "text" if dialect and (keeps_format or _dialect_for(path, dialect) == dialect):
            patched = source.encoding.encode(path, patched_text(source.content, dialect, changes := filled.by_line()))
            check_text(path, source, patched, changes, dialect)
            return patched
        case "workbook":
            patched = patched_workbook(path, source.content, source.sheet, changes := filled.by_line())
            check_workbook(path, source, patched := with_ending(path, patched, _ending(path)), changes)
            return patched
        case "parquet":
            patched = patched_parquet(path, source.content, filled.by_position())
            check_parquet(path, source, patched, filled.by_position())
            return patched
        case "npy" if source.content.dtype.kind == "f":
            return patched_npy(source.content, filled.by_position())
        case "json":
            return source.encoding.encode(path, as_json(filled.as_sheet(False)))
    return _new_file(path, filled.as_sheet(format == "text"), source.encoding)
