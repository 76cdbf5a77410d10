"""Reads the cells of one column: as numbers, amounts or dates if they all are, and otherwise as labels."""

import datetime as dt
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jspn.tables.cells import Column, is_blank, label_of
from jspn.tables.readings import read_cells
from jspn.tables.seconds import seconds_in, step_of, zone_name
from jspn.variables.forms import Form


class Distinct(NamedTuple):
    """The different cells of a column, so that each is read once."""

    cells: list[Any]  # cleaned; the last is None, for every null
    codes: np.ndarray  # for each row, its place among them

    @classmethod
    def of(cls, column: Column) -> "Distinct":
        import pandas as pd

        codes, cells = pd.factorize(column.cells)
        return cls([*map(column.cleaned, cells), None], np.where(codes < 0, len(cells), codes))

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.cells))

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """For each cell the value of its rows."""
        result = np.full(len(self.cells), np.nan)
        result[self.codes] = values
        return result

    def spread(self, chosen: Sequence[int], values: Any) -> np.ndarray:
        """For each row the value of its cell, where ``chosen`` has that, and otherwise NaN."""
        result = np.full(len(self.cells), np.nan)
        result[list(chosen)] = values
        return result[self.codes]


def column_of(
    cells: Any,
    origin: str = "frame",
    missing: Sequence[str] | None = None,
    decimal: str = ".",
    day_first: bool | None = None,
) -> Column:
    """``cells`` is a pandas Series or a list."""
    import pandas as pd

    series = pd.Series(cells, dtype=object if isinstance(cells, list | tuple) else None)
    is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind not in "Mm"
    given = series.to_numpy() if is_plain else series.array
    column = Column(np.full(len(series), np.nan), None, given, False, decimal, Form(), origin, missing, day_first)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _of_categories(column, series)
    if series.dtype.kind in "Mm":
        column = _of_moments(column, series)
    elif series.dtype.kind in "biuf":
        column = _of_numbers(column, series)
    else:
        column = _of_objects(column._replace(cells=series.to_numpy(object)), str(series.dtype))
    if np.isnan(column.values).all() and column.form.meaning != "nested":
        return column._replace(form=column.form._replace(meaning="empty"))
    return column


def _of_categories(column: Column, series: Any) -> Column:
    categories = tuple(series.cat.categories.tolist())
    labels = tuple(map(label_of, categories))
    values = np.where(series.isna(), np.nan, series.cat.codes)
    form = Form("label", "category", categories=_unless_labels(categories), is_ordered=bool(series.cat.ordered))
    return column._replace(values=values, labels=labels, is_categorical=True, form=form)


def _unless_labels(values: Sequence[Any]) -> tuple[Any, ...] | None:
    return None if all(isinstance(value, str | int | float) for value in values) else tuple(values)


def _of_moments(column: Column, series: Any) -> Column:
    dtype = str(series.dtype)
    if hasattr(series.dtype, "pyarrow_dtype"):
        series = series.array.__arrow_array__().to_pandas(date_as_object=False)
    zone = getattr(series.dtype, "tz", None)
    if zone is not None:
        series, zone = series.dt.tz_convert(None), zone_name(zone)
    values = seconds_in(series.to_numpy())
    meaning = "date" if series.dtype.kind == "M" else "duration"
    form = Form(meaning, dtype if "pyarrow" in dtype else str(series.dtype), step_of(values, zone), zone)
    return column._replace(values=values, form=form)


def _of_numbers(column: Column, series: Any) -> Column:
    values, kind = series.to_numpy(float, na_value=np.nan), series.dtype.kind
    if column.missing is not None:
        distinct = Distinct.of(column)
        values = np.where(np.array([*map(column.is_mark, distinct.cells)])[distinct.codes], np.nan, values)
    form = Form("boolean" if kind == "b" else "number", str(series.dtype), None if kind == "f" else 1.0)
    return column._replace(values=values, form=form)


def _of_objects(column: Column, dtype: str) -> Column:
    try:
        distinct = Distinct.of(column)
    except TypeError:  # lists cannot be hashed
        return column._replace(form=Form("nested"))
    blanks = {index for index, cell in enumerate(distinct.cells) if is_blank(cell)}
    marks = {index for index, cell in enumerate(distinct.cells) if cell is not None and column.is_mark(cell)}
    missing_at = blanks | marks
    present = [index for index in range(len(distinct.cells)) if index not in missing_at]
    cells = [distinct.cells[index] for index in present]
    reading = read_cells(cells, column.decimal, column.day_first)
    is_typed = reading is not None and reading.form.meaning != "day or month"
    if column.missing is None and column.origin == "frame" and not (is_typed and cells):
        missing_at, is_typed = {len(distinct.cells) - 1}, False
    elif column.missing is None and not is_typed and distinct.counts()[list(blanks)].any():
        missing_at = blanks  # the column marks its missing cells with nothing, so NA means something else

    if reading is not None and is_typed:
        column = column._replace(values=distinct.spread(present, reading.values), form=reading.form)
    else:
        column = _of_labels(column, distinct, missing_at, "day or month" if reading and cells else "label")
    form = column.form._replace(
        marks=tuple(sorted({str(distinct.cells[index]).casefold() for index in marks & missing_at}))
    )
    is_untyped = dtype == "object" and len(distinct.cells) == 1  # it has only nulls
    if column.origin == "frame" and not is_untyped and all(isinstance(cell, str) for cell in cells):
        form = form._replace(dtype="text")
    elif dtype != "object":
        form = form._replace(dtype=dtype)
    return column._replace(form=form)


def _of_labels(column: Column, distinct: Distinct, missing_at: set[int], meaning: str) -> Column:
    texts = {index: str(cell) for index, cell in enumerate(distinct.cells) if index not in missing_at}
    labels = tuple(sorted(set(texts.values()), key=lambda text: (text.casefold(), text)))
    position = {label: index for index, label in enumerate(labels)}
    values = distinct.spread(list(texts), [position[text] for text in texts.values()])
    cells = [distinct.cells[index] for index in texts]
    is_mixed = any(isinstance(cell, str | Real | Decimal | dt.date) for cell in cells)
    form = Form(meaning, categories=None if is_mixed else _unless_labels(cells))
    return column._replace(values=values, labels=labels or None, form=form)


def as_spelled(column: Column) -> Column:
    """For a column that is declared to be labels: its numbers stay numbers only if that keeps their spelling."""
    if column.labels is not None or column.form.meaning in ("empty", "nested"):
        return column
    distinct = Distinct.of(column)
    read = distinct.gathered(column.values)
    missing_at = set(np.flatnonzero(np.isnan(read)).tolist())
    observed = [(cell, float(read[index])) for index, cell in enumerate(distinct.cells) if index not in missing_at]
    if all(type(cell) is int for cell, _ in observed) and any(cell != number for cell, number in observed):
        labels = tuple(sorted(cell for cell, _ in observed))  # too long for floats
        present = [index for index in range(len(read)) if index not in missing_at]
        values = distinct.spread(present, np.searchsorted(labels, [cell for cell, _ in observed]))
        return column._replace(values=values, labels=labels)
    texts = [(cell.replace(column.decimal, "."), number) for cell, number in observed if isinstance(cell, str)]
    if all(text in (str(number), f"{number:.0f}") for text, number in texts):
        return column
    labelled = _of_labels(column, distinct, missing_at, "label")
    return labelled._replace(form=labelled.form._replace(marks=column.form.marks))
