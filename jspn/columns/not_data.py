"""What in a table is not data: empty columns, lists, identifiers, free text, stray cells and totals."""

import re
import warnings
from typing import Any

import numpy as np

from jspn.columns.totals import total_rows
from jspn.errors import DataError, advised
from jspn.tables.cells import Column
from jspn.tables.encoding import a_cell_of, gap_advice, refuse_doubt, shown
from jspn.tables.mixed import Mixed
from jspn.tables.numbers import is_code
from jspn.tables.readings import sort_of
from jspn.tables.table import Table

MAX_LABELS = 1000  # the most that are inferred, not declared
FEW_VALUES = 10  # so few numbers may be labels, beside others such as "3+"
MIN_IDENTIFIERS, EXPECTED_REPEATS = 20, 7
IDENTIFIER_NAME = re.compile(r"(?:^|[\W_])(?i:id|key|uid|index)$|[a-z](?:ID|Id)$")
PLACEHOLDER = re.compile(r"\W*|#\w.*[!?]|n\W?[ad]\W?|k\.a\.|missing|unknown|tbd", re.I)


def why_not_a_variable(column: Column, where: str, name: str | None) -> str | None:
    """Stray text among numbers or dates is an error instead, since the column is likely to matter."""
    if column.form.meaning == "nested":
        return "holds lists or the like"
    values = column.values[~np.isnan(column.values)]
    if not len(values):
        return "is empty"
    if column.labels is None:
        return "numbers the rows, like an identifier" if name and _are_identifiers(column, values, name) else None
    if column.is_categorical:
        return None
    refuse_doubt(column, where)
    _check_strays(column, where)
    distinct = len(np.unique(values))
    if distinct > MAX_LABELS or distinct > max(20, len(values) / 2) or distinct == len(values) >= 8:
        return f"has {distinct:,} different texts in {len(values):,} cells, like identifiers or free text"
    return None


def _are_identifiers(column: Column, values: np.ndarray, name: str) -> bool:
    """Whole numbers that never repeat, though measurements so close together would, or though their name says id."""
    distinct = np.unique(values)
    if column.form.meaning != "number" or column.form.unit.name or not len(values) == len(distinct) >= MIN_IDENTIFIERS:
        return False
    if (distinct != np.floor(distinct)).any() or not np.isfinite(distinct).all():
        return False
    expected_repeats = len(values) ** 2 / (2 * (distinct[-1] - distinct[0] + 1))
    is_dense = expected_repeats >= EXPECTED_REPEATS and np.median(np.diff(distinct)) <= 4
    return bool((is_dense and distinct[0] < 1e8) or IDENTIFIER_NAME.search(name))


def strays(column: Column) -> tuple[Column, np.ndarray] | None:
    """If a column of labels is mostly numbers or dates: the column of those, and the rows of the other cells."""
    if column.labels is None or column.is_categorical or column.form.meaning != "label":
        return None
    some = [column.labels[int(code)] for code in column.values[:: len(column.values) // 500 + 1] if code >= 0]
    if sum(sort_of(label, column.decimal) is not None for label in some) < len(some) / 4:
        return None
    if any(map(is_code, column.labels)):
        return None
    mixed = Mixed.of(column)
    typed, is_odd = mixed.keeping(mixed.like_the_usual())
    numbers = typed.values[~np.isnan(typed.values)]
    odd_texts = {column.labels[int(code)] for code in np.unique(column.values[is_odd])}
    is_whole = typed.form.meaning == "number" and typed.form.step == 1 and not typed.form.unit.name
    has_lettered_codes = is_whole and sum(map(_is_lettered_code, odd_texts)) >= 3
    return (typed, is_odd) if len(numbers) > is_odd.sum() > 0 and not has_lettered_codes else None


def _is_lettered_code(text: Any) -> bool:
    return bool(re.search(r"\d", text) and re.search(r"[^\W\d]", text))


def are_clearly_stray(typed: Column, is_odd: np.ndarray) -> np.ndarray:
    """Among many different numbers any text is, and among few only what stands for nothing, such as a dash."""
    if len(np.unique(typed.values[~np.isnan(typed.values)])) > FEW_VALUES:
        return is_odd
    result = is_odd.copy()
    result[is_odd] = [PLACEHOLDER.fullmatch(str(cell).strip()) is not None for cell in typed.cells[is_odd]]
    return result


def _check_strays(column: Column, where: str) -> None:
    if (found := strays(column)) is None:
        return
    typed, is_odd = found
    is_clear = are_clearly_stray(typed, is_odd)
    row = int((is_clear if is_clear.any() else is_odd).argmax())
    cause = f"{shown(column, row)} is not {a_cell_of(typed.form)}, though most of its column is"
    advice = f"; {gap_advice(column)}"
    if is_clear.any():
        raise advised(DataError.at(row, where, cause), advice + ", or else declare it with {variables}")
    if is_odd.sum() <= max(1, 0.02 * len(is_odd)):
        warning = UserWarning(f"{where}: {cause}, so all its cells are taken for labels")
        warnings.warn(advised(warning, advice), stacklevel=6)


def without_strays(column: Column) -> Column:
    """With stray cells and infinite numbers taken as missing."""
    column = column._replace(values=np.where(np.isinf(column.values), np.nan, column.values))
    found = strays(column)
    if found is None or not are_clearly_stray(*found).any():
        return column
    return found[0]


def refuse_totals(table: Table, undeclared: list[int]) -> None:
    """A frame's rows are the user's to choose, so none is passed over as in a file."""
    columns = [each for at, each in enumerate(table.columns) if at in undeclared or each.labels is None]
    if table.source is None and table.names and (rows := total_rows(columns)):
        cells = [shown(column, rows[0]) for column in table.columns if not np.isnan(column.values[rows[0]])]
        raise DataError.at(rows[0], None, f"the row with {', '.join(cells[:4])} sums up other rows; remove it")
