"""A table in JSON: an object with the "columns", or null, and the "rows"."""

import json
import math
import re
from typing import Any

from jspn.files.libraries import reading
from jspn.files.options import Options
from jspn.files.sheet import Sheet
from jspn.files.source import FileTable, Source
from jspn.storage.contents import PathLike
from jspn.storage.text_encoding import Encoding
from jspn.tables.column import column_of
from jspn.tables.texts import plain, text_of


def is_json(text: str) -> bool:
    return re.match(r'\s*\{\s*"(?:columns|rows)"\s*:', text) is not None


def read_json(path: PathLike, text: str, options: Options, encoding: Encoding) -> FileTable:
    with reading(path, "a table in JSON"):
        content = json.loads(text)
        names, grid = content["columns"], list(zip(*content["rows"], strict=True))
        if not grid or len(names or grid) != len(grid):
            raise ValueError("it has no rows, or they do not fit its columns")
    columns = tuple(column_of(cells, "frame", options.missing, day_first=options.dayfirst) for cells in grid)
    source = Source("json", None, tuple(range(len(grid))), encoding=encoding)
    return FileTable(names and tuple(map(str, names)), columns, source=source)


def as_json(sheet: Sheet) -> str:
    def finite(cell: Any) -> Any:
        return text_of(cell) if isinstance(cell, float) and not math.isfinite(cell) else cell

    names = sheet.names and list(map(text_of, sheet.names))
    rows = [list(map(finite, row)) for row in zip(*sheet.columns, strict=True)]
    return json.dumps({"columns": names, "rows": rows}, ensure_ascii=False, default=plain) + "\n"
