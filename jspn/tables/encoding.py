"""The cells of a table as the numbers of given variables: labels as codes, and dates and amounts in their terms."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jspn.errors import DataError, UnknownLabelError, advised
from jspn.tables.cells import Column, is_blank
from jspn.tables.column import Distinct
from jspn.tables.matching import LabelFinder, match_columns, some
from jspn.tables.mixed import Mixed
from jspn.tables.seconds import instants
from jspn.tables.table import Table
from jspn.variables.forms import DAY, Form
from jspn.variables.variable import Variable

Unknown = Literal["error", "missing"]
AS_MISSING = "to treat it as missing, use {unknown_missing}"
NUMBERS = ("number", "boolean", "fraction")


class Encoded(NamedTuple):
    values: np.ndarray  # NaN for missing cells, and for odd cells
    is_odd: np.ndarray  # the cell has something that its variable does not know
    column: Column  # as it was read for the variable

    @property
    def is_missing(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.is_odd


def encode_table(table: Table, variables: Sequence[Variable], unknown: Unknown = "error") -> dict[int, Encoded]:
    """For each variable in turn, the position of its column and its numbers."""
    result = {}
    for at, variable in zip(match_columns(table, variables), variables, strict=True):
        result[at] = encode_column(table.columns[at], variable, table.where(at))
        if unknown == "error":
            refuse_odd_cells(result[at], variable, table.where(at), f"; {AS_MISSING}")
    return result


def encode_column(column: Column, variable: Variable, where: str) -> Encoded:
    refuse_nested(column, where)
    if variable.labels is not None:
        return _codes(column, variable)
    form, is_odd = variable.form, np.zeros(len(column.values), bool)
    if column.labels is not None or scale_between(column.form, form, column.origin) is None:
        mixed = Mixed.of(column, is_number=True)
        if form is None or form.meaning in ("empty", "label"):
            column, is_odd = mixed.keeping(mixed.like_the_usual())
        else:
            origin = column.origin
            column, is_odd = mixed.keeping(lambda sort: scale_between(sort, form, origin) is not None, form.day_first)
        refuse_doubt(column, where)
    values = column.values * (scale_between(column.form, form, column.origin) or 1)
    if form is not None and column.form.meaning == "date" and column.form.zone is None:
        values = instants(values, form.zone)
    return Encoded(values, is_odd, column)


def scale_between(found: Form, wanted: Form | None, origin: str) -> float | None:
    """What turns the numbers of a column into those of a variable, or ``None`` if nothing does."""
    if wanted is None or found.meaning == "empty" or wanted.meaning in ("empty", "label"):
        return 1.0
    if found.meaning in NUMBERS and wanted.meaning in NUMBERS:
        if found.unit.name == "%" and wanted.unit.name != "%":  # 15% could be 15 or 0.15
            return 0.01 if wanted.meaning == "fraction" else None
        if found.meaning == "fraction" and wanted.unit.name == "%":
            return 100.0
        return 1.0 if len({found.unit.name, wanted.unit.name} - {""}) < 2 else None
    if found.is_temporal and wanted.is_temporal:
        return 1.0 if (found.meaning == "date") == (wanted.meaning == "date") else None
    if found.meaning == "number" and not found.unit.name and origin != "text":  # seconds, but a sheet counts in days
        return 1.0 if origin != "sheet" else None if wanted.meaning == "date" else DAY
    return None


def _codes(column: Column, variable: Variable) -> Encoded:
    """A mark such as NA is a label if the variable has it, or else missing if it meant that here or in training."""
    distinct, find = Distinct.of(column), LabelFinder(variable.labels or ())
    read = distinct.gathered(column.values)
    codes, is_odd = np.full(len(read), np.nan), np.zeros(len(read), bool)
    for index, cell in enumerate(distinct.cells[:-1]):
        was_missing = np.isnan(read[index])
        if was_missing and (column.missing is not None or not isinstance(cell, str) or not cell):
            continue
        found = find(cell, column.decimal)
        if not found and column.labels is None and not was_missing and not isinstance(cell, int):
            found = find(float(read[index]))
        if len(found) == 1:
            codes[index] = found[0]
        elif not was_missing and not is_blank(cell):
            is_odd[index] = not (column.is_mark(cell) and _meant_missing(cell, variable))
    return Encoded(codes[distinct.codes], is_odd[distinct.codes], column)


def _meant_missing(mark: Any, variable: Variable) -> bool:
    return variable.form is None or str(mark).casefold() in variable.form.marks


def refuse_odd_cells(encoded: Encoded, variable: Variable, where: str, advice: str = "") -> None:
    if not encoded.is_odd.any():
        return
    row = int(encoded.is_odd.argmax())
    cell = shown(encoded.column, row)
    if variable.labels is not None:
        cause = f"the label {cell} was not seen in training, which had {some(variable.labels)}"
        raise advised(UnknownLabelError.at(row, where, cause), advice)
    cause = f"{cell} is not {a_cell_of(variable.form or Form())}"
    raise advised(DataError.at(row, where, cause), f"; {gap_advice(encoded.column)}{advice}")


def refuse_nested(column: Column, where: str) -> None:
    if column.form.meaning == "nested":
        row = next(
            row for row, cell in enumerate(column.cells) if type(cell).__hash__ is None or isinstance(cell, tuple)
        )
        raise DataError.at(row, where, f"a {type(column.cells[row]).__name__} is neither a number nor a label")


def refuse_doubt(column: Column, where: str) -> None:
    if column.form.meaning == "day or month":
        row = int(np.isnan(column.values).argmin())
        advice = "; say whether the day is first with {dayfirst}"
        if column.origin in ("frame", "rows"):
            advice += " of read_table, or of pandas.to_datetime"
        raise advised(DataError.at(row, where, f"in {shown(column, row)}, day and month cannot be told apart"), advice)


def shown(column: Column, row: int) -> str:
    cell = column.cleaned(column.cells[row])
    return repr(cell) if isinstance(cell, str) else str(cell)


def a_cell_of(form: Form) -> str:
    if form.unit.name:
        return f"a number in {(form.unit.prefix + form.unit.suffix).strip()}"
    return {"date": "a date like the others", "time": "a time", "duration": "a duration"}.get(form.meaning, "a number")


def gap_advice(column: Column) -> str:
    is_file = column.origin in ("text", "sheet")
    return "if it marks a missing value, " + ("name it in {missing}" if is_file else "replace it with None")
