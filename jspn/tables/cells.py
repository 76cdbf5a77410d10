"""Single cells: missing values, labels and their spellings. And the cells of a column, with what they were read as."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jspn.tables.dates import parse_date, parse_duration
from jspn.tables.numbers import parse_number
from jspn.tables.readings import TRUTHS
from jspn.tables.seconds import seconds_of
from jspn.variables.forms import Form

MISSING = ("na", "n/a", "#n/a", "nan", "null", "?")
FORMULA = re.compile(r"'*(?:[=@\t\r].|[-+].*[\w(])", re.S)
INTERVAL = re.compile(r"([(\[])([^,]+), ([^,]+)([)\]])")


class Column(NamedTuple):
    values: np.ndarray  # float64: numbers, or positions in labels; NaN where missing
    labels: tuple[Any, ...] | None
    cells: Any  # an array of them as they were given, to write them back unchanged
    is_categorical: bool = False  # declared so by a frame's type
    decimal: str = "."
    form: Form = Form()
    origin: str = "frame"  # or "text" or "sheet" for those files, or "rows" for lists and arrays
    missing: Sequence[str] | None = None  # the marks of missing cells, if the user named them
    day_first: bool | None = None  # if the user said so

    def cleaned(self, cell: Any) -> Any:
        cell = clean(cell)
        return unguarded(cell) if self.origin == "text" and isinstance(cell, str) else cell

    def is_mark(self, cell: Any) -> bool:
        return is_mark(cell, self.missing)


def clean(cell: Any) -> Any:
    """A cell as a plain Python value, and text without spaces around it."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell.strip() if isinstance(cell, str) else cell


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_mark(cell: Any, missing: Sequence[str] | None = None) -> bool:
    """Whether a cleaned cell is one of the marks of a missing cell: the named ones, or else the usual ones."""
    if missing is None:
        return isinstance(cell, str) and cell.casefold() in MISSING
    return (cell if isinstance(cell, str) else str(cell).removesuffix(".0")).casefold() in missing


def label_of(value: Any) -> Any:
    """Labels are text or numbers, which any file holds."""
    return value if isinstance(value, str | int | float) else str(value)


def loosely(label: Any, decimal: str = ".") -> Any:
    """What a name or label is, whatever its letter case, spaces or way of writing a number or a date."""
    if isinstance(label, Real | Decimal | np.bool_):
        return clean(label)
    if isinstance(label, dt.date | dt.time | dt.timedelta):
        return isinstance(label, dt.date), seconds_of(label)
    text = unguarded(" ".join(unicodedata.normalize("NFC", str(label)).casefold().split()))
    if text.isascii() and text.isdigit() and len(text) < 100:
        return int(text)
    if (number := parse_number(text, decimal)) is not None:
        return number
    if interval := INTERVAL.fullmatch(text):
        return tuple(map(loosely, interval.groups()))
    moment = parse_date(text, True) if text[:4].isdigit() else parse_duration(text)
    return TRUTHS.get(text, text) if moment is None else loosely(moment)


def unguarded(text: str) -> str:
    """The text without the leading quote that keeps a spreadsheet from running it as a formula."""
    return text[1:] if text[:1] == "'" and FORMULA.match(text) else text
