"""The rows of a grid that are not data: further headers, units and footnotes."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

from jspn.files.header import SAMPLE, filled_cells, is_value
from jspn.files.source import Line
from jspn.tables.cells import clean, is_blank, is_mark
from jspn.tables.matching import Finder
from jspn.tables.texts import text_of
from jspn.variables.variable import Variable

MAX_EXTRA_HEADERS, MAX_NOTES = 3, 20
NOTE = re.compile(r"(?:sources?|notes?)\s*:|\*+\s?\w|```$|©", re.I)


def further_headers(header: list[Any], below: list[Line], missing: Sequence[str] | None) -> dict[int, str]:
    """The lines that repeat the header, and those right under it that have only words where the rest have numbers."""

    def observed(cells: Any) -> list[Any]:
        return [cell for cell in map(clean, cells) if not is_blank(cell) and not is_mark(cell, missing)]

    def is_second_header(cells: list[Any], rest: list[Line]) -> bool:
        columns = [observed(column) for column in zip(*(row for _, row in rest), strict=True)]
        pairs = [(clean(cell), later) for cell, later in zip(cells, columns, strict=False) if observed([cell])]
        if any(is_value(cell) or cell in later for cell, later in pairs):
            return False
        return any(sum(map(is_value, later)) >= 0.7 * len(later) > 1 for _, later in pairs)

    is_names = len(header) > 1 and not all(map(is_value, observed(header)))
    reasons = {number: "repeats the header" for number, cells in below if is_names and cells == header}
    rest = [line for line in below[:SAMPLE] if line[0] not in reasons]
    for index, (number, cells) in enumerate(rest[:MAX_EXTRA_HEADERS]):
        if not is_second_header(cells, rest[index + 1 :]):
            break
        reasons[number] = "is a second header, or has units"
    return reasons


def footnotes(lines: list[Line], width: int, expected: Sequence[Variable]) -> dict[int, str]:
    """The last lines, if each is one text of its own, and they are set apart or begin as a note does.

    A label of one of the ``expected`` variables is no note, but a row with a single observation.
    """
    first = len(lines)
    while (
        first > max(2, len(lines) - MAX_NOTES) and width > 1 and _is_lone_text(lines[first - 1][1], lines[: first - 1])
    ):
        if any(
            Finder(variable.labels or ())(cell) for variable in expected for cell in filled_cells(lines[first - 1][1])
        ):
            break
        first -= 1
    for index in range(first, len(lines)):
        (before, cells), (number, note) = lines[index - 1], lines[index]
        breaks = sum(len(re.findall(r"\r\n?|\n", cell)) for cell in cells if isinstance(cell, str))
        if number > before + breaks + 1 or any(NOTE.match(str(cell).strip()) for cell in note):
            return {number: "is a note" for number, _ in lines[index:]}
    return {}


def _is_lone_text(cells: list[Any], above: list[Line]) -> bool:
    filled = [(index, cell) for index, cell in enumerate(cells) if not is_blank(cell)]
    if len(filled) != 1:
        return False
    ((index, cell),) = filled
    return not is_value(clean(cell)) and not any(row[index : index + 1] == [cell] for _, row in above)


def warn_passed_over(where: str, cells: Sequence[Any], reason: str) -> None:
    shown = ", ".join([repr(text_of(clean(cell))) for cell in cells if not is_blank(cell)][:4])
    warnings.warn(f"{where}: the row with {shown} {reason}, and is passed over", stacklevel=5)
