"""Sequences as people have them: with channels, of unequal lengths, or as strings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jspn.data.batch import Soft
from jspn.data.variables import Variable
from jspn.errors import DataError
from jspn.tables.frames import as_pandas, is_frame
from jspn.tables.matching import Finder, some
from jspn.tables.table import Table
from jspn.tracing import array_module, has_tracers

Channels = tuple[str | None, ...]


def channels_of(variables: Sequence[Variable]) -> Channels | None:
    """As in `Variable`, if the variables are whole steps of a sequence."""
    channels = variables[0].channels
    return None if channels is None or len(variables) % (len(channels) or 1) else channels


def _is_one_sequence(x: Any, channels: Channels) -> bool:
    """Whether a list has the axes of one, and so is no batch of rows."""
    return depth_of(x) == 1 + bool(channels) and (not channels or len(next(iter(x))) == len(channels))


def depth_of(x: Any) -> int:
    """The number of its axes, which may be ragged."""
    if is_list(x):
        return 1 + next((depth_of(each) for each in x if each is not None and not (is_list(each) and not len(each))), 0)
    return len(x.shape) if hasattr(x, "shape") else int(isinstance(x, range))


def stacked(sequences: Sequence[Any], channels: Channels, length: int | None = None) -> Any:
    """(sequences, steps[, channels]) of numbers, or else of objects, with missing cells after the end of each."""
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
        return array_module(arrays).stack([padded(each, length, 0) for each in arrays])
    is_numbers = all(each.dtype.kind in "biuf" for each in arrays)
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
    if isinstance(sequence, Table) or is_frame(sequence):
        frame = sequence.to_frame() if isinstance(sequence, Table) else as_pandas(sequence)
        sequence = _in_order(frame, index, channels).to_numpy()
    try:
        array = sequence if has_tracers(sequence) and hasattr(sequence, "shape") else _cells(sequence)
    except ValueError:
        raise DataError.at(index, None, "the steps of this sequence differ in their numbers of channels") from None
    if array.shape[:1] == (0,):
        return array.reshape(0, *step)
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
    length = len(variables) // (len(channels) or 1)
    is_text = not channels and all(len(str(label)) == 1 for label in variables[0].labels or ["no labels"])
    if isinstance(x, str) and is_text:
        return stacked([x], channels, length)[0]
    if is_frame(x) or isinstance(x, Table):
        is_one = bool(channels) and x.shape[1] != len(variables)
        return stacked([x], channels, length).reshape(-1) if is_one else x
    if is_list(x) and len(x):
        if is_text and are_strings(x):
            return stacked(list(x), channels, length)
        if _is_one_sequence(x, channels) and not (channels and length == 1):
            return x if has_tracers(x) else stacked([x], channels, length).reshape(-1)
        if depth_of(x) == 2 + bool(channels) and (not has_tracers(x) or hasattr(x[0], "shape")):
            return stacked(list(x), channels, length).reshape(len(x), -1)
    shape: Sequence[int] = getattr(x, "shape", ())
    if channels and len(shape) >= 2 and shape[-1] == len(channels):
        if shape[-2] <= length and (len(shape) > 2 or length > 1):
            return padded(x, length, -2).reshape(*shape[:-2], len(variables))
        if length > 1:
            stacked([x[(0,) * (len(shape) - 2)]], channels, length)  # which says that it is too long
    return x


def is_list(x: Any) -> bool:
    """A list, or what holds sequences as one does: a Series or an array of them, or of strings."""
    if isinstance(x, list | tuple):
        return not isinstance(x, Soft)
    is_objects = getattr(x, "ndim", 0) == 1 and getattr(x.dtype, "kind", "") in "OUT"
    return is_objects and len(x) > 0 and isinstance(next(iter(x)), str | list | tuple | np.ndarray)


def are_strings(x: Any) -> bool:
    """Whether a list has strings that are sequences of characters, and not the symbols of one sequence."""
    return all(isinstance(each, str) for each in x) and any(len(each) > 1 for each in x)
