"""Sequences as people have them: with channels, of unequal lengths, or as strings."""

import re
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jspn.arrays import array_module
from jspn.data.batch import Soft
from jspn.door.tracing import has_tracers
from jspn.errors import DataError
from jspn.tables.frames import as_pandas, is_frame, is_named_row
from jspn.tables.matching import Finder, some
from jspn.tables.table import Table
from jspn.variables.variable import Variable

Channels = tuple[str | None, ...]


def channels_of(variables: Sequence[Variable]) -> Channels | None:
    """As in `Variable`, if the variables are whole steps of a sequence."""
    channels = variables[0].channels
    return None if channels is None or len(variables) % (len(channels) or 1) else channels


def has_labels(variables: Sequence[Variable]) -> bool:
    """Whether any channel of these steps has labels."""
    return any(variable.labels for variable in variables[: len(channels_of(variables) or ()) or 1])


def is_table(x: Any) -> bool:
    return isinstance(x, Table) or is_frame(x)


def frame_of(x: Any) -> Any:
    """A `Table`, or any library's frame, in pandas."""
    return x.to_frame() if isinstance(x, Table) else as_pandas(x)


def holds_labels(sequence: Any) -> bool:
    """Whether a sequence is a frame or one of its columns. Their numbers are labels, where an array's are codes."""
    return is_table(sequence) or hasattr(sequence, "to_frame")


def are_numbered(columns: Sequence[Any]) -> bool:
    """Whether the names of columns differ only in a number, as the steps 0, 1, … or ``t0``, ``t1``, … do."""
    patterns = {re.sub(r"\d+", "0", str(name)) for name in columns}
    return len(patterns) == 1 and "0" in patterns.pop()


def holds_whole_sequences(x: Any, variables: Sequence[Variable], channels: Channels) -> bool:
    """Whether each row of a frame or matrix is a whole sequence. Otherwise each is a step of one series."""
    width = x.shape[1] if hasattr(x, "shape") else max(np.size(row) for row in x)
    if not channels:
        return width != 1 or len(variables) == 1
    if width != len(variables):
        return False
    if not is_table(x) or None in channels or variables[0].name is not None:
        return True
    names = list(map(str, frame_of(x).columns))
    find = Finder(names)
    return are_numbered(names) and not any(map(find, channels))


def _is_one_sequence(x: Any, channels: Channels) -> bool:
    """Whether a list has the axes of one, and so is no batch of rows."""
    if depth_of(x) == 1:
        return len(channels) <= 1
    first = next(iter(x))
    is_only_channel = len(channels) == 1 and (holds_labels(first) or any(np.size(each) != 1 for each in x))
    return bool(channels) and depth_of(x) == 2 and len(first) == len(channels) and not is_only_channel


def depth_of(x: Any) -> int:
    """The number of its axes, which may be ragged."""
    if is_list(x):
        return 1 + next((depth_of(each) for each in x if each is not None and not (is_list(each) and not len(each))), 0)
    return len(x.shape) if hasattr(x, "shape") else int(isinstance(x, range))


def stacked(sequences: Sequence[Any], channels: Channels, length: int | None = None, as_labels: bool = False) -> Any:
    """(sequences, steps[, channels]) of numbers, or else of objects, with missing cells after the end of each.

    With ``as_labels``, the numbers of frames become objects, so that they are matched with labels.
    """
    arrays = [_as_array(each, index, channels) for index, each in enumerate(sequences)]
    lengths = list(map(len, arrays))
    if length is not None and max(lengths) > length:
        raise DataError.at(
            int(np.argmax(lengths)),
            None,
            f"this sequence has {max(lengths):,} steps, but the circuit has {length:,}. The parameters of an hmm fit "
            "the circuit of any length: make one with hmm(..., length=), or use hmm_filter",
        )
    length = length or max(lengths)
    if has_tracers(arrays):
        return jnp.stack([padded(each, length, 0) for each in arrays])
    is_numbers = all(each.dtype.kind in "biuf" for each in arrays)
    is_numbers = is_numbers and not (as_labels and any(map(holds_labels, sequences)))
    result = np.full((len(arrays), length, *[len(channels)] * bool(channels)), np.nan if is_numbers else None)
    for whole, own in zip(result, arrays, strict=True):
        whole[: len(own)] = own
    return result


def padded(steps: Any, length: int, axis: int) -> Any:
    """Numbers or objects, with missing cells up to so many steps."""
    if not (missing := length - steps.shape[axis]):
        return steps
    xp, widths = array_module(steps), [(0, missing * (at == axis % steps.ndim)) for at in range(steps.ndim)]
    return xp.pad(steps if steps.dtype == object else steps * 1.0, widths, constant_values=np.nan)


def _as_array(sequence: Any, index: int, channels: Channels) -> Any:
    step = (len(channels),) * bool(channels)
    if is_table(sequence):
        frame = _in_order(frame_of(sequence), index, channels)
        is_numbers = all(dtype.kind in "biuf" for dtype in frame.dtypes)
        sequence = frame.to_numpy() if is_numbers else frame.astype(object).to_numpy()
    try:
        array = sequence if has_tracers(sequence) and hasattr(sequence, "shape") else _cells(sequence)
    except ValueError:
        raise DataError.at(index, None, "the steps of this sequence differ in their numbers of channels") from None
    if array.shape[:1] == (0,):
        return array.reshape(0, *step)
    if array.ndim and len(channels) <= 1 and array.shape[1:] in ((), (1,)):  # one channel, with or without its axis
        return array.reshape(len(array), *step)
    if array.shape[1:] != step or not array.ndim:
        wanted = f"(steps, {len(channels)})" if channels else "(steps,)"
        raise DataError.at(index, None, f"a sequence must have the shape {wanted}, but this has {array.shape}")
    return array


def _cells(sequence: Any) -> np.ndarray:
    if isinstance(sequence, np.ma.MaskedArray):
        return np.ma.filled(sequence.astype(float), np.nan)
    cells = list(sequence) if isinstance(sequence, str) else sequence
    array = np.asarray(cells)
    return array if array.dtype.kind in "biuf" else np.array(cells, object)


def _in_order(frame: Any, index: int, channels: Channels) -> Any:
    """The columns of a frame go by name, if the channels have names."""
    if not channels or None in channels or list(frame.columns) == list(range(len(channels))):
        return frame
    find = Finder(names := list(map(str, frame.columns)))
    if absent := [name for name in channels if len(find(name)) != 1]:
        raise DataError.at(index, None, f"this sequence needs one column {absent[0]!r}; its columns are {some(names)}")
    return frame.iloc[:, [find(name)[0] for name in channels]]


def as_steps(x: Any, variables: Sequence[Variable], channels: Channels) -> Any:
    """Sequences as (…, variables) of numbers or objects. Anything else, such as rows of that form, stays as it is."""
    width = len(channels) or 1
    length = len(variables) // width

    def rows_of(sequences: Sequence[Any]) -> Any:
        return stacked(sequences, channels, length, has_labels(variables)).reshape(len(sequences), -1)

    is_text = width == 1 and all(len(str(label)) == 1 for label in variables[0].labels or ["no labels"])
    if isinstance(x, str) and is_text:
        return rows_of([x])[0]
    if is_table(x):
        return x if holds_whole_sequences(x, variables, channels) else rows_of([x])[0]
    if is_list(x) and len(x):
        if is_text and are_strings(x):
            return rows_of(list(x))
        if _is_one_sequence(x, channels) and not (channels and length == 1):
            return x if has_tracers(x) else rows_of([x])[0]
        if _are_sequences(x, variables, channels) and (not has_tracers(x) or hasattr(x[0], "shape")):
            return rows_of(list(x))
    shape: Sequence[int] = getattr(x, "shape", ())
    if len(shape) == 1 and width == 1 and not (is_named_row(x) and variables[0].name is not None):
        return rows_of([x])[0] if shape[0] not in (0, length) or holds_labels(x) else x
    if len(shape) >= 2 and shape[-1] == width and (channels or length > 1):
        if shape[-2] <= length and (len(shape) > 2 or length > 1):
            steps = _cells(x) if isinstance(x, np.ndarray) else x
            return padded(steps, length, -2).reshape(*shape[:-2], len(variables))
        if length > 1:
            rows_of([x[(0,) * (len(shape) - 2)]])  # which says that it is too long
    return x


def _are_sequences(x: Any, variables: Sequence[Variable], channels: Channels) -> bool:
    """Whether each item of a list is one sequence. The axis of a single channel may be there or not."""
    depth = depth_of(x)
    if depth == 3 and not channels:
        return not holds_whole_sequences(next(iter(x)), variables, channels)
    return depth == 3 or (depth == 2 and len(channels) <= 1)


def is_list(x: Any) -> bool:
    """A list, or what holds sequences as one does: a Series or an array of them, or of strings."""
    if isinstance(x, list | tuple):
        return not isinstance(x, Soft)
    is_objects = getattr(x, "ndim", 0) == 1 and getattr(x.dtype, "kind", "") in "OUT"
    return is_objects and len(x) > 0 and isinstance(next(iter(x)), str | list | tuple | np.ndarray)


def are_strings(x: Any) -> bool:
    """Whether a list has strings that are sequences of characters, and not the symbols of one sequence."""
    return all(isinstance(each, str) for each in x) and any(len(each) > 1 for each in x)
