"""The tables that commands read and write, and what the user is told of them."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from jspn.door.checks import check_domains, outside_domains
from jspn.errors import DataError, advice_of, advised
from jspn.files.options import Options
from jspn.files.read_table import read_file
from jspn.files.sheet import Sheet
from jspn.files.source import FileTable
from jspn.files.write_table import Filled, printed, write_table
from jspn.model.params import Model
from jspn.queries.imputation import impossible_cells
from jspn.relations.imputation import training_variables
from jspn.tables.cells import is_blank
from jspn.tables.encoding import AS_MISSING, Encoded, encode_table
from jspn.tables.table import python_cells
from jspn.variables.differences import Differences
from jspn.variables.variable import Variable

MAX_LISTED = 12


def table_at(path: str, arguments: Namespace, expected: Sequence[Variable] = ()) -> FileTable:
    options = {name: getattr(arguments, name) for name in Options._fields if name != "expected"}
    return read_file(path, Options(**options, expected=Differences.of(expected).columns))


@contextmanager
def opened_table(path: str, arguments: Namespace, expected: Sequence[Variable] = ()) -> Iterator[FileTable]:
    """An error about a row gets the file and the line."""
    table = table_at(path, arguments, expected)
    try:
        yield table
    except DataError as error:
        raise located(error, path, table) from None


class LocatedError(DataError):
    """An error whose message already names its file."""


def located(error: DataError, path: str, table: FileTable) -> DataError:
    if isinstance(error, LocatedError):
        return error
    message = str(error).removeprefix(f"in {error.split}, ")
    if error.row is None:
        found = LocatedError(f"{path}: {message}")
    else:
        found = LocatedError(f"{path}, {place_of(table, error.row)}{message.removeprefix(f'row {error.row}')}")
    vars(found)["advice"] = advice_of(error)
    return found


def place_of(table: FileTable, row: int) -> str:
    has_lines = table.source.format in ("text", "workbook")
    return f"{'line' if has_lines else 'row'} {table.line_numbers[row]}"


def rows_of(
    table: FileTable, model: Model, arguments: Namespace, present: Sequence[int] | None = None
) -> tuple[np.ndarray, dict[int, Encoded]]:
    """The checked numbers of the user's columns, and how each was read. The table may have only those ``present``."""
    variables = Differences.of(model.circuit.variables).columns
    present = range(len(variables)) if present is None else present
    columns = encode_table(table, [variables[index] for index in present], arguments.unknown)
    report_marks(table, columns)
    x = np.full((len(table), len(variables)), np.nan)
    x[:, present] = np.stack([each.values for each in columns.values()], axis=1)
    if arguments.unknown == "error":
        try:
            check_domains(model.circuit.schema, x)
        except DataError as error:
            advised(error, f"; {AS_MISSING}")
            raise
        return x, columns
    x[outside_domains(model.circuit.schema, x)] = np.nan
    x[impossible_cells(*model, x)] = np.nan
    counts = {
        at: int((np.isnan(x[:, index]) & ~each.is_missing).sum())
        for index, (at, each) in zip(present, columns.items(), strict=True)
    }
    if any(counts.values()):
        note(f"unknown cells treated as missing: {by_column(table, counts)}")
    return x, columns


def validation_rows(model: Model, arguments: Namespace) -> np.ndarray | None:
    if arguments.valid is None:
        return None
    with opened_table(arguments.valid, arguments, model.circuit.variables) as table:
        return training_variables(model, rows_of(table, model, arguments)[0])


def report_marks(table: FileTable, columns: Mapping[int, Encoded]) -> None:
    marks: dict[str, Counter[int]] = {}
    for at, each in columns.items():
        for cell in python_cells(each.column.cells[each.is_missing]):
            if not is_blank(cell):
                marks.setdefault(str(cell).strip(), Counter())[at] += 1
    for mark, counts in marks.items():
        note(f"{mark!r} is taken for a missing value (--missing sets the marks): {by_column(table, counts)}")


def by_column(table: FileTable, counts: Mapping[int, int], most: int | None = MAX_LISTED) -> str:
    listed = [f"{count:,} in {table.where(at)}" for at, count in counts.items() if count]
    return ", ".join(listed[:most]) + (", …" if listed[:most] != listed else "")


def note(message: str) -> None:
    print(f"jspn: {message}", file=sys.stderr)


def put_rows(output: str | None, rows: Sheet | Filled, as_json: bool) -> None:
    if output is None:
        sys.stdout.write(printed(rows, as_json))
    else:
        write_table(output, rows)
