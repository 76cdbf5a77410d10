"""The way in: from anything that counts as rows to numbers in the order of a circuit's variables."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.axes import errors_on_axes, flattened
from jspn.data.batch import Batch, Rows, RowSource, Soft, as_batch
from jspn.data.schema import Schema
from jspn.door.checks import check_domains, check_shape, flat_weights, row_weights
from jspn.door.sequences import as_steps, channels_of, depth_of, has_labels, holds_whole_sequences
from jspn.door.steps import encode_sequences
from jspn.door.tracing import as_array
from jspn.errors import DataError
from jspn.tables.encoding import Unknown, encode_table
from jspn.tables.frames import as_pandas, is_frame, is_named_row, table_of
from jspn.tables.matching import Finder, some
from jspn.tables.table import Table
from jspn.variables.differences import Differences
from jspn.variables.variable import Variable, names_of


def as_array_or_table(x: Any) -> Any:
    """An array of numbers, without a copy where ``x`` is one, or else a `Table`. Labels on over two axes stay so."""
    if isinstance(x, Table):
        return x
    if isinstance(x, Soft):
        raise DataError("this needs ordinary rows: soft evidence is for queries and training")
    if is_frame(x) or is_named_row(x):
        return table_of(x)
    if isinstance(x, str) or hasattr(x, "__fspath__"):
        raise DataError(f"{str(x)[:80]!r} is not a table; to use a file, pass jspn.read_table(path)")
    if isinstance(x, list | tuple) and x and (is_frame(x[0]) or isinstance(x[0], Table)):
        raise DataError("this needs one table, not a list of them; join them first")
    try:
        array = as_array(x.toarray() if hasattr(x, "toarray") else x)
    except ValueError:
        widths = [np.size(row) for row in x]
        row = next((index for index, width in enumerate(widths) if width != widths[0]), 0)
        raise DataError.at(row, None, f"it has {widths[row]} cells, but row 0 has {widths[0]}") from None
    if isinstance(x, np.ma.MaskedArray) and array.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(x), np.nan, array)
    if array.dtype.kind in "biuf" or isinstance(array, jax.Array):
        return array
    if jnp.issubdtype(array.dtype, jnp.floating):  # such as bfloat16
        return array.astype(np.float32)
    if array.dtype.kind not in "OUSMm" or not array.ndim:
        raise DataError(
            f"rows must be a table of real numbers or labels, not a {type(x).__name__} of {array.dtype} {array.shape}"
        )
    cells = array if array.dtype.kind in "Mm" else np.array(x, object)
    return cells if cells.ndim > 2 else table_of(cells)


def as_numbers(x: Any, variables: Sequence[Variable], unknown: Unknown = "error") -> Any:
    """An array holds codes already. A table is matched to ``variables``, and gives their differences."""
    if isinstance(x, dict):
        x = _row_of(x, Differences.of(variables).columns)
    elif (channels := channels_of(variables)) is not None:
        x = as_steps(x, variables, channels)
        cells = _symbols(x, variables)
        if cells is not None:
            with errors_on_axes(cells.shape[:-1]):
                return encode_sequences(cells.reshape(-1, len(variables)), variables, unknown).reshape(cells.shape)
    return _of_rows(x, variables, unknown)


def _of_rows(x: Any, variables: Sequence[Variable], unknown: Unknown) -> Any:
    if hasattr(x, "iloc") and not is_frame(x) and {each.name for each in variables} <= set(map(str, x.index)):
        x = x.rename(str)  # a row of a frame whose columns are named by numbers
    rows = as_array_or_table(x)
    if not isinstance(rows, Table):
        if rows.ndim <= 2 or rows.dtype.kind not in "OMm":
            return rows
        with errors_on_axes(rows.shape[:-1]):
            return _of_rows(flattened(rows), variables, unknown).reshape(*rows.shape[:-1], -1)
    differences = Differences.of(variables)
    cells = np.stack([each.values for each in encode_table(rows, differences.columns, unknown).values()], axis=1)
    numbers = differences.evidence(cells, may_leave_out=unknown == "missing")
    return numbers[0] if not isinstance(x, Table) and not is_frame(x) and np.ndim(np.array(x, object)) == 1 else numbers


def _symbols(x: Any, variables: Sequence[Variable]) -> np.ndarray | None:
    """Whole sequences as (…, variables) of objects, if they hold any. Named variables are matched as a table's are."""
    is_positional = variables[0].name is None
    cells = as_pandas(x).to_numpy() if is_frame(x) and is_positional and has_labels(variables) else x
    if not isinstance(cells, np.ndarray) or cells.dtype.kind not in "OU" or cells.shape[-1:] != (len(variables),):
        return None
    return np.asarray(cells, object)


def _row_of(observed: dict[Any, Any], variables: Sequence[Variable]) -> Any:
    """A dict is one row, with the values of some variables by their names or positions. The others are missing."""
    import pandas as pd

    names = names_of(variables)
    find, cells = Finder(names), dict.fromkeys(names)
    for key, cell in observed.items():
        if len(found := find(key)) != 1:
            raise DataError(f"the model has no variable {key!r}, but {some(names)}")
        if np.ndim(cell):
            raise DataError(f"a dict is one row, but it has several values for {key!r}; pass many rows as a data frame")
        cells[names[found[0]]] = cell
    return pd.Series(cells, dtype=object)


def as_rows(rows: Rows, variables: Sequence[Variable], unknown: Unknown = "error") -> Any:
    """The cells as (…, variables), with the leading axes that they were given. Reads no cell of an array."""
    x = as_numbers(as_batch(rows).x, variables, unknown)
    check_shape(x.shape, len(variables))
    return x


def flat_batch(rows: Rows, variables: Sequence[Variable], unknown: Unknown = "error") -> Batch:
    """The cells as (rows, variables), and any weights as (rows,). The values of neither are checked yet."""
    x = as_rows(rows, variables, unknown)
    return Batch(flattened(x), flat_weights(as_batch(rows).weight, x.shape[:-1]))


def checked_rows(rows: Rows, schema: Schema, unknown: Unknown = "error") -> tuple[np.ndarray, np.ndarray]:
    """All cells as (rows, variables), and their weights, for work on the host."""
    x, weight = flat_batch(rows, schema.variables, unknown)
    x, weight = np.asarray(x), row_weights(weight, len(x))
    check_domains(schema, x, weight)
    return x, weight


def is_source(data: Any, variables: Sequence[Variable]) -> TypeGuard[Iterable[Rows]]:
    """Whether ``data`` yields batches, rather than being one."""
    if isinstance(data, Batch | Soft | str | dict) or not isinstance(data, Iterable):
        return False
    if hasattr(data, "__array__") or is_frame(data):
        return False
    if isinstance(data, list | tuple):
        if not data or isinstance(data[0], Batch | Soft):
            return bool(data)
        channels = channels_of(variables)
        if channels is not None and depth_of(data[0]) == 2:
            is_one_step = len(channels) == len(variables)  # then rows of steps and rows of sequences look alike
            return not is_one_step and holds_whole_sequences(data[0], variables, channels)
        return depth_of(data[0]) == 2 + bool(channels)
    return True


def batches_of(data: RowSource | None, variables: Sequence[Variable]) -> Iterator[Batch]:
    """Each batch that has rows."""
    if not is_source(data, variables):
        yield as_batch(data)
        return
    if isinstance(data, Iterator):
        raise DataError(
            "every pass reads the batches again, but an iterator or generator can be read only once: "
            "pass a list, or an object whose __iter__ starts afresh"
        )
    for batch in map(as_batch, data):
        x = batch.x.log_likelihoods if isinstance(batch.x, Soft) else batch.x
        if len(x) if isinstance(x, list | tuple) else np.shape(x)[:1] != (0,):
            yield batch
