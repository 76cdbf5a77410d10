"""From the numbers of a variable back to what its column held: dates, Booleans, whole numbers and labels."""

import contextlib
import math
from decimal import Decimal
from typing import Any

import numpy as np

from jspn.tables.cells import Column, label_of
from jspn.tables.numbers import spell_amount, spell_number
from jspn.tables.seconds import temporal_index
from jspn.variables.forms import DAY, Form
from jspn.variables.variable import Variable

FLOAT32_DIGITS = 7


def as_series(variable: Variable, numbers: np.ndarray) -> Any:
    """A pandas column, in the type that the variable's column had."""
    import pandas as pd

    form = variable.form or Form()
    if _has_plain_labels(variable):
        codes = np.nan_to_num(numbers, nan=-1).astype(int)
        series = pd.Series(pd.Categorical.from_codes(codes, _categories(variable), form.is_ordered))
        return _cast(series, form.dtype) if form.categories and form.dtype != "category" else series
    numbers = _numbers(variable, numbers)
    if form.dtype == "text" and not form.is_temporal:
        return pd.Series([None if math.isnan(number) else spelled(number, form) for number in numbers.tolist()])
    if form.meaning == "time" or form.dtype in ("date", "decimal") or "decimal" in (form.dtype or ""):
        return _cast(pd.Series(_cells(numbers, form), dtype=object), form.dtype)
    if form.is_temporal:
        return _cast(pd.Series(temporal_index(numbers, form)), form.dtype)
    series = pd.Series(numbers)
    if form.meaning == "boolean" and variable.is_table:
        series = series.astype("boolean" if series.hasnans else bool)
    elif (form.step == 1 or (variable.kind != "real" and variable.labels is None)) and not (abs(series) >= 2**63).any():
        series = series.round().astype("Int64" if series.hasnans else np.int64)
    elif form.step:
        series = series.round(round(-math.log10(form.step)))
    return _cast(series, form.dtype) if form.step and (variable.is_table or form.meaning != "boolean") else series


def as_cells(variable: Variable, numbers: np.ndarray) -> list[Any]:
    """Python values, for writing. A real number from a parametric leaf keeps the digits that float32 has."""
    form = variable.form or Form()
    if _has_plain_labels(variable):
        categories = _categories(variable)
        return [categories[int(code)] for code in numbers]
    if variable.labels is None and variable.kind != "real" and form.meaning != "boolean":
        form = form._replace(step=form.step or 1.0)
    numbers = _numbers(variable, numbers)
    if variable.coded.kind == "real" and not form.is_temporal and form.step != 1:
        places = FLOAT32_DIGITS - 1 - math.floor(math.log10(variable.scale or 1))
        shortened = [
            round(x, places) if variable.offset else float(f"{x:.{FLOAT32_DIGITS}g}") for x in numbers.tolist()
        ]
        numbers = np.array(shortened)
    return _cells(numbers, form if variable.is_table or form.meaning != "boolean" else Form())


def spelled(number: float, form: Form, decimal: str = ".") -> str:
    if form.unit.name:
        return spell_amount(number, form.unit, form.step, decimal)
    return spell_number(round(number) if form.step == 1 else number, decimal)


def natural_cells(column: Column) -> Any:
    """A column that was read, as numbers, dates or labels."""
    if column.form.meaning == "nested":
        return column.cells
    if column.form.is_temporal:
        return as_series(Variable(None, "real", form=column.form._replace(dtype=None)), column.values)
    if column.labels is None:
        return column.values
    return np.array([*column.labels, None], object)[np.nan_to_num(column.values, nan=-1).astype(int)]


def _has_plain_labels(variable: Variable) -> bool:
    """Otherwise any labels are the numbers of dates or truth values."""
    form = variable.form or Form()
    return variable.labels is not None and not form.is_temporal and form.meaning != "boolean"


def _categories(variable: Variable) -> list[Any]:
    form = variable.form or Form()
    if form.dtype == "text":
        return list(map(str, variable.labels or ()))
    values = {label_of(value): value for value in form.categories or ()}
    return [values.get(label, label) for label in variable.labels or ()]


def _numbers(variable: Variable, numbers: np.ndarray) -> np.ndarray:
    """Where labels are numbers, those instead of their codes."""
    if variable.labels is None:
        return numbers
    return np.array([*variable.labels, np.nan], float)[np.nan_to_num(numbers, nan=-1).astype(int)]


def _cells(numbers: np.ndarray, form: Form) -> list[Any]:
    observed = ~np.isnan(numbers)
    cells = np.full(len(numbers), None, object)
    cells[observed] = _observed_cells(numbers[observed], form)
    return cells.tolist()


def _observed_cells(numbers: np.ndarray, form: Form) -> list[Any]:
    if form.meaning == "time":
        return list((temporal_index(numbers, form._replace(dtype=None)) + np.datetime64(0, "us")).time)
    if form.meaning == "date":
        dates = temporal_index(numbers, form)
        return list(dates.date if form.step == DAY and form.zone is None else dates.to_pydatetime())
    if form.meaning == "duration":
        return list(temporal_index(numbers, form).to_pytimedelta())
    if form.meaning == "boolean":
        return (numbers != 0).tolist()
    if form.step is None:
        return numbers.tolist()
    places = round(-math.log10(form.step))
    if "decimal" in (form.dtype or ""):
        return [Decimal(f"{number:.{places}f}") for number in numbers.tolist()]
    return [round(number, places or None) for number in numbers.tolist()]


def _cast(series: Any, dtype: str | None) -> Any:
    """To a pandas type by its name, if there is one that holds the cells."""
    import pandas as pd

    with contextlib.suppress(TypeError, ValueError, NotImplementedError, ImportError):
        wanted = pd.api.types.pandas_dtype(dtype or "none")
        if isinstance(wanted, np.dtype) and wanted.kind in "Mm":
            return series.dt.as_unit(np.datetime_data(wanted)[0])
        if isinstance(wanted, np.dtype) and series.hasnans:
            return series
        if wanted.kind in "iu":
            limits = np.iinfo(getattr(wanted, "numpy_dtype", wanted))
            series = series.clip(limits.min, min(limits.max, 2**63 - 1))
        return series.astype(wanted)
    return series
