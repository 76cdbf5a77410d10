"""The inputs and outputs of commands."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jspn.data.checks import check_domains
from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.labels import encode
from jspn.tables.cells import clean, column_of
from jspn.tables.read_table import read_table
from jspn.tables.table import Table
from jspn.tables.write_table import Sheet, as_text, write_table


def table_at(path: str, arguments: Namespace) -> Table:
    options = ("delimiter", "decimal", "encoding", "header", "missing", "sheet")
    return read_table(path, **{name: getattr(arguments, name) for name in options})


@contextmanager
def opened_table(path: str, arguments: Namespace) -> Iterator[Table]:
    """An error about a row gets the file and the line."""
    table = table_at(path, arguments)
    try:
        yield table
    except DataError as error:
        raise located(error, path, table) from None


def located(error: DataError, path: str, table: Table) -> DataError:
    message = str(error).removeprefix(f"in {error.split}, ")
    if error.row is None or table.lines is None:
        return DataError(f"{path}: {message}")
    return DataError(f"{path}, line {table.lines[error.row]}{message.removeprefix(f'row {error.row}')}")


def validation_rows(circuit: Circuit, arguments: Namespace) -> np.ndarray | None:
    if arguments.valid is None:
        return None
    with opened_table(arguments.valid, arguments) as table:
        rows = encode(circuit, table, getattr(arguments, "unknown", "error"))
        check_domains(circuit.schema, rows)
        return rows


def check_output(output: str | None, *inputs: str | None) -> None:
    """Fails before the work, not after it."""
    if output is None:
        return
    path = Path(output)
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(
            f"cannot write {output}: " + ("it is a folder" if path.is_dir() else f"there is no folder {path.parent}")
        )
    if any(each and path.exists() and os.path.exists(each) and path.samefile(each) for each in inputs):
        raise ValueError(f"{output} is an input, and would be overwritten; choose another output")


def print_result(arguments: Namespace, fields: dict[str, Any], text: str | None = None) -> None:
    if arguments.json:
        print(json.dumps(_finite(fields), ensure_ascii=False, default=str))
    else:
        shown = {
            key.replace("_", " "): f"{value:.6f}" if isinstance(value, float) else value
            for key, value in fields.items()
        }
        print("\n".join(f"{key}: {value}" for key, value in shown.items()) if text is None else text)


def _finite(value: Any) -> Any:
    """JSON has no −∞, so an impossible row's score is null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def put_rows(arguments: Namespace, sheet: Sheet) -> None:
    if arguments.output is not None:
        write_table(arguments.output, sheet)
        if arguments.json:
            print_result(arguments, {"output": arguments.output, "rows": len(sheet.columns[0])})
    elif arguments.json:
        columns = []
        for cells in sheet.columns:
            column = column_of(cells, getattr(arguments, "missing", None), sheet.dialect.decimal)
            columns.append([clean(cell, ()) for cell in cells] if column.labels else column.values.tolist())
        print_result(arguments, {"columns": sheet.names, "rows": list(zip(*columns, strict=True))})
    else:
        sys.stdout.write(as_text(sheet._replace(dialect=sheet.dialect._replace(newline="\n"))))
