"""What is known of a file before it is read."""

from collections.abc import Sequence
from typing import NamedTuple

from jspn.variables.variable import Variable


class Options(NamedTuple):
    """Those of `read_table`, and the variables of the model that the table is for, which help to find its header."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    missing: Sequence[str] | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    per_row: bool = False  # each row gets an answer, so a row with no cell at all keeps its place
    expected: Sequence[Variable] = ()
