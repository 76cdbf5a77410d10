"""Reads the cells of one column: as numbers if they all are, and otherwise as labels."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "?")
FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups} \u00a0\u202f'’]\d{{3}})+|\d+)"
    return re.compile(
        rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.I | re.A
    )


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Dialect(NamedTuple):
    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"


class Column(NamedTuple):
    values: np.ndarray  # float64: numbers, or positions in labels; NaN where missing
    labels: tuple[Any, ...] | None
    cells: np.ndarray  # as they were given, to write them back unchanged
    is_categorical: bool = False  # declared so by a pandas type
    decimal: str = "."

    def decoded(self) -> np.ndarray:
        if self.labels is None:
            return self.values
        return np.array([*self.labels, None], object)[np.nan_to_num(self.values, nan=-1).astype(int)]


def parse_number(text: str, decimal: str = ".") -> float | None:
    text = text.translate(FULL_WIDTH)
    if not NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\w+\-{decimal}]", "", text.replace("−", "-")).replace(",", "."))


def loosely(label: Any, decimal: str = ".") -> Any:
    """What a name or label is, whatever its letter case, spaces or way of writing a number."""
    if isinstance(label, int | float | np.number | np.bool_):
        return float(label)
    text = " ".join(unicodedata.normalize("NFC", str(label)).casefold().split())
    number = parse_number(text, decimal)
    return {"true": 1.0, "false": 0.0}.get(text, text) if number is None else number


def clean(cell: Any, missing: Sequence[str] | None) -> Any:
    """A cell as a plain number or stripped text, or ``None`` if it is missing."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, int | float):
        return None if math.isnan(cell) or str(cell).removesuffix(".0") in (missing or ()) else cell
    text = "" if cell is None else str(cell).strip()
    if not text or text.casefold() in (MISSING if missing is None else missing):
        return None
    return text[1:] if text[0] == "'" and text[1:].startswith(FORMULA_STARTS) else text  # see write_table


def column_of(cells: Any, missing: Sequence[str] | None = None, decimal: str = ".") -> Column:
    import pandas as pd

    series = pd.Series(cells, dtype=object if isinstance(cells, list | tuple) else None)
    given = series.to_numpy(object) if series.dtype.kind in "OMm" else series.to_numpy()
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = tuple(
            label if isinstance(label, str | int | float) else str(label) for label in series.cat.categories.tolist()
        )
        return Column(np.where(series.isna(), np.nan, series.cat.codes), labels, given, is_categorical=True)
    if series.dtype.kind in "Mm":  # seconds, for dates since 1970
        start = pd.Timedelta(0) if series.dtype.kind == "m" else pd.Timestamp(0, tz=series.dt.tz)
        return Column((series - start).dt.total_seconds().to_numpy(float, na_value=np.nan), None, given)
    if series.dtype.kind in "biuf" and missing is None:
        return Column(series.to_numpy(float, na_value=np.nan), None, given)

    codes, distinct = pd.factorize(series.to_numpy(object))
    cleaned = [clean(cell, missing) for cell in distinct]
    numbers = [
        math.nan if cell is None else parse_number(cell, decimal) if isinstance(cell, str) else cell for cell in cleaned
    ]
    if None not in numbers:
        return Column(np.array([*numbers, math.nan], float)[codes], None, given, decimal=decimal)
    texts = [None if cell is None else str(cell) for cell in cleaned]
    labels = tuple(sorted({text for text in texts if text is not None}, key=lambda text: (text.casefold(), text)))
    position: dict[Any, int] = {label: index for index, label in enumerate(labels)}
    return Column(
        np.array([*(position.get(text, math.nan) for text in texts), math.nan])[codes], labels, given, decimal=decimal
    )
