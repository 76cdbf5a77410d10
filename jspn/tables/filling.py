"""Fills the missing cells of a column, in the manner of the cells around them."""

import datetime as dt
from dataclasses import replace
from typing import Any

import numpy as np

from jspn.tables.cells import Column, unguarded
from jspn.tables.dates import spell_like
from jspn.tables.encoding import Encoded, scale_between
from jspn.tables.readings import TRUTHS
from jspn.tables.seconds import wall_clock
from jspn.tables.table import python_cells
from jspn.tables.texts import text_of
from jspn.tables.values import as_cells, spelled
from jspn.variables.forms import Form
from jspn.variables.variable import Variable

EXAMPLES = 200  # the cells that show a column's manner


def fills_for(encoded: Encoded, variable: Variable, numbers: np.ndarray) -> dict[int, Any]:
    """A cell for each row that lacks one, from a number for every row. A variable that never saw a cell has none."""
    if variable.form is not None and variable.form.meaning == "empty":
        return {}
    column, missing_at = encoded.column, np.flatnonzero(encoded.is_missing)
    observed = np.flatnonzero(~np.isnan(encoded.values))
    examples = python_cells(column.cells[observed[:EXAMPLES]])
    own, values = _in_terms_of(column, variable, numbers[missing_at])
    cells = as_cells(own, values)
    if column.origin == "text" or _are_text(examples, column, variable):
        texts = [str(example).strip() for example in examples]
        cells = [_as_text(cell, own, column, texts) for cell in cells]
    elif column.form.meaning == "boolean" or column.form.dtype in ("boolean", "bool[pyarrow]"):
        cells = list(map(_as_truth, cells))
    elif examples:
        cells = [_like(examples[-1], cell) for cell in cells]
    elif column.form.dtype in (None, "object") or column.origin == "sheet":
        cells = [with_unit(cell, own) for cell in cells]
    if variable.kind != "real":  # a value that the column already has is spelled as it is there
        codes, first = np.unique(encoded.values[observed], return_index=True)
        known = python_cells(column.cells[observed[first]])
        spellings = dict(zip(codes, map(unguarded, known) if column.origin == "text" else known, strict=True))
        cells = [spellings.get(code, cell) for code, cell in zip(numbers[missing_at], cells, strict=True)]
    return dict(zip(missing_at.tolist(), cells, strict=True))


def with_unit(cell: Any, variable: Variable) -> Any:
    form = variable.form or Form()
    return spelled(cell, form) if form.unit.name and isinstance(cell, int | float) else cell


def _are_text(examples: list[Any], column: Column, variable: Variable) -> bool:
    """A frame's column with neither a cell nor a type gets text only for numbers that were text in training."""
    if examples:
        return all(isinstance(cell, str) for cell in examples)
    if column.origin == "frame" and column.form.dtype is None and variable.form is not None:
        return variable.form.dtype == "text" and variable.form.meaning == "number"
    return column.form.dtype == "text"


def _in_terms_of(column: Column, variable: Variable, numbers: np.ndarray) -> tuple[Variable, np.ndarray]:
    """The variable and its numbers with the unit, zone and type of the column, which may differ from training's."""
    found, wanted = column.form, variable.form or Form()
    if variable.labels is not None or (found.meaning == "empty" and found.step is None):
        return variable, numbers
    if found.meaning == "empty":  # all that it shows is a frame's type
        is_moment = "time" in (found.dtype or "") or "date" in (found.dtype or "")
        found = wanted._replace(dtype=found.dtype, zone=found.zone) if is_moment else found._replace(meaning="number")
    scale = scale_between(found, variable.form, column.origin) or 1.0
    step: float | None
    if found.is_temporal:
        step = max(found.step or 0, wanted.step or 0)
        numbers = wall_clock(numbers, wanted.zone) if found.zone is None else numbers
    elif found.dtype not in (None, "text") and found.step:
        step = found.step
    elif found.unit.name:
        step = min(found.step or 1, wanted.step or 1) if scale == 1 else found.step or 1
    else:
        step = wanted.step if scale == 1 and not wanted.is_temporal else None
    own = replace(variable, form=found._replace(step=step))
    return (own, numbers) if scale == 1 else (Variable(None, "real", form=own.form), numbers / scale)


def _as_text(cell: Any, variable: Variable, column: Column, examples: list[str]) -> str:
    form = variable.form or Form()
    if isinstance(cell, dt.date | dt.time):
        moment = _like(dt.datetime.min, cell)
        return spell_like(examples, moment, column.form.day_first) or text_of(cell)
    if isinstance(cell, dt.timedelta) and examples and not any("day" in example for example in examples):
        return _as_clock(cell, examples[0].count(":"))
    if type(cell) in (int, float) and form.unit.name:
        return spelled(cell, form, column.decimal)
    return text_of(cell, column.decimal)


def _as_truth(cell: Any) -> Any:
    """A model that was learned from text has the words true and false as its labels."""
    return bool(TRUTHS[cell.casefold()]) if isinstance(cell, str) and cell.casefold() in TRUTHS else cell


def _as_clock(duration: dt.timedelta, colons: int) -> str:
    minutes, rest = divmod(abs(duration), dt.timedelta(minutes=1))
    seconds = str(rest)[len("0:00") :] if colons > 1 else ""
    return f"{'-' * (duration.days < 0)}{minutes // 60}:{minutes % 60:02}{seconds}"


def _like(example: Any, cell: Any) -> Any:
    """A day among moments becomes its midnight."""
    if isinstance(example, dt.datetime) and type(cell) is dt.date:
        return dt.datetime.combine(cell, dt.time())
    return cell
