"""Finds the rows that sum up other rows."""

import re
from collections.abc import Sequence

import numpy as np

from jspn.tables.cells import Column

SUM_WORDS = r"(?:grand |sub-? ?)?tota(?:ls?|al|le|lt|ux)|sum(?:me|ma)?|(?:ins)?gesamt|итого|合計|合计"
MEAN_WORDS = "average|avg|mean|mittelwert"
SUMMARY = re.compile(rf"\b(?:{SUM_WORDS}|(?P<mean>{MEAN_WORDS}))\b", re.I)
LAST_ROWS, MIN_ROWS = 3, 8


def total_rows(columns: Sequence[Column]) -> list[int]:
    """A word such as Total is not enough, since it may be a label: the row's numbers must bear it out."""
    numeric = [column.values for column in columns if column.labels is None and column.form.meaning == "number"]
    labelled = [column for column in columns if column.labels is not None]
    if not numeric or len(numeric[0]) < 3:
        return []
    words = {row: label for column in labelled for row, label in _summary_labels(column).items()}
    totals: list[int] = []
    for row in sorted(words):
        if _is_borne_out(words[row], row, numeric, totals):
            totals.append(row)
    last = len(numeric[0]) - 1
    has_own_labels = all((column.values == column.values[last]).sum() <= 1 for column in labelled)
    if not totals and last >= MIN_ROWS and has_own_labels and _is_plain_sum(numeric, bool(labelled)):
        return [last]
    return totals


def _summary_labels(column: Column) -> dict[int, str]:
    """The rows with such a word, in a label that no other row has. Only subtotals may repeat."""
    found: dict[int, str] = {}
    for code, label in enumerate(column.labels or ()):
        if isinstance(label, str) and len(label) < 40 and SUMMARY.search(label):
            rows = np.flatnonzero(column.values == code).tolist()
            if len(rows) == 1 or label.casefold().startswith("sub"):
                found |= dict.fromkeys(rows, label)
    return found


def _is_borne_out(label: str, row: int, numeric: list[np.ndarray], earlier: list[int]) -> bool:
    rows = np.arange(len(numeric[0]))
    is_data = ~np.isin(rows, [*earlier, row])
    is_at_end, word = row >= len(rows) - LAST_ROWS, SUMMARY.fullmatch(label.rstrip(" :."))
    filled = [values for values in numeric if not np.isnan(values[row])]
    if word and word["mean"]:
        above = [(values[row], values[is_data & (rows < row) & ~np.isnan(values)]) for values in filled]
        return is_at_end and bool(above) and all(len(rest) > 2 and _close(cell, rest.mean()) for cell, rest in above)
    if word and is_at_end and (not filled or any(values[row] > 1.5 * _largest(values[:row]) for values in filled)):
        return True
    spans = is_data & (rows < row), is_data & (rows < row) & (rows > max(earlier, default=-1)), is_data
    return any(_is_sum(values[row], values[span]) for values in filled for span in spans)


def _is_plain_sum(numeric: list[np.ndarray], has_labels: bool) -> bool:
    """Whether each number of the last row, which no word announces, is its column's sum."""
    filled = [values for values in numeric if not np.isnan(values[-1])]
    is_sum = [_is_sum(values[-1], values[:-1], 1e-6, MIN_ROWS // 2) for values in filled]
    return len(filled) >= (1 if has_labels else 2) and all(is_sum)


def _is_sum(cell: float, terms: np.ndarray, tolerance: float = 2e-3, fewest: int = 2) -> bool:
    terms = terms[np.isfinite(terms) & (terms != 0)]
    return len(terms) >= fewest and cell != 0 and _close(cell, terms.sum(), tolerance)


def _close(cell: float, expected: float, tolerance: float = 2e-3) -> bool:
    return bool(abs(cell - expected) <= tolerance * abs(expected))


def _largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(abs(values), initial=0))
