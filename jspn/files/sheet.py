"""Cells on their way into a file."""

import datetime as dt
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from jspn.tables.cells import Dialect, clean
from jspn.tables.numbers import spell_number


class Verbatim(str):
    """A cell as it stood in a text file, which goes back into one unchanged."""


class Sheet(NamedTuple):
    names: Sequence[Any] | None
    columns: list[list[Any]]  # Python values, and None for missing cells
    dialect: Dialect = Dialect()

    @property
    def rows(self) -> list[Sequence[Any]]:
        """With the header first, if there is one."""
        return [*([] if self.names is None else [self.names]), *zip(*self.columns, strict=True)]


def text_of(cell: Any, decimal: str = ".") -> str:
    """For a format that has no type for the cell. Dates are in ISO 8601."""
    if isinstance(cell, float):
        return spell_number(cell, decimal)
    if isinstance(cell, list | dict):
        return json.dumps(cell, ensure_ascii=False, default=plain)
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, dt.datetime):
        return cell.isoformat(" ")
    return "" if cell is None else str(cell)


def plain(cell: Any) -> Any:
    """What JSON can hold of a cell that it has no type for."""
    return cell.tolist() if hasattr(cell, "tolist") else text_of(clean(cell))
