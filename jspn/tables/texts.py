"""Spells a cell of any type as text."""

import datetime as dt
import json
from typing import Any

from jspn.tables.cells import clean
from jspn.tables.numbers import spell_number


def text_of(cell: Any, decimal: str = ".") -> str:
    """The cell as text, for a column or a format that has no type for it. Dates are in ISO 8601."""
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
