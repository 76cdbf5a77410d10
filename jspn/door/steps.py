"""The cells of a sequence's steps as numbers, a channel at a time: labels become codes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.data.schema import Schema
from jspn.door.checks import encode_cells
from jspn.door.sequences import channels_of, has_labels, stacked
from jspn.door.tracing import as_array, has_tracers
from jspn.errors import DataError, UnknownLabelError
from jspn.model.offsets import FAR
from jspn.model.params import default_float
from jspn.tables.column import column_of
from jspn.tables.encoding import AS_MISSING, Unknown, encode_column, refuse_odd_cells
from jspn.tables.frames import is_named_row
from jspn.variables.variable import Variable, column_name


def encode_channel(cells: np.ndarray, variable: Variable, unknown: Unknown = "error") -> np.ndarray:
    """The numbers of a vector of objects. A cell that is exactly a label is that symbol, even if it is white space."""
    code_of = {label: code for code, label in enumerate(variable.labels or ()) if isinstance(label, str)}
    numbers, others = np.full(len(cells), np.nan), cells.copy()
    for index, cell in enumerate(cells if code_of else ()):
        if isinstance(cell, str) and cell in code_of:
            numbers[index], others[index] = code_of[cell], None
        elif isinstance(cell, str) and cell.isspace() and unknown == "error":
            raise UnknownLabelError.at(index, None, f"the symbol {cell!r} was not seen in training")
    if all(cell is None for cell in others):
        return numbers
    encoded = encode_column(column_of(list(others), "rows"), variable, "a cell")
    if unknown == "error":
        refuse_odd_cells(encoded, variable, "a cell", f"; {AS_MISSING}")
    return np.where(np.isnan(numbers), encoded.values, numbers)


@contextmanager
def errors_at_steps(length: int, place: Callable[[int], str]) -> Iterator[None]:
    """In this block, sequences of this length lie end to end. An error about one of their steps is raised again
    with its sequence as the row, and with the ``place`` of its position there."""
    try:
        yield
    except DataError as error:
        if error.row is None:
            raise
        row, position = divmod(error.row, length)
        raise type(error).at(row, place(position), str(error).partition(": ")[2]) from None


def encode_sequences(cells: np.ndarray, variables: Sequence[Variable], unknown: Unknown = "error") -> np.ndarray:
    """The numbers of (sequences, variables) of objects. All steps of a channel are read together."""
    period = len(channels_of(variables) or ()) or 1
    length = len(variables) // period
    if list(variables) != list(variables[:period]) * length:  # as after some variables were summed out
        period, length = len(variables), 1

    def of_channel(channel: int) -> np.ndarray:
        with errors_at_steps(length, lambda position: column_name(position * period + channel, None)):
            return encode_channel(cells[:, channel::period].ravel(), variables[channel], unknown)

    return np.stack(list(map(of_channel, range(period))), axis=1).reshape(cells.shape)


def series_as_numbers(series: Any, step: Sequence[Variable]) -> AnyArray:
    """One series of any length as (steps, channels) of numbers. ``step`` has a variable for each channel."""
    cells = stacked([series], channels_of(step) or (), as_labels=has_labels(step))
    return _as_numbers(cells.reshape(-1, len(step)), step)


def one_step(cells: Any, step: Sequence[Variable]) -> AnyArray:
    """One step as (1, channels) of numbers. Cells that go by name hold labels, as those of a frame do."""
    if (names := channels_of(step)) and set(names) <= set(getattr(cells, "_fields", ())):  # as from `itertuples`
        cells = cells._asdict()
    if isinstance(cells, dict) or is_named_row(cells):
        row = _by_name(dict(cells), step)
    elif has_tracers(cells):
        row = jnp.asarray(cells)
    else:
        row = stacked([cells if np.ndim(cells) else [cells]], (), as_labels=has_labels(step))
    if row.size != len(step):
        raise DataError(f"a step has {len(step)} cells, but this has {row.size}; use jax.vmap for several")
    return _as_numbers(row.reshape(1, -1), step)


def _by_name(cells: dict[Any, Any], step: Sequence[Variable]) -> AnyArray:
    """A channel that is not named is missing. Other names are passed over, unless one could be a misspelt channel."""
    names = channels_of(step) or ()
    unknown = [key for key in cells if key not in names]
    if unknown and not (names and all(name in cells for name in names)):
        raise DataError(f"the hmm has no channel {unknown[0]!r}; their names are {list(names)}")
    row = [cells.get(name, np.nan) for name in names]
    if not has_tracers(row):
        return np.array([cell.item() if isinstance(cell, AnyArray) else cell for cell in row], object)
    if any(not isinstance(label, str) for variable in step for label in variable.labels or ()):
        raise DataError("traced cells are codes, but these channels have numbers as labels: encode the series first")
    return jnp.asarray(row)


def _as_numbers(steps: AnyArray, step: Sequence[Variable]) -> AnyArray:
    return encode_sequences(np.asarray(steps), step) if steps.dtype == object else steps


def encode_steps(schema: Schema, numbers: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The cells that leaves see of (steps, channels) of numbers, and the sum of each step's log-factors."""
    numbers = as_array(numbers)
    real, is_traced = default_float(), has_tracers(numbers)
    if is_traced and real == np.float32:
        _refuse_lost_digits(schema, numbers.dtype)
    cells, log_factors = encode_cells(schema, numbers, real)
    if is_traced and numbers.dtype == np.int32 and schema.has_offsets:
        cells = jnp.where(schema.offset[None] == 0, cells, _less_offsets(numbers, schema.offset, real))
    return cells, np.zeros(len(cells), real) if log_factors is None else log_factors.sum(1)


def _less_offsets(numbers: AnyArray, offsets: np.ndarray, real: np.dtype) -> Array:
    """(steps, channels) of int32 less their offsets. They go in two halves, since float32 holds either exactly."""
    low = numbers % 2**16
    coarse = offsets.astype(real)
    high = jnp.asarray(numbers - low, real) - coarse[None]
    return (high + jnp.asarray(low, real)) - (offsets - coarse).astype(real)[None]


def _refuse_lost_digits(schema: Schema, dtype: np.dtype) -> None:
    """Traced floats are float32 before the filter sees them, which is too coarse for a narrow channel far from 0."""
    for index, (variable, centre) in enumerate(zip(schema.variables, schema.centre, strict=True)):
        is_exact = dtype == np.int32 and not schema.has_codebook[index] and abs(centre) < 2**31
        if not is_exact and variable.scale is not None and abs(centre) > FAR * variable.scale:
            raise DataError(
                f"channel {index} lies near {centre:.6g} with a spread of {variable.scale:.3g}, so traced cells have "
                "lost their digits to float32. Call the filter's encode(series) outside jit, and scan over its result"
            )
