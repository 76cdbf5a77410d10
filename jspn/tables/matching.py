"""Turns what users pass as rows into numbers: columns by name, and labels into codes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.variables import Variable, column_name
from jspn.errors import DataError, UnknownLabelError
from jspn.tables.cells import Column, loosely
from jspn.tables.table import Table, is_frame, table_of

Unknown = Literal["error", "missing"]


def as_array_or_table(x: Any) -> Any:
    """An array of numbers, without a copy where ``x`` is one, or else a `Table`."""
    if isinstance(x, jax.core.Tracer | Table):
        return x
    if is_frame(x) or is_named_row(x):
        return table_of(x)
    if isinstance(x, str) or hasattr(x, "__fspath__"):
        raise DataError(f"{str(x)[:80]!r} is not a table; to use a file, pass jspn.read_table(path)")
    try:
        array = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(x)
    except ValueError:
        widths = [np.size(row) for row in x]
        row = next((index for index, width in enumerate(widths) if width != widths[0]), 0)
        raise DataError.at(row, None, f"it has {widths[row]} cells, but row 0 has {widths[0]}") from None
    if isinstance(x, np.ma.MaskedArray) and array.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(x), np.nan, array)
    if array.dtype.kind in "biuf":
        return array
    if jnp.issubdtype(array.dtype, jnp.floating):  # such as bfloat16
        return array.astype(np.float32)
    if array.dtype.kind not in "OUS" or array.ndim not in (1, 2):
        raise DataError(
            f"rows must be a table of real numbers or labels, not a {type(x).__name__} of {array.dtype} {array.shape}"
        )
    return table_of(np.array(x, object))


def is_named_row(x: Any) -> bool:
    return hasattr(x, "iloc") and not is_frame(x) and any(isinstance(key, str) for key in x.index)


def as_numbers(x: Any, variables: Sequence[Variable], unknown: Unknown = "error") -> Any:
    """An array holds codes already. A table is matched to ``variables``."""
    rows = as_array_or_table(x)
    if not isinstance(rows, Table):
        return rows
    positions = match_columns(rows, variables)
    columns = [
        _codes(rows.columns[at], variables[index], column_name(at, rows.name_of(at)), unknown)
        for index, at in enumerate(positions)
    ]
    numbers = np.stack(columns, axis=1)
    return numbers[0] if not isinstance(x, Table) and not is_frame(x) and np.ndim(np.array(x, object)) == 1 else numbers


def match_columns(table: Table, variables: Sequence[Variable]) -> list[int]:
    """The column of each variable: by name if both sides have names, otherwise by position."""
    if table.names is None or any(variable.name is None for variable in variables):
        if len(table.columns) != len(variables):
            why = "the circuit has no names" if table.names else "the table has no header"
            raise DataError(
                f"the rows have {len(table.columns)} columns, but the circuit has {len(variables)} variables, "
                f"and {why} to match by"
            )
        return list(range(len(variables)))
    find, positions = Finder(table.names), []
    for variable in variables:
        found = find(variable.name)
        if len(found) != 1:
            problem = f"has {len(found)} columns named" if found else "has no column"
            raise DataError(f"the table {problem} {variable.name!r}; its columns are {_some(table.names)}")
        positions += found
    if len(set(positions)) < len(positions):
        raise DataError(f"column {table.names[max(positions, key=positions.count)]!r} matches two variables")
    return positions


class Finder:
    """The positions of a name or label: of its exact spelling, or else of any spelling."""

    def __init__(self, keys: Sequence[Any]) -> None:
        self.exact, self.loose = defaultdict(list), defaultdict(list)
        for index, key in enumerate(keys):
            self.exact[key].append(index)
            self.loose[loosely(key)].append(index)

    def __call__(self, key: Any, decimal: str = ".") -> list[int]:
        return self.exact.get(key) or self.loose.get(loosely(key, decimal), [])


def _codes(column: Column, variable: Variable, where: str, unknown: Unknown) -> np.ndarray:
    if column.labels is None and variable.labels is None:
        return column.values
    observed = ~np.isnan(column.values)
    distinct, inverse = np.unique(column.values[observed], return_inverse=True)
    find, codes = Finder(variable.labels or ()), np.full(len(distinct), np.nan)
    for index, value in enumerate(distinct.tolist()):
        cell = value if column.labels is None else column.labels[int(value)]
        if variable.labels is None:
            found = [number] if isinstance(number := loosely(cell, column.decimal), float) else []
        else:
            found = list(find(cell, column.decimal))
        if len(found) == 1:
            codes[index] = found[0]
        elif variable.labels is None:
            raise DataError.at(
                int((column.values == value).argmax()),
                where,
                f"{cell!r} is not a number; if it marks a gap, name it in the missing option",
            )
        elif unknown == "error":
            raise UnknownLabelError.at(
                int((column.values == value).argmax()),
                where,
                f"the label {cell!r} was not seen in training, which had {_some(variable.labels)}; "
                "to treat it as missing, use encode(..., unknown='missing') or --unknown missing",
            )
    result = np.full(len(observed), np.nan)
    result[observed] = codes[inverse]
    return result


def _some(items: Sequence[Any]) -> str:
    return ", ".join(map(repr, items[:8])) + ", …" * (len(items) > 8)
